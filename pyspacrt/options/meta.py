"""The options of `meta_analyze` and `pyspacrt meta`."""

from dataclasses import dataclass

from pyspacrt.options.declare import option
from pyspacrt.options.scan import RunOptions, as_in_option


@dataclass(frozen=True)
class MetaOptions(RunOptions):
    trait: tuple[str, ...] | None = option(None, "The traits to combine.", "names", unset="all, matched by name")
    cases: tuple[float, ...] | None = option(
        None, "Each study's number of cases, for files that do not say.", "numbers", low=1
    )
    controls: tuple[float, ...] | None = option(None, "Each study's number of controls.", "numbers", low=1)
    columns: dict[str, str] | None = option(
        None,
        "Columns that are not recognised, as effect_allele=A1,p_value=PV. 2:beta=B is for the second study alone.",
        "mapping",
    )
    random_effects: bool = option(False, "Add DerSimonian and Laird's random-effects results.")
    tail: str = option(
        "checked",
        "How a variant's p-value is computed; normal is the weighted z-score method.",
        choices=("checked", "saddlepoint", "barndorff_nielsen", "exact", "normal"),
    )
    alternative: str = option(
        "two-sided", "The side on which screens were tested.", choices=("two-sided", "less", "greater")
    )
    fdr: float | None = option(None, "The Benjamini-Hochberg level, for screens.", "number", low=0, high=1, unset="0.1")
    as_in: str | None = as_in_option()
