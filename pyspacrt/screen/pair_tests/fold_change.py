"""A pair's fold change f, by a doubly robust estimating equation, and its standard error.

A cell has the gene's count y, and x = 1 if it is treated, that is, has the target. With p its fitted probability of
treatment and mu the gene's fitted mean, f solves

    sum (x - p) (y / f^x - mu) = 0.

That is consistent if the model of either p or mu is right. It has a closed form in the test's S = sum (x - p) (y - mu):

    f = O / B,    O = sum over the treated cells of (1 - p) y,    B = O - S.

The *baseline* B is what O would be without the treatment. It equals the treated cells' sum of (1 - p) mu, plus the
control cells' sum of p (y - mu). By the delta method, Var f = (Var O + f^2 Var B) / B^2.

The counts are negative binomial, with Var y = mu (1 + dispersion mu). A treated cell *escapes* if the perturbation has
no effect in it. See "Effect sizes" in docs/screen_methods.md.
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
"""Times the standard error of a fold change of 0, this is the fold change that half a count would give.

At O = 0, `_treated_variance` is about one count's, times 1 + _SKEW_WIDENING _MOST_SQUARED_CV = 1.8. So the error is
about sqrt(1.8) / B, and this is 0.5 / sqrt(1.8)."""
_NEGLIGIBLE = 1e-9
"""A baseline under this share of O, or an expected total under this, is taken as 0."""
_MOST_RATIO_BIAS = 0.1
"""The correction for a ratio's bias is of second order, and is capped at this share."""

_MODEL_CELLS = 60
"""In the treated cells' variance, the negative-binomial model counts as much as this many cells' observed spread."""
_CLEAR_EXCESS = 3.0
"""The model's weight is about halved when their spread exceeds the model's by this many standard errors."""
_EXCESS_POWER = 4
"""Past that, the model's weight falls as this power of the excess."""
_STUDENT_WIDENING = 2.42
"""(1.96^2 + 1) / 2. With nu degrees of freedom, Student's 97.5% quantile squared is about 1.96^2 (1 + this / nu)."""
_SKEW_WIDENING = 4
"""A variance is widened by this multiple of its total's squared coefficient of variation."""
_MOST_SQUARED_CV = 0.2
"""That squared coefficient is capped here."""

_DISTORTING_SHARE = 0.01
"""An effect that makes up this share of a gene's variance biases the means and the dispersion of its null fit."""
_LEAST_DISTORTING_CHI_SQUARE = 4
"""However few the cells, such an effect must also be two standard errors in size."""
_MOST_REFITS = 3
"""The gene is then fitted again at most this often, with the effect as an offset."""
_LEAST_OFFSET_FOLD, _MOST_OFFSET_FOLD = 1e-3, 1e6
"""The fold change of that offset is kept in this range."""
_OFFSET_FOLD_IF_UNDEFINED = 1e3
"""It stands in for an estimate of NaN, as from a baseline of 0."""


class TreatedSums(NamedTuple):
    """Sums over a target's cells, with u = 1 - p. Each field has an entry for each pair, and is described by its term.

    Given its covariates, a cell is a control u / p times as often as it is treated. So a sum over the control cells is
    estimated by that over the treated ones, with each term times u / p.
    """

    cells: np.ndarray
    """Their number."""
    observed: np.ndarray
    """u y, which is O"""
    expected: np.ndarray
    """u mu"""
    y_y: np.ndarray
    """(u y)^2"""
    y_mean: np.ndarray
    """u^2 y mu"""
    mean_mean: np.ndarray
    """(u mu)^2"""
    poisson_variance: np.ndarray
    """u^2 mu, the variance of O for Poisson counts"""
    control_poisson_variance: np.ndarray
    """p u mu, which estimates the sum of p^2 mu over the control cells"""
    control_mean_mean: np.ndarray
    """p u mu^2, which estimates the sum of (p mu)^2 over the control cells"""

    def distorts_the_fit(self, dispersion: np.ndarray | float, n: int) -> np.ndarray:
        """Whether each effect is strong enough to bias a null fit on n cells that include the treated ones.

        The effect's chi-square statistic over n is about its share of the gene's variance.
        """
        variance = self.poisson_variance + dispersion * self.mean_mean
        gap = self.observed - self.expected
        least_chi_square = max(_DISTORTING_SHARE * n, _LEAST_DISTORTING_CHI_SQUARE)
        return gap * gap > least_chi_square * variance


