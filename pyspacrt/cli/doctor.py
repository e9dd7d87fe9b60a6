import click

_PYTHON_PACKAGES = {
    "": ("numpy", "scipy", "pandas", "numba", "scikit-learn", "matplotlib"),
    "pgen": ("pgenlib",),
    "singlecell": ("h5py", "anndata", "zarr"),
    "formula": ("formulaic",),
    "genotypes": ("cyvcf2", "deflate", "zstandard"),
    "rdata": ("rdata",),
    "parquet": ("pyarrow",),
    "dask": ("distributed",),
    "r": ("rpy2",),
}
_R_SCRIPT = """
cat(sprintf("%-20s%s\\n", "R", getRversion()))
for (name in c("Matrix", "MASS", "glmnet", "statmod", "spacrt", "SPAtest", "sceptre", "reticulate", "pyspacrt")) {
  found <- tryCatch(format(packageVersion(name)), error = function(e) "not installed")
  cat(sprintf("%-20s%s\\n", paste("  R:", name), found))
}
"""


@click.command("doctor")
def command() -> None:
    """Report the Python, R and optional packages that are found."""
    import platform
    import sys
    from importlib import metadata

    from pyspacrt import __version__
    from pyspacrt.scan.cores import usable_cores

    click.echo(
        f"{'pyspacrt':<20}{__version__}\n{'Python':<20}{platform.python_version()} ({sys.executable}), "
        f"{usable_cores()} cores"
    )
    for extra, names in _PYTHON_PACKAGES.items():
        for name in names:
            try:
                found = metadata.version(name)
            except metadata.PackageNotFoundError:
                found = f"not installed; install pyspacrt again{f' with the extra [{extra}]' if extra else ''}"
            click.echo(f"{name:<20}{found}")
    click.echo(_output("R", ["Rscript", "-"], _R_SCRIPT))
    click.echo(_output("R through rpy2", [sys.executable, "-P", "-m", "pyspacrt_r"]))


def _output(label: str, arguments: list[str], script: str = "") -> str:
    """From a process of its own, so that a crash in R is only a line of the report."""
    import subprocess

    try:
        done = subprocess.run(arguments, input=script, capture_output=True, text=True, errors="replace", timeout=120)
    except FileNotFoundError:
        return f"{label:<20}not found; install it (on Debian: apt install r-base) and put it on PATH"
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"{label:<20}not working: {error}"
    last_words = (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]
    return done.stdout.rstrip() if done.returncode == 0 else f"{label:<20}not working: {last_words}"
