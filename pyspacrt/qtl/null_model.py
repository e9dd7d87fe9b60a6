"""A gene's null model.

A count y has the mean mu = exp(offset + X alpha), and the variance mu (1 + eta mu). Its score residual is
e = (y - mu) / (1 + eta mu), and its information w = mu / (1 + eta mu). A normalised value has e = y - X alpha and
w = 1. The tests permute e, so the family sets their power, and need not be right for their level.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Design, build_design
from pyspacrt.models.glm import fit_glm
from pyspacrt.qtl.donors import Donors

_ROUNDING = 1e-12
"""Residuals with this share of the values' sum of squares are the error of a fit that explains everything."""


class CountFit(NamedTuple):
    y: np.ndarray
    mean: np.ndarray
    dispersion: float


class GeneNull(NamedTuple):
    """The arrays have an entry for each donor."""

    residuals: np.ndarray
    """e, orthogonal to the covariates."""
    information: np.ndarray
    """w."""
    counts: CountFit | None = None
    """None for normalised values."""
    covariate_fit: str = "linear"
    """ "glm" if the covariates were in the log mean, and "linear" if they were projected out of the residuals."""


def fit_gene(y: np.ndarray, donors: Donors, family: str, shift: np.ndarray | float = 0.0) -> GeneNull | None:
    """The null model of the values y, with `shift` added to the offset. None if no residual is left to test."""
    if not y.any():
        return None
    offset = donors.offset + shift
    if family == "gaussian":
        null = GeneNull(donors.design.least_squares.residual(y - offset), np.ones(y.size))
    else:
        null = _fit_counts(y, offset, donors.design, family)
    return null if null.residuals.any() else None


def _fit_counts(y: np.ndarray, offset: np.ndarray, design: Design, family: str) -> GeneNull:
    """The GLM on all the covariates, if the counts can carry it; and otherwise on the offset alone.

    Counts in no more donors than there are coefficients can be fitted exactly, which would leave nothing to test.
    """
    fit = fit_glm(design, y, family, offset) if np.count_nonzero(y) > design.rank else None
    covariate_fit = "glm"
    if fit is None or not fit.converged or np.sum((y - fit.mean) ** 2) <= _ROUNDING * (y @ y):
        fit = fit_glm(build_design(Covariates(y.size)), y, family, offset)
        covariate_fit = "linear"
    factor = fit.score_factor()
    residuals = design.least_squares.residual((y - fit.mean) * factor)
    return GeneNull(residuals, fit.mean * factor, CountFit(y, fit.mean, fit.dispersion), covariate_fit)
