"""The power of a pair's test: the chance that it would find a given fold change f.

Under f, the estimate of the fold change has about the quantiles

    f + sd (z + skewness (z^2 - 1) / 6)

for the standard normal's quantiles z (Cornish and Fisher 1938). Its cumulants are those of the difference between the
treated and the control cells' rates (`rates`). Each quantile is then given the normal score that the test would report
for such an estimate, with the same allowances for leverage and for random effects.

A run's threshold is known only at its end. So a block keeps those few scores for each pair, and `scan.power` reads the
chance from them. See "Effect sizes" in docs/screen_methods.md, and "Power" in docs/questions.md.
"""

import numpy as np

from pyspacrt.kernels.tails.saddlepoint import log_normal_tails
from pyspacrt.scan.power import SCORE_COLUMNS
from pyspacrt.screen.noise.moderation import Extra, moderated_scores
from pyspacrt.screen.pair_tests.fold_change import log_fold_variance
from pyspacrt.screen.pair_tests.leverage import correct_for_leverage
from pyspacrt.screen.pair_tests.rates import PairRates, Rate
from pyspacrt.tails.sides import normal_scores

_LEAST_COUNT = 0.25
"""This count stands in for a total of 0, whose tail is half of its probability."""
_LOST_TO_TIES = 0.05
"""Each score is lowered by this, since counts tie."""
_LOST_TO_DEPTH = 0.11
"""Each score is also lowered by this if depth is a covariate, since a depth from the same genes takes up a little of
any effect. Both losses were set on the fold changes 0.5, 0.75, 1.25 and 1.6, and the study `power` judges them on
others."""
_OUTLYING = 2.0
"""Spread past this multiple of the fitted dispersion comes from a few cells, which most targets do not have."""
_MOST_SKEWNESS = 1
"""The Cornish-Fisher expansions are of first order, and take no larger skewness than this."""
_MOST_SKEW_STRETCH = 0.3
"""The cells' further skewness changes a score by at most this share."""


def likely_scores(
    rates: PairRates,
    fold: float,
    is_fitted_on_controls: np.ndarray,
    leverage: np.ndarray,
    noise: Extra | None,
    fits_depth: bool,
) -> dict[str, np.ndarray]:
    """The SCORE_COLUMNS: quantiles of each pair's normal score under the true fold change `fold`.

    A score is positive towards that fold change. The arrays have an entry for each pair. `noise` is the variance that
    random effects add to a log fold change, and `fits_depth` says whether depth is a covariate.
    """
    direction = np.sign(fold - 1)
    lost_to_depth = _LOST_TO_DEPTH if fits_depth else 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        treated, control = _untreated_rates(rates)
        sd, skewness = _spread_of_estimate(treated, control, fold, noise)
        null_error = np.sqrt(treated.variance(1) + control.variance(1))
        least_estimate = _LEAST_COUNT * treated.linear  # One count adds `linear` to the rate.

        columns = {}
        for name, quantile in SCORE_COLUMNS.items():
            z = direction * quantile
            cornish_fisher = z + skewness * (z**2 - 1) / 6
            estimate = np.maximum(fold + sd * cornish_fisher, least_estimate)
            score = _score(estimate, treated, control, rates.cells, is_fitted_on_controls)
            size = _reported_size(score, estimate, null_error, leverage, noise)
            towards_fold = direction * np.sign(score) * size
            columns[name] = (towards_fold - _LOST_TO_TIES - lost_to_depth).astype(np.float32)
    return columns


def _untreated_rates(rates: PairRates) -> tuple[Rate, Rate]:
    """The treated and the control cells' rates without an effect. In units of the control cells' rate, both are 1.

    Both sides take the control cells' dispersion by moments, but no less than the fitted one and no more than _OUTLYING
    times that.
    """
    ones = np.ones(rates.control.size)
    fitted = rates.fitted_dispersion
    dispersion = np.clip(rates.control_dispersion, fitted, _OUTLYING * fitted)
    treated_count = rates.counts * rates.control
    control_count = rates.control_counts * rates.control
    treated = Rate(ones, 1 / treated_count, dispersion / rates.cells)
    control = Rate(ones, 1 / control_count, dispersion / rates.control_cells)
    return treated, control


