"""The chance that a pair's test would find a given fold change. See docs/questions.md.

A run's threshold is known only at its end. So a block keeps, for each pair, the normal scores that the test would give
to a few quantiles of the estimate, and `scan.power` reads the chance from those.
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
"""Stands in for a total of 0, whose tail is half of its probability."""
_LOST_TO_TIES, _LOST_TO_DEPTH = 0.05, 0.11
"""Of a score, since counts tie, and a depth from the same genes takes up a little of any effect. They were set on the
fold changes 0.5, 0.75, 1.25 and 1.6, and the study `power` judges them on others."""
_OUTLYING = 2.0
"""Spread past this multiple of the fitted dispersion comes from a few cells, which most targets do not have."""


def likely_scores(
    rates: PairRates,
    fold: float,
    is_fitted_on_controls: np.ndarray,
    leverage: np.ndarray,
    noise: Extra | None,
    fits_depth: bool,
) -> dict[str, np.ndarray]:
    """The SCORE_COLUMNS, each positive towards the fold change. `fits_depth` says whether depth is a covariate."""
    direction = np.sign(fold - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        treated, control = _untreated_rates(rates)
        from_guides = fold**2 * noise.variance if noise else 0
        variance = treated.variance(fold) + control.variance(1) + from_guides
        third = treated.third_cumulant(fold) + _further_third_cumulant(treated, fold) - control.third_cumulant(1)
        skew = third / variance**1.5
        null_error = np.sqrt(treated.variance(1) + control.variance(1))
        columns = {}
        for name, quantile in SCORE_COLUMNS.items():
            z = direction * quantile
            cornish_fisher = z + np.clip(skew, -1, 1) * (z**2 - 1) / 6
            estimate = fold + np.sqrt(variance) * cornish_fisher
            estimate = np.maximum(estimate, _LEAST_COUNT * treated.linear)
            score = _score(estimate, treated, control, rates.cells, is_fitted_on_controls)
            log_pvalue = correct_for_leverage(log_normal_tails(np.abs(score)), leverage, "greater")
            strength = normal_scores(log_pvalue, "greater")
            if noise:
                by_cells = log_fold_variance(np.log(estimate), null_error, log_pvalue, "greater")
                strength = np.minimum(moderated_scores(strength, by_cells, noise), strength)
            towards_fold = direction * np.sign(score) * strength
            columns[name] = (towards_fold - _LOST_TO_TIES - _LOST_TO_DEPTH * fits_depth).astype(np.float32)
    return columns


def _untreated_rates(rates: PairRates) -> tuple[Rate, Rate]:
    """Of the treated cells and the control cells, in units of the control cells' rate."""
    ones = np.ones(rates.control.size)
    dispersion = np.clip(rates.control_dispersion, rates.fitted_dispersion, _OUTLYING * rates.fitted_dispersion)
    treated = Rate(ones, 1 / (rates.counts * rates.control), dispersion / rates.cells)
    control = Rate(ones, 1 / (rates.control_counts * rates.control), dispersion / rates.control_cells)
    return treated, control


def _score(
    estimate: np.ndarray, treated: Rate, control: Rate, cells: np.ndarray, is_fitted_on_controls: np.ndarray
) -> np.ndarray:
    """The test's normal score, had the fold change been estimated as this.

    The test redraws the treatment among all its cells, so its law holds the treated cells' share of the effect.
    """
    odds = control.linear / treated.linear
    share = odds / (1 + odds)
    level = 1 - share + share * estimate
    within = (1 - share) * treated.variance(1) + share * treated.variance(estimate)
    between = share * (1 - estimate) ** 2 / cells * np.where(is_fitted_on_controls, 1, 1 - share)
    excess = np.maximum((within + between - treated.linear * level) / level**2, 0)
    drawn = Rate(estimate, treated.linear, excess)
    left = Rate(np.ones(estimate.size), control.linear, excess * odds)
    # The number of cells that are drawn varies too. This is the excess kurtosis that it gives the sum, over 3.
    kurtosis = (1 - 3 * share * (1 - share)) / cells
    deviance = drawn.deviance(level) + left.deviance(level) - _gain_from_more_cells((drawn, left), level, 1 / kurtosis)
    root = np.sign(estimate - 1) * np.sqrt(np.maximum(deviance, 0))
    variance = drawn.variance(level) + left.variance(level)
    skew = (drawn.third_cumulant(level) - left.third_cumulant(level)) / variance**1.5
    # The deviance has the negative binomial's skew in it. Any further skew enters by the Cornish-Fisher expansion.
    further_skew = _further_third_cumulant(treated, level) / variance**1.5
    stretch = 1 + 3 * kurtosis / 8 - np.clip(further_skew * root / 6, -0.3, 0.3)
    return root * stretch + np.clip(skew + further_skew, -1, 1) / 6


def _gain_from_more_cells(rates: tuple[Rate, Rate], level: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """How far the deviance falls because a redraw can reach the sum with more cells, each of them less extreme.

    With (1 + d) times the cells, the deviance is  D - R d + (cells + W) d^2  to second order. R is the deviance of the
    level from the observed rates, and W their Wald statistic. Its least value is  D - R^2 / (4 (cells + W)).  R is
    larger for a fall than for a rise, so few cells cost a knockdown more.
    """
    reverse = sum(rate._replace(observed=level).deviance(rate.observed) for rate in rates)
    wald = sum((rate.observed - level) ** 2 / rate.variance(rate.observed) for rate in rates)
    return reverse**2 / (4 * (cells + wald))


def _further_third_cumulant(rate: Rate, mean: np.ndarray | float) -> np.ndarray:
    """What a rate's third cumulant gains if the cells' true expression is inverse Gaussian, and not gamma.

    With the variance eta, one cell's is 3 eta^2 in place of 2 eta^2, which is also a log-normal's leading term. That
    makes a rise harder to find than the negative binomial says, and a fall easier.
    """
    return rate.quadratic**2 * mean**3
