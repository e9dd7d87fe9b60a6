"""A pair's fold change f, by a doubly robust estimating equation, and its standard error.

A cell has the gene's count y, and x = 1 if it is treated, that is, has the target. With p its fitted probability of
treatment and mu the gene's fitted mean, f solves

    sum (x - p) (y / f^x - mu) = 0.

That is consistent if the model of either p or mu is right. It has a closed form in the test's S = sum (x - p) (y - mu):

    f = O / B,    O = sum over the treated cells of (1 - p) y,    B = O - S.

The *baseline* B is what O would be without the treatment. It equals the treated cells' sum of (1 - p) mu, plus the
control cells' sum of p (y - mu). By the delta method, Var f = (Var O + f^2 Var B) / B^2.

The counts are negative binomial, with Var y = mu (1 + dispersion mu). A treated cell *escapes* if the perturbation has
no effect in it. `fold_interval` has the confidence interval. See "Effect sizes" in docs/screen_methods.md.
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

_HALF_A_COUNT = 0.5**0.5
"""Times the standard error of a fold change of 0, this is the fold change that half a count would give."""
_NEGLIGIBLE = 1e-9
"""A baseline under this share of O, or an expected total under this, is taken as 0."""
_MOST_RATIO_BIAS = 0.1
"""The correction for a ratio's bias is of second order, and is capped at this share."""

_LEAST_RESIDUAL_SHARE = 0.5
"""The correction for a fitted rate at most doubles a sum of squares, also for a single cell."""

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

    # The rest is what `fold_interval` needs. Totals and their variances are in units of the baseline B.
    total: np.ndarray
    """O / B, which has the bias of a ratio."""
    one_count: np.ndarray
    """What one more count adds to that."""
    overdispersion: np.ndarray
    """The squared coefficient of variation that the gene's dispersion gives O."""
    sandwich: np.ndarray
    """The variance of the total, from the treated cells' own spread."""
    escape: np.ndarray
    """What one cell would add to the total if it escaped a knockdown."""
    baseline_counts: np.ndarray
    """The effective number of counts in B."""
    baseline_overdispersion: np.ndarray


def fold_change(sums: TreatedSums, statistic: np.ndarray, dispersion: np.ndarray, safeguards: ScreenSafeguards) -> Fold:
    """f = O / B, less a ratio's bias, with its standard error. It is NaN where B or sum u mu vanishes.

    `statistic` is each pair's S of the raw counts, even if the test transforms them, and `dispersion` its gene's. The
    standard error is that of O / B, before the bias is removed.

    With the control cells' rate r = B / sum u mu, the baseline has the variance

        Var B = sum over the controls of p^2 (r mu + dispersion (r mu)^2)

    With the treated cells' rate r = O / sum u mu, Var O is the larger of two estimates, plus half a count's variance:

        the model's:     sum u^2 (r mu + dispersion (r mu)^2)
        the sandwich:    sum u^2 (y - r mu)^2, over the share of it that fitting r leaves

    The null error takes both variances at the fitted means.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        baseline = unbounded_baseline = sums.observed - statistic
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

        rate = sums.observed / sums.expected
        count = sums.poisson_variance / sums.expected
        by_model = rate * sums.poisson_variance + dispersion * rate**2 * sums.mean_mean
        concentration = sums.mean_mean / sums.expected**2  # 1 / the effective number of cells
        squares = sums.y_y - 2 * rate * sums.y_mean + rate**2 * sums.mean_mean
        sandwich = np.maximum(squares, 0) / np.maximum(1 - concentration, _LEAST_RESIDUAL_SHARE)
        treated_variance = np.maximum(by_model, sandwich) + count**2 / 2
        if safeguards.treated_variance:
            treated_variance = safeguards.treated_variance(by_model, squares, sums)
        error = np.sqrt(treated_variance + fold**2 * baseline_variance) / baseline

        null_overdispersion = dispersion * (sums.mean_mean + sums.control_mean_mean)
        null_variance = sums.poisson_variance + sums.control_poisson_variance + null_overdispersion
        null_error = np.sqrt(null_variance) / sums.expected

        # Noise in a ratio's denominator raises its mean, by the factor 1 + Var B / B^2.
        bias = 1 + np.minimum(baseline_variance / baseline**2, _MOST_RATIO_BIAS)
        typical_cell = np.sqrt(concentration / sums.cells)  # Its share of the expected total.
        return Fold(
            value=fold / bias,
            error=error,
            null_error=null_error,
            total=fold,
            one_count=count / baseline,
            overdispersion=dispersion * concentration,
            sandwich=sandwich / baseline**2,
            escape=np.maximum(1 - fold, 0) * typical_cell,
            baseline_counts=np.maximum(unbounded_baseline, 0) * sums.expected / sums.control_poisson_variance,
            baseline_overdispersion=dispersion * sums.control_mean_mean / sums.expected**2,
        )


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


def above_zero(fold: np.ndarray, error: np.ndarray, half_a_count: float = _HALF_A_COUNT) -> np.ndarray:
    """A fold change of 0 becomes that of half a count, in standard errors, but at most 1. It then has a logarithm."""
    of_half_a_count = np.minimum(half_a_count * error, 1)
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
        estimate = _with_spread_of_controls(estimate, y, x == 0)

    fields = list(estimate.fold._replace(null_error=null_error))
    if settings.keeps_rates:
        is_control = x == 0
        fitted_dispersion = np.array([estimate.fit.dispersion], dtype=float)
        control_dispersion = np.array([dispersion_of_cells(y[is_control], estimate.fit.mean[is_control])])
        fields += pair_rates(estimate.sums, estimate.statistic, fitted_dispersion, control_dispersion)
    return np.concatenate(fields)


def _with_spread_of_controls(estimate: _Estimate, y: np.ndarray, is_control: np.ndarray) -> _Estimate:
    """Give the interval and the effect size the control cells' dispersion, if that is less than the fit's.

    Treated cells that respond unequally inflate the fit's. Their spread belongs to the sandwich variance alone.
    """
    fitted = estimate.fit.dispersion
    of_controls = max(dispersion_of_cells(y[is_control], estimate.fit.mean[is_control]), 0)
    if not of_controls < fitted:
        return estimate
    fold = estimate.fold
    share = of_controls / fitted
    fold = fold._replace(
        overdispersion=share * fold.overdispersion, baseline_overdispersion=share * fold.baseline_overdispersion
    )
    return estimate._replace(fold=fold)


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
