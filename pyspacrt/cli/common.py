"""Options and steps that several commands share."""

import gc
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

TESTS = ("spacrt", "gcm", "score", "dcrt")
FAMILIES = click.Choice(["binomial", "genotype", "poisson", "negative_binomial", "gaussian"])
_TAILS = ("checked", "saddlepoint", "barndorff_nielsen", "exact", "auto", "monte_carlo", "normal")
SCAN_TAIL_OPTIONS = ("alternative", "tail", "fallback", "rtol", "n_resamples", "seed", "refine_below")


def _together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def names_option(flag: str, **settings: Any) -> Callable[[Any], Any]:
    """Comma-separated names; the flag may also be repeated. None when it is absent."""

    def split(_context: Any, _parameter: Any, values: tuple[str, ...]) -> tuple[str, ...] | None:
        return tuple(name.strip() for value in values for name in value.split(",") if name.strip()) if values else None

    return click.option(flag, multiple=True, callback=split, metavar="NAMES", **settings)


def _shard(_context: Any, _parameter: Any, value: str | None) -> tuple[int, int] | None:
    found = re.fullmatch(r"(\d+)/(\d+)", value or "")
    if value is not None and not (found and 1 <= int(found[1]) <= int(found[2])):
        raise click.BadParameter("write I/N with I from 1 to N, as in 3/10.")
    return (int(found[1]), int(found[2])) if found else None


def number_or_text(_context: Any, _parameter: Any, value: Any) -> Any:
    try:
        return float(value)
    except (TypeError, ValueError):
        return value


dispersion_option = click.option(
    "--dispersion", default="two_step", callback=number_or_text, help="two_step, joint, or a known value."
)
tail_options = _together(
    click.option("--alternative", type=click.Choice(["two-sided", "less", "greater"]), default="two-sided"),
    click.option("--tail", type=click.Choice(_TAILS), default="checked", help="How the p-value is computed."),
    click.option(
        "--fallback", type=click.Choice(["exact", "one", "gcm"]), default="exact", help="If the saddlepoint fails."
    ),
    click.option("--rtol", default=0.01, help="Relative width of an exact tail's bounds."),
    click.option("--n-resamples", default=9999, help="Monte Carlo draws a test."),
    click.option("--seed", type=click.IntRange(0), default=0, help="Seeds everything random."),
)
scan_options = _together(
    click.option("--refine-below", type=float, help="Refine p-values below this. [default: 0.01; 0.05 with auto]"),
    click.option(
        "--effect-size", type=click.Choice(["fitted", "one_step"]), default="fitted", help="one_step is as in 0.1.0."
    ),
    click.option("--out", required=True, metavar="DIR", help="The output folder. An unfinished run there resumes."),
    click.option("--format", type=click.Choice(["tsv", "parquet"]), default="tsv"),
    click.option("--overwrite", is_flag=True, help="Replace the results in --out."),
    click.option("--report/--no-report", default=True, help="Write report.html and the plots."),
    click.option("--threads", type=click.IntRange(1), help="[default: all cores]"),
    click.option("--memory", metavar="SIZE", help="The memory budget, as 8G. [default: 4G, or more if need be]"),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option("--shard", metavar="I/N", callback=_shard, help="Do one of N parts; then run `pyspacrt merge`."),
)


def take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: options.pop(name) for name in names}


@contextmanager
def scan(options: dict[str, Any]) -> Iterator[tuple[Any, Any, bool]]:
    """Takes the scan's own options, gives its resources, folder and --overwrite, and then finishes it."""
    from pyspacrt._checks import optional_module
    from pyspacrt.scan.budget import parse_memory
    from pyspacrt.scan.execute import thread_count
    from pyspacrt.scan.folder import RunFolder
    from pyspacrt.scan.job import Resources

    out, overwrite, report, threads, memory, scheduler, shard = take(
        options, "out", "overwrite", "report", "threads", "memory", "scheduler", "shard"
    ).values()
    if not gc.isenabled():  # The imports are done, and what they made need never be collected.
        gc.freeze()
        gc.enable()
    parse_memory(memory)
    if options["format"] == "parquet":
        optional_module("pyarrow", "parquet", "--format parquet")
    folder = RunFolder(out)
    client = optional_module("distributed", "dask", "--scheduler").Client(scheduler) if scheduler else None
    try:
        yield Resources(thread_count(threads), memory, client, None, shard or (1, 1)), folder, overwrite
    finally:
        if client is not None:
            client.close()
    if shard:
        click.echo(f"Shard {shard[0]} of {shard[1]} is done. When all are, run: pyspacrt merge {out}")
    else:
        finish(folder, report)


def finish(folder: Any, with_report: bool) -> None:
    from pyspacrt.report.page import versions
    from pyspacrt.report.runs import write_report
    from pyspacrt.scan.finish import write_tables

    folder.manifest["versions"] = versions()
    written = write_tables(folder)
    lines = write_report(folder, with_report)
    written += ["report.html"] * with_report
    folder.complete()
    click.echo("\n".join([*lines, "Wrote " + ", ".join(str(folder.path / name) for name in written) + "."]))
