"""Strata of samples whose residuals have about the same variance, as far as the covariates tell.

Residuals are resampled within these strata, which allows for heteroscedasticity ("The strata" in docs/methods.md).
Each sample is one row of the design matrix X.

1. Levene's (1960) test asks whether the absolute residuals vary with the covariates. If not, there is one stratum.
2. A log-linear model, log E residual^2 = X gamma, gives each sample's log variance.
3. A covariate along which the standardised residuals still vary in size is *curved*. It gets a linear spline, and the
   model is refitted.
4. The samples are sorted by their fitted log variance, and cut into strata.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Design, build_design
from pyspacrt.models.glm import fit_glm
from pyspacrt.models.regressors import LeastSquares, Regressors

_TEST_LEVEL = 0.02
"""The significance level of each test for unequal variance. Strata cut from noise would sort samples by their own
residuals."""
_LEAST_VARIANCE, _LARGEST_VARIANCE = 1e-6, 1e6
"""The limits of a fitted variance, over the mean one."""
_DECIMALS = 6
"""Log variances are rounded to so many decimals, so that rounding error does not part samples with equal covariates."""
_WIDTH = 0.2
"""The range of log variance that a stratum covers, unless `_MOST_STRATA`, `_LEAST_SIZE` or a gap changes it."""
_MOST_STRATA = 16
"""Strata are widened until so many cover the `_BULK` of the log variances."""
_BULK = 0.01, 0.99
"""The bulk of the log variances lies between these quantiles."""
_LEAST_SIZE = 100
"""The fewest samples in a stratum, except beside a gap."""
_GAP = 0.7
"""A *gap* is a jump of more than this between consecutive sorted log variances: about twofold in the variance."""
_LEAST_SIZE_BESIDE_A_GAP = 25
"""The fewest samples in a stratum that ends at a gap, or in a last stratum that starts at one."""


class _UnevenCovariate(NamedTuple):
    """A numeric covariate along which the variance changes."""

    values: np.ndarray
    knots: np.ndarray
    """A few of its quantiles, from `Covariates.knots_and_bins`. They part the samples into bins."""


def variance_strata(design: Design, residual: np.ndarray, covariates: Covariates | None) -> tuple[np.ndarray, bool]:
    """Each row's stratum, from 0 up; and whether the log variance is curved in some covariate.

    `covariates` are those from which `design` was built. If they are None, the tests and splines are skipped: strata
    are cut from a log variance that is linear in the design's columns.
    """
    squares = (residual - residual.mean()) ** 2
    squares /= squares.mean() or 1
    if covariates is None:
        return _cut(_log_variance(design, squares)), False

    absolute = np.sqrt(squares)
    is_heteroscedastic = varies_along(design, absolute) or _uneven_covariates(covariates, absolute)
    if not is_heteroscedastic:
        return np.zeros(residual.size, dtype=int), False

    log_variance = _log_variance(design, squares)
    standardised = absolute * np.exp(-log_variance / 2)
    curved = _uneven_covariates(covariates, standardised)
    if curved:
        log_variance = _log_variance(_design_with_splines(covariates, curved), squares)
    return _cut(log_variance), bool(curved)


def _design_with_splines(covariates: Covariates, curved: list[_UnevenCovariate]) -> Design:
    """The covariates' design, with a linear spline in each curved one: a column max(x - knot, 0) for each knot."""
    numeric = list(covariates.numeric)
    for values, knots in curved:
        for knot in knots:
            numeric.append(("", np.maximum(values - knot, 0)))
    return build_design(replace(covariates, numeric=numeric))


def _log_variance(design: Design, squares: np.ndarray) -> np.ndarray:
    """Each row's fitted log variance, from the squared residuals, which have the mean 1.

    Poisson's estimating equations, X' (squares - fitted) = 0, match the fitted and the observed squares along every
    covariate. A score's variance is a sum of the rows' variances, weighted by their genotypes' variances. So the fitted
    and the observed squares give it the same value whenever those weights are linear in the covariates.
    """
    fit = fit_glm(design, squares, "poisson")
    variance = np.nan_to_num(fit.mean, nan=1)
    return np.log(np.clip(variance, _LEAST_VARIANCE, _LARGEST_VARIANCE))