class Fold(NamedTuple):
    """Each pair's fold change."""

    value: np.ndarray
    error: np.ndarray
    """Its standard error, with the cells taken as independent."""
    null_error: np.ndarray
    """The standard error that it would have if it were 1."""


def fold_change(sums: TreatedSums, statistic: np.ndarray, dispersion: np.ndarray, safeguards: ScreenSafeguards) -> Fold:
    """f = O / B, less a ratio's bias, with its standard error. It is NaN where B or sum u mu vanishes.

    `statistic` is each pair's S of the raw counts, even if the test transforms them, and `dispersion` its gene's. The
    standard error is that of O / B, before the bias is removed.

    With the control cells' rate r = B / sum u mu, the baseline has the variance

        Var B = sum over the controls of p^2 (r mu + dispersion (r mu)^2)

    and `_treated_variance` gives Var O. The null error takes both variances at the fitted means.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        baseline = sums.observed - statistic
        if safeguards.bounds_fold_change:
            # Half a count in one control cell, which has a typical weight p. So a gene that is switched on has a
            # finite fold change.
            half_a_count = 0.5 * sums.control_poisson_variance / sums.expected
            baseline = np.maximum(baseline, half_a_count)
        is_defined = (baseline > _NEGLIGIBLE * sums.observed) & (sums.expected > _NEGLIGIBLE)
        baseline = np.where(is_defined, baseline, np.nan)
        fold = sums.observed / baseline

        control_rate = baseline / sums.expected
        overdispersion = dispersion * control_rate**2 * sums.control_mean_mean
        baseline_variance = control_rate * sums.control_poisson_variance + overdispersion
        treated_variance = _treated_variance(sums, dispersion, safeguards.allows_for_escape)
        error = np.sqrt(treated_variance + fold**2 * baseline_variance) / baseline

        null_overdispersion = dispersion * (sums.mean_mean + sums.control_mean_mean)
        null_variance = sums.poisson_variance + sums.control_poisson_variance + null_overdispersion
        null_error = np.sqrt(null_variance) / sums.expected

        # Noise in a ratio's denominator raises its mean, by the factor 1 + Var B / B^2.
        bias = 1 + np.minimum(baseline_variance / baseline**2, _MOST_RATIO_BIAS)
        return Fold(fold / bias, error, null_error)


def _treated_variance(sums: TreatedSums, dispersion: np.ndarray, allows_for_escape: bool) -> np.ndarray:
    """Var O, widened so that f +- 1.96 standard errors keeps its coverage with few cells or counts.

    With r = O / sum u mu, the treated cells' rate, there are two estimates:

        the model's:     sum u^2 (r mu + dispersion (r mu)^2)
        the sandwich:    sum u^2 (y - r mu)^2, on cells - 1 degrees of freedom

    They are pooled by their degrees of freedom, with the model counting as _MODEL_CELLS cells.
    """
    rate = sums.observed / sums.expected
    by_model = rate * sums.poisson_variance + dispersion * rate**2 * sums.mean_mean
    sandwich = sums.y_y - 2 * rate * sums.y_mean + rate**2 * sums.mean_mean

    model_cells: np.ndarray | float = _MODEL_CELLS
    if allows_for_escape:
        # Cells that escape the effect spread far more than the model says, and it then loses its weight. A variance
        # from n normal values has the relative standard error sqrt(2 / n).
        relative_excess = np.maximum(np.nan_to_num(sandwich / by_model) - 1, 0)
        excess = relative_excess * np.sqrt(sums.cells / 2)
        model_cells = 1 + (_MODEL_CELLS - 1) / (1 + (excess / _CLEAR_EXCESS) ** _EXCESS_POWER)
    degrees_of_freedom = sums.cells - 1 + model_cells
    variance = (sums.cells * sandwich + model_cells * by_model) / degrees_of_freedom

    # Where only a few cells escape a knockdown, their number is a poor guide to the share that do. So the variance of
    # one more is added, as far as the model has lost its weight. Such a cell has the rate 1 in place of r, and
    # mean_mean / cells is a typical cell's (u mu)^2.
    shortfall = np.maximum(1 - rate, 0)
    one_escape = shortfall**2 * (1 + dispersion) * sums.mean_mean / sums.cells
    variance += one_escape * (_MODEL_CELLS - model_cells) / _MODEL_CELLS
    # Widened so that 1.96 errors reach Student's quantile.
    variance *= 1 + _STUDENT_WIDENING / degrees_of_freedom
    # The Poisson variance of one more count in O keeps the interval's coverage when the treated cells have few or none.
    variance += sums.poisson_variance / sums.expected
    # A skewed total that falls short also understates its own variance.
    squared_cv = np.minimum(variance / sums.observed**2, _MOST_SQUARED_CV)
    return variance * (1 + _SKEW_WIDENING * squared_cv)


def pair_rates(
    sums: TreatedSums, statistic: np.ndarray, fitted_dispersion: np.ndarray, control_dispersion: np.ndarray
) -> PairRates:
    """Each pair's treated and control rates: O and B over sum u mu, the treated cells' expected total.

    Each rate has an effective count and an effective number of cells, such that at the mean m its variance is
    m / counts + dispersion m^2 / cells.

    `statistic` is S of the raw counts. The two dispersions, which are those of each pair's gene, are passed through.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        # The moment estimate takes a total's Poisson variance to be the total. The weights u make it only this share
        # of that, so the difference is added to the squares beforehand.
        poisson_share = sums.poisson_variance / sums.expected
        count_squares = sums.y_y + sums.observed * (1 - poisson_share)
        treated_dispersion = dispersion_by_moments(
            sums.observed, sums.expected, count_squares, sums.y_mean, sums.mean_mean
        )
        baseline = np.maximum(sums.observed - statistic, 0)
        expected_squared = sums.expected**2
        return PairRates(
            treated=sums.observed / sums.expected,
            control=baseline / sums.expected,
            counts=expected_squared / sums.poisson_variance,
            cells=expected_squared / sums.mean_mean,
            control_counts=expected_squared / sums.control_poisson_variance,
            control_cells=expected_squared / sums.control_mean_mean,
            treated_dispersion=treated_dispersion,
            fitted_dispersion=fitted_dispersion,
            control_dispersion=control_dispersion,
        )


