"""A pair's fold change f, and its standard error.

f solves sum (x - p) (y / f^x - mean) = 0, with p a cell's fitted probability of treatment. That is consistent if
the model of either p or the mean is right, and it has a closed form in the test's own S.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.pairs.pair_sums import FOLD_SUMS, sum_for_fold
from pyspacrt.models.design import Design
from pyspacrt.models.families import Fit
from pyspacrt.models.glm import fit_glm
from pyspacrt.screen.pair_tests.rates import PairRates, dispersion_by_moments, dispersion_of_cells
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.safeguards import ScreenSafeguards
from pyspacrt.tails.sides import normal_scores

_HALF_A_COUNT = 0.37
"""Times the standard error of a fold change of 0, this is the fold change that half a count would give."""
_MODEL_CELLS = 60
"""In the treated cells' variance, the negative-binomial model counts for as much as this many cells' own spread."""
_CLEAR_EXCESS = 3.0
"""Their spread exceeds the model's by this many standard errors when the model's count is halved."""
_DISTORTING_SHARE = 0.01
"""An effect that makes up this share of a gene's variance biases the means and the dispersion of its null fit."""


class TreatedSums(NamedTuple):
    """Sums over a target's cells, with u = 1 - p."""

    cells: np.ndarray
    observed: np.ndarray
    """u y"""
    expected: np.ndarray
    """u mean"""
    y_y: np.ndarray
    """(u y)^2"""
    y_mean: np.ndarray
    """u^2 y mean"""
    mean_mean: np.ndarray
    """(u mean)^2"""
    noise: np.ndarray
    """u^2 mean"""
    control_noise: np.ndarray
    """p u mean, which estimates the sum of p^2 mean over the control cells"""
    control_mean_mean: np.ndarray
    """p u mean^2"""

    def distorts_the_fit(self, dispersion: float, n: int) -> np.ndarray:
        variance = self.noise + dispersion * self.mean_mean
        gap = self.observed - self.expected
        return gap * gap > max(_DISTORTING_SHARE * n, 4) * variance


