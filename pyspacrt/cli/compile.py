import click

_FIRST = ("tails", "fits")
_THEN = ("variants", "screens", "large_screens", "large_cohorts", "files", "biobanks", "qtls", "single_tests")
"""Parts of `exercises`. The later ones all use the kernels of the first."""


@click.command("compile")
@click.option("--portable", is_flag=True, help="For an image that will run on other processors than this one.")
@click.option("--threads", type=click.IntRange(1), help="[default: all cores]")
def command(portable: bool, threads: int | None) -> None:
    """Compile every command's kernels now, so that no run has to."""
    import os
    import subprocess
    from concurrent.futures import ThreadPoolExecutor

    from pyspacrt._checks import InputError
    from pyspacrt.kernels.cache import PORTABLE_CPU, KernelCache
    from pyspacrt.kernels.vectors import dot
    from pyspacrt.scan.execute import thread_count
    from pyspacrt.scan.processes import python_process

    if not os.access(KernelCache(dot.py_func).cache_path, os.W_OK):
        raise InputError("There is no folder to keep the kernels in. Name a writable one in NUMBA_CACHE_DIR.")
    environment = {"NUMBA_CPU_NAME": PORTABLE_CPU, "NUMBA_CPU_FEATURES": ""} if portable else {}

    def compile_part(name: str) -> None:
        code = f"from pyspacrt.cli import exercises; exercises.run({name!r})"
        with python_process(code, environment, stderr=subprocess.PIPE) as process:
            assert process.stderr is not None
            errors = process.stderr.read().decode(errors="replace").strip()
            process.wait()  # before its input is closed, which would end it without its exit status
        if process.returncode:
            raise click.ClickException(f"Compiling for {name} failed. {errors.rpartition(chr(10))[2]}")
        click.echo(f"Compiled: {name.replace('_', ' ')}")

    with ThreadPoolExecutor(thread_count(threads)) as pool:
        list(pool.map(compile_part, _FIRST))
        list(pool.map(compile_part, _THEN))
