"""The options of `fit_loco` and `pyspacrt loco`. They mean what they do in a GWAS."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from pyspacrt.options.declare import borrowed, option
from pyspacrt.options.gwas import CohortOptions
from pyspacrt.options.scan import RunOptions

_as_in_gwas = partial(borrowed, CohortOptions)


@dataclass(frozen=True)
class LocoOptions(RunOptions):
    phenotypes: Any = _as_in_gwas("phenotypes")
    id_column: str | None = _as_in_gwas("id_column")
    trait: tuple[str, ...] | None = _as_in_gwas("trait", help="The traits to predict.")
    covariates: Any = _as_in_gwas("covariates")
    covariate_file: Any = _as_in_gwas("covariate_file")
    categorical: tuple[str, ...] | None = _as_in_gwas("categorical")
    family: str = _as_in_gwas("family", choices=("binomial", "gaussian", "auto"))
    inverse_normal: bool = option(False, "Predict the normal quantiles of a quantitative trait's ranks.")
    time: Any = _as_in_gwas("time", help="The end of follow-up, which makes the traits survival traits.")
    start: Any = _as_in_gwas("start", help="The start of follow-up, if it is not 0.")
    event: Any = _as_in_gwas("event")
    ref_last: bool = _as_in_gwas("ref_last")
    sample: Any = _as_in_gwas("sample")
    region: tuple[str, ...] = _as_in_gwas("region", help="Use only this, as 2 or 2:1000-5000.")
    variants: Any = _as_in_gwas("variants", help="Use only the variants listed here, by ID or as 1:1000:A:G.")
    exclude: Any = _as_in_gwas("exclude", help="Do not use the variants listed here.")
    pass_only: bool = _as_in_gwas(
        "pass_only", help="Use only the records of a VCF or BCF whose FILTER is PASS or empty."
    )
    keep: Any = _as_in_gwas("keep")
    remove: Any = _as_in_gwas("remove")