class Fold(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    null_error: np.ndarray
    """The standard error that it would have if it were 1."""


def fold_change(sums: TreatedSums, statistic: np.ndarray, dispersion: np.ndarray, safeguards: ScreenSafeguards) -> Fold:
    """From S = sum (x - p) (y - mean). NaN where no control cell is comparable."""
    with np.errstate(divide="ignore", invalid="ignore"):
        baseline = sums.observed - statistic
        if safeguards.bounds_fold_change:
            # Half a count in one control cell, so that a gene which is switched on has a finite fold change.
            baseline = np.maximum(baseline, 0.5 * sums.control_noise / sums.expected)
        baseline = np.where((baseline > 1e-9 * sums.observed) & (sums.expected > 1e-9), baseline, np.nan)
        fold = sums.observed / baseline
        rescaling = baseline / sums.expected
        control = rescaling * sums.control_noise + dispersion * rescaling**2 * sums.control_mean_mean
        error = (
            np.sqrt(_treated_variance(sums, dispersion, safeguards.allows_for_escape) + fold**2 * control) / baseline
        )
        null_variance = sums.noise + sums.control_noise + dispersion * (sums.mean_mean + sums.control_mean_mean)
        # Noise in a ratio's denominator raises its mean.
        bias = 1 + np.minimum(control / baseline**2, 0.1)
        return Fold(fold / bias, error, np.sqrt(null_variance) / sums.expected)


def _treated_variance(sums: TreatedSums, dispersion: np.ndarray, allows_for_escape: bool) -> np.ndarray:
    """Of the treated cells' total: between what the model says, and what their own spread does."""
    ratio = sums.observed / sums.expected
    by_model = ratio * sums.noise + dispersion * ratio**2 * sums.mean_mean
    spread = sums.y_y - 2 * ratio * sums.y_mean + ratio**2 * sums.mean_mean
    model_cells: np.ndarray | float = _MODEL_CELLS
    if allows_for_escape:
        # Cells that escape the effect spread far more than the model says, and it then loses its say.
        excess = np.maximum(np.nan_to_num(spread / by_model) - 1, 0) * np.sqrt(sums.cells / 2)
        model_cells = 1 + (_MODEL_CELLS - 1) / (1 + (excess / _CLEAR_EXCESS) ** 4)
    freedom = sums.cells - 1 + model_cells
    variance = (sums.cells * spread + model_cells * by_model) / freedom
    # So few cells escape that their number is a poor guide to the share that do. One more of them keeps that honest.
    one_escape = np.maximum(1 - ratio, 0) ** 2 * (1 + dispersion) * sums.mean_mean / sums.cells
    variance += one_escape * (_MODEL_CELLS - model_cells) / _MODEL_CELLS
    # Widened so that 1.96 errors reach Student's quantile.
    variance *= 1 + 2.42 / freedom
    # One more count keeps the interval honest when the treated cells have few or none.
    variance += sums.noise / sums.expected
    # A skewed total that falls short also understates its own variance.
    return variance * (1 + 4 * np.minimum(variance / sums.observed**2, 0.2))


def pair_rates(
    sums: TreatedSums, statistic: np.ndarray, fitted_dispersion: np.ndarray, control_dispersion: np.ndarray
) -> PairRates:
    with np.errstate(divide="ignore", invalid="ignore"):
        squared = sums.expected**2
        # The weights u make Poisson noise smaller than the weighted total.
        noise_share = sums.noise / sums.expected
        weighted_squares = sums.y_y + sums.observed * (1 - noise_share)
        return PairRates(
            treated=sums.observed / sums.expected,
            control=np.maximum(sums.observed - statistic, 0) / sums.expected,
            counts=squared / sums.noise,
            cells=squared / sums.mean_mean,
            control_counts=squared / sums.control_noise,
            control_cells=squared / sums.control_mean_mean,
            treated_dispersion=dispersion_by_moments(
                sums.observed, sums.expected, weighted_squares, sums.y_mean, sums.mean_mean
            ),
            fitted_dispersion=fitted_dispersion,
            control_dispersion=control_dispersion,
        )


def above_zero(fold: np.ndarray, error: np.ndarray) -> np.ndarray:
    """A fold change of 0 becomes that of half a count, so that it has a logarithm."""
    return np.where(fold == 0, np.minimum(_HALF_A_COUNT * error, 1), fold)


def log_fold_variance(log_fold: np.ndarray, null_error: np.ndarray, log_pvalue: np.ndarray, side: str) -> np.ndarray:
    """The variance of the log fold change that the cells' test implies.

    That is (log f / z)^2 for the p-value's normal score z. Near z = 0 the ratio is unsteady, and its limit is the
    squared `null_error`. This weighted mean passes smoothly from the one to the other.
    """
    return (log_fold**2 + null_error**2) / (normal_scores(log_pvalue, side) ** 2 + 1)


def single_fold_change(
    design: Design, x: np.ndarray, chances: np.ndarray, y: np.ndarray, fit: Fit, settings: TestSettings
) -> np.ndarray:
    """One pair's Fold, followed by its PairRates if the settings keep those.

    Where the effect is strong, the gene is fitted again with the effect as an offset.
    """
    cells = np.flatnonzero(x)

    def estimate(fit: Fit) -> tuple[TreatedSums, np.ndarray, Fold]:
        mean = fit.mean.astype(float, copy=False)
        totals = np.empty((FOLD_SUMS, 1))
        sum_for_fold(y[cells], mean[cells], chances[cells], totals[:, 0])
        sums, statistic = TreatedSums(*totals), (x - chances) @ (y - mean)
        return sums, statistic, fold_change(sums, statistic, np.array(fit.dispersion), settings.safeguards)

    sums, statistic, fold = estimate(fit)
    null_error = fold.null_error
    for _ in range(3 if sums.distorts_the_fit(fit.dispersion, y.size).item() else 0):
        offset = x * np.log(np.clip(np.nan_to_num(fold.value, nan=1e3), 1e-3, 1e6))
        refit = fit_glm(design, y, "negative_binomial", offset, settings.dispersion)
        if not refit.converged:
            break
        previous, fit = fold, replace(refit, mean=refit.mean / np.exp(offset))
        sums, statistic, fold = estimate(fit)
        if abs(fold.value - previous.value) < fold.error / 2:
            break
    found = [fold.value, fold.error, null_error]
    if settings.keeps_rates:
        dispersions = np.array([[fit.dispersion], [dispersion_of_cells(y[x == 0], fit.mean[x == 0])]])
        found += pair_rates(sums, statistic, *dispersions)
    return np.concatenate(found)


def ratio_of_ratios(treated: np.ndarray, control: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The one-step estimate: observed over fitted counts in treated cells, relative to the same in control cells.

    Each side has the sums of `kernels.pairs.pair_sums.residuals_and_totals` in its rows.
    """

    def ratio_and_variance(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, y, mean, y_y, y_mean, mean_mean = sums
        ratio = y / mean
        # The sandwich estimate vanishes for one cell or no counts, so Poisson noise is its floor.
        scatter = y_y - 2 * ratio * y_mean + ratio**2 * mean_mean
        return ratio, np.maximum(scatter, np.maximum(y, 1)) / mean**2

    with np.errstate(divide="ignore", invalid="ignore"):
        top, top_variance = ratio_and_variance(treated)
        bottom, bottom_variance = ratio_and_variance(control)
        fold = np.where(np.isfinite(top / bottom), top / bottom, np.nan)
        return fold, np.sqrt(top_variance + fold**2 * bottom_variance) / bottom
