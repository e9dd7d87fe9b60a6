"""The options that screens and GWAS share."""

from dataclasses import dataclass
from typing import Any

from pyspacrt.options.declare import option

TAILS = ("checked", "saddlepoint", "barndorff_nielsen", "exact", "auto", "monte_carlo", "normal")
EARLIER_RELEASES = ("0.2.0",)


def as_in_option() -> Any:
    return option(None, "Give an earlier release's numbers, with its faults.", choices=EARLIER_RELEASES)


@dataclass(frozen=True)
class RunOptions:
    """Where and how a scan runs. Only `format` is part of a run's identity."""

    out: str | None = option(
        None, "The output folder. An unfinished run there resumes.", metavar="DIR", accepts="str | Path"
    )
    format: str = option("tsv", "How result tables are stored.", choices=("tsv", "parquet"))
    overwrite: bool = option(False, "Replace the results in the output folder.")
    report: bool = option(True, "Write report.html and the plots in the output folder.")
    threads: int | None = option(None, "The most threads to use.", "whole", low=1, unset="all cores")
    memory: str | int | None = option(
        None,
        "The memory budget, as 8G.",
        "number or text",
        metavar="SIZE",
        unset="4G, or more if need be",
        accepts="str | int",
    )
    scheduler: str | None = option(None, "Run on the Dask cluster at this address.", metavar="ADDRESS")
    shard: tuple[int, int] | None = option(
        None, "Do one of N parts; then run `pyspacrt merge`.", "shard", metavar="I/N"
    )
    client: Any = option(None, "Run on this Dask client.", "object", accepts="distributed.Client")
    progress: bool | None = option(
        None,
        "Whether to draw a progress bar.",
        "object",
        unset="on a terminal",
        accepts="bool | Callable[[str, int, int], None]",
    )


@dataclass(frozen=True)
class TestOptions:
    dispersion: str | float = option("two_step", "two_step, joint, or a known value.", "number or text")
    alternative: str = option("two-sided", "Which effects count.", choices=("two-sided", "less", "greater"))
    tail: str = option("checked", "How the p-value is computed.", choices=TAILS)
    fallback: str = option("exact", "What a failed saddlepoint gives.", choices=("exact", "one", "gcm"))
    rtol: float = option(0.01, "The relative width of an exact tail's bounds.", "number", low=1e-15, high=1)
    n_resamples: int = option(9999, "Monte Carlo draws a test.", "whole", low=1)
    seed: int = option(0, "Seeds everything random.", "whole", low=0)


@dataclass(frozen=True)
class CommonOptions(TestOptions, RunOptions):
    refine_below: float | None = option(
        None, "Check the p-values that could be under this.", "number", low=1e-300, high=1, unset="0.01; 0.05 with auto"
    )
    effect_size: str = option("fitted", "one_step gives the estimates of 0.1.0.", choices=("fitted", "one_step"))
