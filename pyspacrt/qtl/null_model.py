"""A cell type's donors, and each gene's null model on them.

A count y has the mean mu = exp(offset + X alpha), and the variance mu (1 + eta mu). Its score residual is
e = (y - mu) / (1 + eta mu), and its information w = mu / (1 + eta mu). A normalised value has e = y - X alpha and
w = 1. The tests permute e, so the family sets their power, and need not be right for their level.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Design, build_design
from pyspacrt.models.glm import fit_glm
from pyspacrt.qtl.relatedness import Spectrum

_MOST_LEVERAGE = 0.9
"""This keeps 1 / (1 - leverage) at 10 or less."""
_ROUNDING = 1e-12
"""Residuals with this share of the values' sum of squares are the error of a fit that explains everything."""


@dataclass(frozen=True)
class Donors:
    """Those of one cell type that are used, in the order of the genotype file. Arrays have an entry for each."""

    samples: np.ndarray
    """Their places in the genotype file."""
    covariates: Covariates
    design: Design
    offset: np.ndarray
    draws: np.ndarray
    """As from `linkage.normal_residuals`."""
    spectrum: Spectrum | None

    @cached_property
    def basis(self) -> np.ndarray:
        """Donors x rank: orthonormal columns that span the covariates and the intercept."""
        return self.design.least_squares.basis()

    @cached_property
    def leverages(self) -> np.ndarray:
        """Up to _MOST_LEVERAGE."""
        return np.minimum(np.einsum("ik,ik->i", self.basis, self.basis), _MOST_LEVERAGE)

    @property
    def degrees_of_freedom(self) -> int:
        """Of a variant's t-test."""
        return self.design.n - self.design.rank - 1

    def with_covariate(self, values: np.ndarray) -> "Donors":
        covariates = replace(self.covariates, numeric=[*self.covariates.numeric, ("", values)])
        return replace(self, covariates=covariates, design=build_design(covariates))


class CountFit(NamedTuple):
    y: np.ndarray
    mean: np.ndarray
    dispersion: float


class GeneNull(NamedTuple):
    """The arrays have an entry for each donor, which is 0 where the gene's value is missing."""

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
    is_present = ~np.isnan(y)
    y, offset = y[is_present], (donors.offset + shift)[is_present]
    if y.size <= donors.design.rank + 1 or not y.any():
        return None
    design = donors.design if is_present.all() else build_design(donors.covariates.take(np.flatnonzero(is_present)))
    if family == "gaussian":
        fitted = GeneNull(design.least_squares.residual(y - offset), np.ones(y.size))
    else:
        fitted = _fit_counts(y, offset, design, family)
    if not fitted.residuals.any():
        return None
    return fitted if is_present.all() else _for_all_donors(fitted, is_present)


def _for_all_donors(null: GeneNull, is_present: np.ndarray) -> GeneNull:
    def padded(values: np.ndarray) -> np.ndarray:
        whole = np.zeros(is_present.size)
        whole[is_present] = values
        return whole

    counts = null.counts and CountFit(padded(null.counts.y), padded(null.counts.mean), null.counts.dispersion)
    return GeneNull(padded(null.residuals), padded(null.information), counts, null.covariate_fit)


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
