"""The fixed-effects fits that several methods start from."""

import warnings

import numpy as np

from pyspacrt import _checks
from pyspacrt.gwas.cohort import Trait
from pyspacrt.gwas.models import Context
from pyspacrt.gwas.scorers import Null
from pyspacrt.models.cox import RiskSets
from pyspacrt.models.design import Projection
from pyspacrt.models.families import Fit, check_values
from pyspacrt.models.firth import fit_logistic_or_firth
from pyspacrt.models.glm import fit_glm
from pyspacrt.models.newton import FitError

_EXPLAINED = "the covariates explain it completely. Is the trait among them?"


def glm_fit(trait: Trait, context: Context, spatest_rules: bool = False) -> Fit:
    offset = trait.columns.get("offset")
    check_values("its values", trait.y, context.family)
    if context.family == "binomial":
        fit = fit_logistic_or_firth(trait.design, trait.y, offset, spatest_rules)
        if fit.separated and not Projection(trait.design, np.ones(trait.y.size)).residual(trait.y).any():
            raise FitError(_EXPLAINED)
        if fit.separated:
            warnings.warn(f"The covariates separate {trait.name!r}, so its null model is Firth's.", stacklevel=2)
    else:
        fit = fit_glm(trait.design, trait.y, context.family, offset, context.dispersion)
    if not fit.converged:
        raise FitError("the null model did not converge. Look for extreme values in the trait or the covariates.")
    if np.array_equal(fit.mean, trait.y):
        raise FitError(_EXPLAINED)
    return fit


def glm_null(trait: Trait, fit: Fit) -> Null:
    factor = fit.score_factor() if fit.family == "negative_binomial" else 1.0
    return Null(fit.law(), trait.y - fit.mean, trait.design, trait.samples, factor)


def risk_sets(trait: Trait) -> RiskSets:
    stop, start = trait.columns["time"], trait.columns.get("start")
    if start is None:
        _checks.require("time", stop, stop >= 0, "not be negative")
    else:
        _checks.require("time", stop, stop > start, "be later than start")
    return RiskSets(stop, trait.y, start)


def slopes_only(trait: Trait) -> np.ndarray:
    """The design without its constant, for models that have their own baseline."""
    return np.ascontiguousarray(trait.design.matrix()[:, 1:])


def martingale_residuals(trait: Trait) -> np.ndarray:
    sets = risk_sets(trait)
    return trait.y - sets.expected(sets.fit(slopes_only(trait)))