def above_zero(fold: np.ndarray, error: np.ndarray) -> np.ndarray:
    """A fold change of 0 becomes that of half a count, but at most 1, so that it has a logarithm."""
    of_half_a_count = np.minimum(_HALF_A_COUNT * error, 1)
    return np.where(fold == 0, of_half_a_count, fold)


def log_fold_variance(log_fold: np.ndarray, null_error: np.ndarray, log_pvalue: np.ndarray, side: str) -> np.ndarray:
    """The variance of the log fold change that is implied by a test which takes the cells as independent.

    `log_pvalue` is that test's, and `side` its alternative.

    The variance is (log f / z)^2, where z is the standard normal quantile with that p-value. Near z = 0 the ratio is
    unstable, and its limit is the squared `null_error`. The mean of the two, under the weights z^2 and 1, passes
    smoothly from the one to the other.
    """
    z = normal_scores(log_pvalue, side)
    return (log_fold**2 + null_error**2) / (z**2 + 1)


class _Estimate(NamedTuple):
    """One pair's fold change under one fit of its gene. The arrays have one entry."""

    fit: Fit
    sums: TreatedSums
    statistic: np.ndarray
    fold: Fold


def single_fold_change(
    design: Design, x: np.ndarray, chances: np.ndarray, y: np.ndarray, fit: Fit, settings: TestSettings
) -> np.ndarray:
    """One pair's `Fold` as a vector, followed by its `PairRates` if the settings keep those.

    The indicator `x`, its fitted `chances` p and the counts `y` have a value for each cell of the design, and `fit` is
    the gene's null fit, which leaves out x. Where the effect is strong enough to distort that, the gene is fitted again
    with the effect as an offset, until the estimate moves by under half a standard error, or _MOST_REFITS times.
    """
    treated = np.flatnonzero(x)

    def estimate_under(fit: Fit) -> _Estimate:
        mean = fit.mean.astype(float, copy=False)
        totals = np.empty((FOLD_SUMS, 1))
        sum_for_fold(y[treated], mean[treated], chances[treated], totals[:, 0])
        sums = TreatedSums(*totals)
        statistic = (x - chances) @ (y - mean)
        fold = fold_change(sums, statistic, np.array(fit.dispersion), settings.safeguards)
        return _Estimate(fit, sums, statistic, fold)

    estimate = estimate_under(fit)
    null_error = estimate.fold.null_error  # It stays that of the null fit, as the test's variance does.
    if estimate.sums.distorts_the_fit(fit.dispersion, y.size).item():
        for _ in range(_MOST_REFITS):
            previous = estimate.fold.value
            refit = _fit_with_effect(design, x, y, previous, settings.dispersion)
            if not refit.converged:
                break
            estimate = estimate_under(refit)
            if abs(estimate.fold.value - previous) < estimate.fold.error / 2:
                break

    fields = [estimate.fold.value, estimate.fold.error, null_error]
    if settings.keeps_rates:
        is_control = x == 0
        fitted_dispersion = np.array([estimate.fit.dispersion], dtype=float)
        control_dispersion = np.array([dispersion_of_cells(y[is_control], estimate.fit.mean[is_control])])
        fields += pair_rates(estimate.sums, estimate.statistic, fitted_dispersion, control_dispersion)
    return np.concatenate(fields)


