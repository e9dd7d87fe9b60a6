"""Groups of people whose residuals have about the same variance, as far as the covariates tell."""

from dataclasses import replace

import numpy as np
from scipy import special

from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Design, build_design
from pyspacrt.models.glm import fit_glm
from pyspacrt.models.regressors import LeastSquares, Regressors

_WIDTH = 0.2
"""Of a stratum, in log variance."""
_MOST_STRATA = 16
_LEAST_PEOPLE = 100
_GAP, _LEAST_BESIDE_A_GAP = 0.7, 25
"""A group this far from all others in log variance may be this small."""
_EVIDENCE = 0.02
"""The level of each test for unequal variance. Strata cut from noise would sort people by their own residuals."""


def variance_strata(design: Design, residual: np.ndarray, covariates: Covariates | None) -> tuple[np.ndarray, bool]:
    """Each row's stratum, from 0 up; and whether the log variance is curved in some covariate.

    Without the design's `covariates`, no test comes first, and the log variance is linear in them.
    """
    squares = (residual - residual.mean()) ** 2
    squares /= squares.mean() or 1
    sizes = np.sqrt(squares)
    if covariates is not None and not (_varies_along(design, sizes) or _uneven_columns(covariates, sizes)):
        return np.zeros(residual.size, dtype=int), False
    level = _log_variance(design, squares)
    if covariates is not None and (bent := _uneven_columns(covariates, sizes * np.exp(-level / 2))):
        hinges = [("", np.maximum(values - knot, 0)) for values, knots in bent for knot in knots]
        level = _log_variance(build_design(replace(covariates, numeric=covariates.numeric + hinges)), squares)
        return _cut(level.round(6)), True
    return _cut(level.round(6)), False


def _log_variance(design: Design, squares: np.ndarray) -> np.ndarray:
    """By Poisson's estimating equations, which match the fitted and the observed squares along every covariate.

    So the variance of a score is right for any allele frequency that is linear in them.
    """
    fit = fit_glm(design, squares, "poisson")
    return np.log(np.clip(np.nan_to_num(fit.mean, nan=1), 1e-6, 1e6))


def _varies_along(design: Design, sizes: np.ndarray) -> bool:
    """Levene's test of all covariates together. Sizes keep their power under heavy tails, where squares lose it."""
    unexplained = design.least_squares.residual(sizes).var()
    chi_square = sizes.size * (1 - unexplained / (sizes.var() or 1))
    return design.rank > 1 and chi_square > special.chdtri(design.rank - 1, _EVIDENCE)


def _uneven_columns(covariates: Covariates, sizes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The numeric covariates between whose knots the sizes differ, by the same test; each with its knots."""
    centred = sizes - sizes.mean()
    variance = centred.var()
    level = _EVIDENCE / max(len(covariates.numeric), 1)
    uneven = []
    for (_, values), (knots, stretch) in zip(covariates.numeric, covariates.stretches, strict=True):
        between = np.sum(np.bincount(stretch, centred) ** 2 / np.maximum(np.bincount(stretch), 1))
        if knots.size and between > variance * special.chdtri(knots.size, level):
            uneven.append((values, knots))
    return uneven


def unbiasing_factors(regressors: Regressors, rank: int, information: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """For each stratum, its true variance over that of its residuals, which the fit has shrunk."""
    sizes = np.bincount(stratum)
    if sizes.size == 1:
        return sizes / np.maximum(sizes - rank, 1)
    leverages = LeastSquares(regressors, information).squared_lengths() * information
    # Each stratum's own mean is taken out too.
    return sizes / np.maximum(sizes - np.bincount(stratum, leverages) - 1 + sizes / sizes.sum(), 1)


def _cut(level: np.ndarray) -> np.ndarray:
    ordered = np.sort(level)
    width = max(_WIDTH, np.ptp(np.quantile(ordered, [0.01, 0.99])) / _MOST_STRATA)
    gaps = np.flatnonzero(np.diff(ordered) > _GAP) + 1
    edges: list[float] = []
    start = 0
    while True:
        stop = max(int(np.searchsorted(ordered, ordered[start] + width)), start + _LEAST_PEOPLE)
        stop = int(gaps[gaps >= start + _LEAST_BESIDE_A_GAP].min(initial=stop))
        stop = int(np.searchsorted(ordered, ordered[min(stop, level.size) - 1], "right"))
        if level.size - stop < (_LEAST_BESIDE_A_GAP if stop in gaps else _LEAST_PEOPLE):
            return np.digitize(level, edges) if edges else np.zeros(level.size, dtype=int)
        edges.append(ordered[stop])
        start = stop
