"""The `pyspacrt` command. Each command imports its machinery only when it runs, so that --help is instant."""

import atexit
import errno
import gc
import io
import os
import sys
import warnings
from typing import Any

import click

from pyspacrt import __version__
from pyspacrt.cli import compile, demo, doctor, gwas, loco, merge, meta, qtl, report, screen, sets, stopping, test


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except KeyboardInterrupt:
            stopping.say_how_to_resume()
            sys.exit(stopping.EXIT_STATUS)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110},
)
@click.version_option(__version__, prog_name="pyspacrt")
def commands() -> None:
    """Saddlepoint p-values for resampling tests: CRISPR screens, GWAS and cis-QTLs."""


for _module in (demo, test, screen, loco, gwas, sets, meta, qtl, report, merge, compile, doctor):
    commands.add_command(_module.command)


def _show_warning(message: object, category: type, *_: object, **__: object) -> None:
    click.echo(f"Warning: {message}", err=True)


def _explanation(error: Exception) -> str:
    from pyspacrt._checks import InputError

    if isinstance(error, InputError | ImportError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Lower --memory or --threads and run the command again; it resumes."
    if isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        return f"{error}." + (" Free some disk space and run the same command again; it resumes." if full else "")
    return f"{type(error).__name__}: {error}. This is a fault in pyspacrt; set PYSPACRT_TRACEBACK=1 for details."


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        # Imports and tables make millions of objects and hardly a cycle; collecting costs a sixth of a short run.
        gc.set_threshold(200_000)
        gc.disable()  # until a scan begins
        atexit.register(gc.freeze)
        stopping.end_soon_after_interrupt()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A console may have no code for a letter of a gene's name.
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            commands.main(arguments, "pyspacrt")
        except Exception as error:
            if os.environ.get("PYSPACRT_TRACEBACK"):
                raise
            click.echo(f"Error: {_explanation(error)}", err=True)
            sys.exit(1)