def varies_along(design: Design, absolute: np.ndarray) -> bool:
    """Levene's test of all covariates together: whether they predict the absolute residuals.

    The statistic is n R^2 of that regression, referred to chi-squared on rank - 1 degrees of freedom. Absolute values
    keep their power under heavy tails, where squares lose it.
    """
    unexplained = design.least_squares.residual(absolute).var()
    r_squared = 1 - unexplained / (absolute.var() or 1)
    chi_square = absolute.size * r_squared
    degrees_of_freedom = design.rank - 1
    return degrees_of_freedom > 0 and chi_square > special.chdtri(degrees_of_freedom, _TEST_LEVEL)


def _uneven_covariates(covariates: Covariates, absolute: np.ndarray) -> list[_UnevenCovariate]:
    """The numeric covariates whose bins, the intervals between their knots, differ in mean absolute residual.

    Each gets Levene's test of its bins, as a one-way analysis of variance, with Bonferroni's correction. Unlike
    `varies_along`, this finds a variance that rises towards both ends.
    """
    centred = absolute - absolute.mean()
    variance = centred.var()
    level = _TEST_LEVEL / max(len(covariates.numeric), 1)
    uneven = []
    for (_, values), (knots, bins) in zip(covariates.numeric, covariates.knots_and_bins, strict=True):
        if knots.size == 0:
            continue
        bin_totals = np.bincount(bins, centred)
        bin_sizes = np.maximum(np.bincount(bins), 1)
        between_bins = np.sum(bin_totals**2 / bin_sizes)
        if between_bins > variance * special.chdtri(knots.size, level):
            uneven.append(_UnevenCovariate(values, knots))
    return uneven


def _cut(log_variance: np.ndarray) -> np.ndarray:
    """Each row's stratum, from its fitted log variance.

    Strata are cut from the least log variance up, until too few rows are left for another. Those join the last one.
    """
    log_variance = log_variance.round(_DECIMALS)
    n = log_variance.size
    ordered = np.sort(log_variance)
    bulk_range = np.ptp(np.quantile(ordered, _BULK))
    width = max(_WIDTH, bulk_range / _MOST_STRATA)
    after_gaps = np.flatnonzero(np.diff(ordered) > _GAP) + 1

    lower_edges: list[float] = []
    start = 0
    while True:
        stop = _end_of_stratum(ordered, start, width, after_gaps)
        least_left = _LEAST_SIZE_BESIDE_A_GAP if stop in after_gaps else _LEAST_SIZE
        if n - stop < least_left:
            break
        lower_edges.append(ordered[stop])
        start = stop
    if not lower_edges:
        return np.zeros(n, dtype=int)
    return np.digitize(log_variance, lower_edges)


def _end_of_stratum(ordered: np.ndarray, start: int, width: float, after_gaps: np.ndarray) -> int:
    """The index just past the stratum that begins at `start`, among the sorted log variances.

    `after_gaps` lists the indices that follow a gap.
    """
    # It takes its width, or more if that has too few rows.
    end_of_width = int(np.searchsorted(ordered, ordered[start] + width))
    stop = max(end_of_width, start + _LEAST_SIZE)
    # A gap ends it early, once it has _LEAST_SIZE_BESIDE_A_GAP rows.
    later_gaps = after_gaps[after_gaps >= start + _LEAST_SIZE_BESIDE_A_GAP]
    stop = int(later_gaps.min(initial=stop))
    # Rows that tie with its last one stay in it.
    last_value = ordered[min(stop, ordered.size) - 1]
    return int(np.searchsorted(ordered, last_value, "right"))


def unbiasing_factors(regressors: Regressors, rank: int, information: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """For each stratum, its true variance over that of its residuals, which the fit has shrunk.

    That is its size n_s over its residual degrees of freedom, n_s - (its total leverage) - (1 - n_s / n). With one
    stratum it is n / (n - rank). `regressors` are the fit's covariates, and `rank` is theirs. `information` has the
    fit's working weights, and `stratum` each row's stratum.
    """
    sizes = np.bincount(stratum)
    if sizes.size == 1:
        return sizes / np.maximum(sizes - rank, 1)
    leverages = LeastSquares(regressors, information).squared_lengths() * information
    after_fit = sizes - np.bincount(stratum, leverages)
    # Each stratum's mean is taken out too. That costs 1, of which the intercept's leverage has counted n_s / n.
    degrees_of_freedom = after_fit - 1 + sizes / sizes.sum()
    return sizes / np.maximum(degrees_of_freedom, 1)