def _fit_with_effect(design: Design, x: np.ndarray, y: np.ndarray, fold: np.ndarray, dispersion: str | float) -> Fit:
    """The gene's fit with the offset x log(fold). If it converges, its means are those without the treatment."""
    fold = np.nan_to_num(fold, nan=_OFFSET_FOLD_IF_UNDEFINED)
    fold = np.clip(fold, _LEAST_OFFSET_FOLD, _MOST_OFFSET_FOLD)
    offset = x * np.log(fold)
    fit = fit_glm(design, y, "negative_binomial", offset, dispersion)
    if not fit.converged:
        return fit
    return replace(fit, mean=fit.mean / np.exp(offset))


def ratio_of_ratios(treated: np.ndarray, control: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fold change of `--effect-size one_step`, which does not use p, and its standard error by the delta method.

    It is the treated cells' observed over their fitted count, relative to the same ratio in the control cells. Each
    argument is 6 x pairs: the sums of (y > 0), y, mu, y^2, y mu and mu^2 over those cells.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        treated_ratio, treated_variance = _ratio_and_variance(treated)
        control_ratio, control_variance = _ratio_and_variance(control)
        fold = treated_ratio / control_ratio
        fold = np.where(np.isfinite(fold), fold, np.nan)
        error = np.sqrt(treated_variance + fold**2 * control_variance) / control_ratio
        return fold, error


def _ratio_and_variance(totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r = sum y / sum mu, and its sandwich variance sum (y - r mu)^2 / (sum mu)^2, from those six sums."""
    _, y, mean, y_y, y_mean, mean_mean = totals
    ratio = y / mean
    sandwich = y_y - 2 * ratio * y_mean + ratio**2 * mean_mean
    # The sandwich estimate vanishes for one cell or no counts, so the Poisson variance is its floor.
    poisson_variance = np.maximum(y, 1)
    return ratio, np.maximum(sandwich, poisson_variance) / mean**2
