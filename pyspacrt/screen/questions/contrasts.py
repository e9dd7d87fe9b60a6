"""Tests that several rates obey one log-linear law, by their quasi-likelihood ratio. See docs/screen_methods.md.

These null hypotheses hold real effects, so redrawing the treatment cannot give their law. Each class of cells gets the
larger of two dispersions instead: that of its own cells, and that which the null hypothesis implies. So neither one
outlying cell, nor a class that lacks the usual cells that escape an effect, makes a hit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyspacrt.screen.noise.moderation import Extra, moderated_log_tails
from pyspacrt.screen.pair_tests.rates import PairRates, Rate

_HALVINGS = 36
_WIDEST_LOG_FOLD = 20.0
_KURTOSIS = 5.0
"""n cells give their variance with a squared relative error of this over n. For normal values it would be 2."""


class Contrast(NamedTuple):
    """For each test. All are NaN where there is none."""

    chi_square: np.ndarray
    log_pvalue: np.ndarray


def _root(falling: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """By bisection, for all the tests at once."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_below = falling(middle) > 0
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return (low + high) / 2


def _contrast(chi_square: np.ndarray, freedom: np.ndarray, of_cells: np.ndarray, of_noise: np.ndarray) -> Contrast:
    """The last two are the squared relative errors of the variance, from the cells' dispersion and from the noise.

    The dispersion is an unbiased estimate, and given that, the true variance has a mean that is larger by its error.
    """
    scaled = chi_square / (1 + of_cells)
    return Contrast(scaled, moderated_log_tails(scaled, freedom, of_cells + of_noise))


class GroupFolds(NamedTuple):
    contrast: Contrast
    common_fold: np.ndarray
    departures: np.ndarray
    """Groups x tests: each one's part of the chi-square."""


def equal_folds(rates: PairRates, noise: Extra, is_used: np.ndarray) -> GroupFolds:
    """Whether the fold change is the same in all the groups that are used. All arrays are groups x tests."""
    rates = PairRates(*(np.where(is_used, values, 1.0) for values in rates))
    gene_dispersion = np.fmax(rates.fitted_dispersion, rates.control_dispersion)
    # An effect that differs from cell to cell multiplies 1 + dispersion by one factor in every group.
    unevenness = (1 + rates.treated_dispersion) / (1 + gene_dispersion)
    counts_a_cell = rates.treated * rates.counts / rates.cells
    precision = is_used * rates.cells * (counts_a_cell / (1 + counts_a_cell)) ** 2
    pooled = np.nansum(precision * unevenness, axis=0) / np.maximum(precision.sum(axis=0), 1e-300)
    implied = np.maximum(pooled, 1) * (1 + gene_dispersion) - 1
    dispersion = np.fmax(implied, rates.treated_dispersion)
    noise = Extra(*np.where(is_used, noise, 0))
    treated = Rate(rates.treated, 1 / rates.counts, dispersion / rates.cells + noise.variance)
    control = Rate(rates.control, 1 / rates.control_counts, gene_dispersion / rates.control_cells)

    def total_score(log_fold: np.ndarray) -> np.ndarray:
        return np.sum(is_used * _scores(treated, control, np.exp(log_fold)), axis=0)

    widest = np.full(is_used.shape[1], _WIDEST_LOG_FOLD)
    log_fold = _root(total_score, -widest, widest)
    fold = np.exp(log_fold)
    scores = _scores(treated, control, fold)
    control_mean = np.maximum(
        np.maximum(control.mean_with_score(-scores), treated.mean_with_score(scores) / fold), 1e-300
    )
    treated_mean = fold * control_mean
    departures = is_used * (treated.chi_square(treated_mean) + control.chi_square(control_mean))

    variance = treated.variance(treated_mean) + fold**2 * control.variance(control_mean)
    estimated_share = (implied - gene_dispersion) / rates.cells * treated_mean**2 / variance
    largest_share = np.max(is_used * estimated_share, axis=0)
    of_cells = largest_share**2 * _KURTOSIS / np.sum(is_used * rates.cells, axis=0)
    groups = is_used.sum(axis=0)
    # Each group measures its own noise, so their errors combine as in Welch's (1951) test.
    log_variance = variance / treated_mean**2
    leverage = is_used / log_variance / np.sum(is_used / log_variance, axis=0)
    of_noise = 3 * np.sum((1 - leverage) ** 2 * noise.uncertainty / log_variance**2, axis=0) / (groups**2 - 1)
    freedom, chi_square, fold = np.where(groups > 1, [groups - 1, departures.sum(axis=0), fold], np.nan)
    return GroupFolds(_contrast(chi_square, freedom, of_cells, of_noise), fold, departures)


def _scores(treated: Rate, control: Rate, fold: np.ndarray) -> np.ndarray:
    """Each group's score for the log fold change, once its own level is fitted.

    That score s makes treated.mean_with_score(s) equal to fold * control.mean_with_score(-s), a quadratic in s.
    """
    square = treated.linear * control.quadratic - fold * control.linear * treated.quadratic
    slope = treated.linear + treated.positive * control.quadratic
    slope = slope + fold * (control.linear + control.positive * treated.quadratic)
    gap = treated.positive - fold * control.positive
    return 2 * gap / (slope + np.sqrt(np.maximum(slope**2 - 4 * square * gap, 0)))


SIGNS = np.array([1, -1, -1, 1])[:, None]
"""Of the classes in an interaction's log fold change: cells with neither target, the first, the second and both."""


def product_of_folds(
    classes: Rate, estimated_quadratic: np.ndarray, cells: np.ndarray, uncertainty: np.ndarray
) -> Contrast:
    """Whether the last class's fold change is the product of the two before it. All arrays are classes x tests.

    `estimated_quadratic` is the part of each class's quadratic variance that rests on its own `cells`.
    `uncertainty` is, for each test, the variance of the noise's part.
    """
    least = -1 / np.maximum(classes.quadratic, 1e-12)  # the score at which a class's mean is infinite
    most = classes.positive / classes.linear  # and at which it is 0
    low = np.where(SIGNS > 0, least, -most).max(axis=0)
    high = np.where(SIGNS > 0, most, -least).min(axis=0)

    def means(score: np.ndarray) -> np.ndarray:
        return np.maximum(classes.mean_with_score(SIGNS * score), 1e-300)

    def log_interaction(score: np.ndarray) -> np.ndarray:
        return np.sum(SIGNS * np.log(means(score)), axis=0)

    fitted = means(_root(log_interaction, low, high))
    log_variance = np.sum(classes.linear / fitted + classes.quadratic, axis=0)
    of_cells = np.sum((estimated_quadratic / log_variance) ** 2 * _KURTOSIS / cells, axis=0)
    return _contrast(classes.chi_square(fitted).sum(axis=0), np.ones(low.size), of_cells, uncertainty / log_variance**2)
