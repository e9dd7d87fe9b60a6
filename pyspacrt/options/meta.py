"""The options of `meta_analyze` and `pyspacrt meta`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from pyspacrt.options.declare import borrowed, option
from pyspacrt.options.scan import RunOptions, as_in_option
from pyspacrt.options.sets import SetOptions

_for_sets = partial(borrowed, SetOptions, default=None, unset="as in the studies")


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
    by_gene: bool = option(False, "Combine each gene's p-values by Fisher's method, as for REGENIE's set tests.")
    masks: Any = _for_sets("masks")
    max_maf: tuple[float | str, ...] | None = _for_sets("max_maf")
    beta_weights: tuple[float, ...] | None = _for_sets("beta_weights")
    collapse_mac: float | None = _for_sets("collapse_mac")
    tests: tuple[str, ...] | None = _for_sets("tests")
    frequencies: Any = borrowed(SetOptions, "frequencies", unset="those that the studies were given, or else their own")
    list_variants: bool = borrowed(SetOptions, "list_variants")
    leave_one_out: float | None = borrowed(SetOptions, "leave_one_out")
    as_in: str | None = as_in_option()