def _spread_of_estimate(
    treated: Rate, control: Rate, fold: float, noise: Extra | None
) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviation and the capped skewness of the estimate, when the true fold change is `fold`.

    To first order, the estimate's error is that of the treated rate, at the mean `fold`, less that of the control rate,
    at the mean 1. Their variances add, and their third cumulants subtract.
    """
    from_random_effects = fold**2 * noise.variance if noise else 0
    variance = treated.variance(fold) + control.variance(1) + from_random_effects
    treated_third = treated.third_cumulant(fold) + _further_third_cumulant(treated, fold)
    skewness = (treated_third - control.third_cumulant(1)) / variance**1.5
    return np.sqrt(variance), np.clip(skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS)


def _reported_size(
    score: np.ndarray, estimate: np.ndarray, null_error: np.ndarray, leverage: np.ndarray, noise: Extra | None
) -> np.ndarray:
    """The size of a normal `score` after the corrections that the table makes: for leverage, and then for `noise`.

    The moderated test for the noise needs the variance of the log fold change, which the `estimate` and its
    `null_error` give. It never makes a score larger.
    """
    log_pvalue = log_normal_tails(np.abs(score))
    log_pvalue = correct_for_leverage(log_pvalue, leverage, "greater")
    size = normal_scores(log_pvalue, "greater")
    if not noise:
        return size
    variance_by_cells = log_fold_variance(np.log(estimate), null_error, log_pvalue, "greater")
    return np.minimum(moderated_scores(size, variance_by_cells, noise), size)


def _score(
    estimate: np.ndarray, treated: Rate, control: Rate, cells: np.ndarray, is_fitted_on_controls: np.ndarray
) -> np.ndarray:
    """The test's normal score, had the fold change been estimated as this. `cells` is the number of treated ones.

    The test redraws the treatment among all its cells, so its null distribution holds the treated cells' share of the
    effect. The score is the signed root of the deviance of the two observed rates from their pooled rate, under the
    variance of that mixture of cells. It is then adjusted for skewness and kurtosis.

    `treated` and `control` are the rates without an effect. In the code, `drawn` is the rate of the cells that a
    resample treats, and `undrawn` that of the others.
    """
    # The treated cells' odds and share of the expected count.
    odds = control.linear / treated.linear
    share = odds / (1 + odds)
    pooled = 1 - share + share * estimate

    # The variance of a redrawn rate, from within the two kinds of cells and from between them. A fit on all the cells
    # centres the residuals on the pooled rate, and a fit on the controls centres them on 1.
    within = (1 - share) * treated.variance(1) + share * treated.variance(estimate)
    between = share * (1 - estimate) ** 2 / cells * np.where(is_fitted_on_controls, 1, 1 - share)
    beyond_poisson = within + between - treated.linear * pooled
    quadratic = np.maximum(beyond_poisson / pooled**2, 0)
    drawn = Rate(estimate, treated.linear, quadratic)
    undrawn = Rate(np.ones(estimate.size), control.linear, quadratic * odds)

    # The number of cells that are drawn varies too. This is the excess kurtosis that it gives the sum, over 3.
    kurtosis = (1 - 3 * share * (1 - share)) / cells
    deviance = drawn.deviance(pooled) + undrawn.deviance(pooled)
    deviance = deviance - _gain_from_more_cells((drawn, undrawn), pooled, 1 / kurtosis)
    signed_root = np.sign(estimate - 1) * np.sqrt(np.maximum(deviance, 0))

    # The deviance has the negative binomial's skewness in it, but for a shift of its root's mean by -skewness / 6. Any
    # further skewness enters by the Cornish-Fisher expansion.
    variance = drawn.variance(pooled) + undrawn.variance(pooled)
    skewness = (drawn.third_cumulant(pooled) - undrawn.third_cumulant(pooled)) / variance**1.5
    further_skewness = _further_third_cumulant(treated, pooled) / variance**1.5
    from_skewness = np.clip(further_skewness * signed_root / 6, -_MOST_SKEW_STRETCH, _MOST_SKEW_STRETCH)
    stretch = 1 + 3 * kurtosis / 8 - from_skewness
    shift = np.clip(skewness + further_skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS) / 6
    return signed_root * stretch + shift


def _gain_from_more_cells(rates: tuple[Rate, Rate], pooled: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """How far the deviance falls because a redraw can reach the sum with more cells, each of them less extreme.

    With (1 + d) times the cells, the deviance is  D - R d + (cells + W) d^2  to second order. R is the deviance of the
    `pooled` rate from the observed rates, and W their Wald statistic. Its least value is  D - R^2 / (4 (cells + W)).
    R is larger for a fall than for a rise, so few cells cost a knockdown more.
    """
    reverse_deviance = np.zeros(pooled.size)
    wald = np.zeros(pooled.size)
    for rate in rates:
        at_pooled = rate._replace(observed=pooled)
        reverse_deviance += at_pooled.deviance(rate.observed)
        wald += (rate.observed - pooled) ** 2 / rate.variance(rate.observed)
    return reverse_deviance**2 / (4 * (cells + wald))


def _further_third_cumulant(rate: Rate, mean: np.ndarray | float) -> np.ndarray:
    """What a rate's third cumulant gains if the cells' true expression is inverse Gaussian, and not gamma.

    With the variance eta, one cell's is 3 eta^2 in place of 2 eta^2, which is also a log-normal's leading term. That
    makes a rise harder to find than the negative binomial says, and a fall easier.
    """
    return rate.quadratic**2 * mean**3
