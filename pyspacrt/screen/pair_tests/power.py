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
_LOST_TO_TIES, _LOST_TO_DEPTH = 0.05, 0.06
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
        third = (
            treated.third_cumulant(fold) + _log_normal_excess(treated, fold, rates.cells) - control.third_cumulant(1)
        )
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
    root = np.sign(estimate - 1) * np.sqrt(drawn.deviance(level) + left.deviance(level))
    variance = drawn.variance(level) + left.variance(level)
    skew = (drawn.third_cumulant(level) - left.third_cumulant(level)) / variance**1.5
    # The number of cells that are drawn varies too, which lengthens both tails.
    kurtosis = (1 - 3 * share * (1 - share)) / cells
    lengthening = 1 - np.minimum((root**2 - 3) * kurtosis / 8, 0.3)
    # The deviance has the negative binomial's skew in it. Any further skew enters by the Cornish-Fisher expansion.
    further_skew = _log_normal_excess(treated, level, cells) / variance**1.5
    return root * (lengthening - np.clip(further_skew * root / 6, -0.3, 0.3)) + np.clip(skew + further_skew, -1, 1) / 6


def _log_normal_excess(rate: Rate, mean: np.ndarray | float, cells: np.ndarray) -> np.ndarray:
    """What a rate's third cumulant gains if the cells' true expression is log-normal, as it is, and not gamma.

    With the variance eta, one cell's is 3 eta^2 + eta^3 in place of 2 eta^2. That makes a rise harder to find than
    the negative binomial says, and a fall easier.
    """
    dispersion = rate.quadratic * cells
    return rate.quadratic**2 * (1 + dispersion) * mean**3
