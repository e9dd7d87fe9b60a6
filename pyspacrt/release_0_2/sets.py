"""Set tests as release 0.2.0 did them.

Today SKAT keeps its statistic, and takes its tail from the null model's distribution. That release kept the chi-squared
mixture, and changed the statistic to suit it: each skewed score was replaced by the normal score with its p-value.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse, special

from pyspacrt.kernels.tails.chi_squares import mixture_log_tail
from pyspacrt.sets.columns import Column, Minor, collapsed
from pyspacrt.sets.one_set import Scores, SetTester, Statistics, pooled_weights
from pyspacrt.tails.result import Outcome
from pyspacrt.tails.sides import normal_scores

_LINKED = 0.1
"""A set's variants are linked if two of their scores have a larger absolute correlation."""
_JOINTLY_BELOW = 0.1
"""A larger p-value of SKAT is left as it is, even for linked variants."""
_TABULATED_SKEWS = (0.02, 100, 60)
"""The least, the largest and the number of the skewnesses at which the lost variance is tabulated."""

SumTest = Callable[[np.ndarray], tuple[float, float]]
"""Given a coefficient for each weighted score, it returns the z and the log p-value of their sum."""


class RescalingTester(SetTester):
    """A `SetTester` that makes the scores normal, and always uses the chi-squared mixture."""

    @staticmethod
    def collapse(rarest: list[Minor], weights: np.ndarray, are_given: bool, n: int) -> Column:
        """Even given weights are pooled, and a missing call counts as no copy."""
        return collapsed(rarest, pooled_weights(rarest, weights), n, fills_missing=False)

    @property
    def _has_published_skat_o(self) -> bool:
        return True

    def _needs_skewed_tail(self, log_pvalue: float) -> bool:
        return False

    def _statistics(self, name: str, scores: Scores, burden: Outcome) -> Statistics:
        """The statistics of the normal scores that have the columns' p-values, and the burden test's."""
        if self._settings.variant.tail.tail == "normal":
            return super()._statistics(name, scores, burden)

        def test_sum(coefficients: np.ndarray) -> tuple[float, float]:
            dosages = scores.genotypes @ coefficients
            column = sparse.csc_array(dosages[:, None] / dosages.max())
            table, _ = self._column_tests(name, column)
            return table.outcomes.z[0], table.outcomes.log_pvalue[0]

        sum_of_squares = _skat_statistic(scores, self._skewness(scores), test_sum)
        burden_z = float(normal_scores(burden.log_pvalue))
        return Statistics(sum_of_squares, squared_sum=burden_z**2 * scores.spectra.burden_variance)

    def _skewness(self, scores: Scores) -> np.ndarray:
        """Of each column's score, from its carriers: sum g^3 k3 / variance^(3/2), with k3 a sample's third cumulant."""
        projector = self._projector
        by_sample = np.bincount(projector.samples, self._scorer.third_cumulants(), projector.n_file)
        third_cumulants = by_sample @ scores.genotypes.power(3)
        return third_cumulants / np.diag(scores.spectra.covariance) ** 1.5


def _skat_statistic(scores: Scores, skewness: np.ndarray, test_sum: SumTest) -> float:
    """SKAT's statistic, from scores that have been made normal.

    Each refined score becomes the normal one that has its p-value. That shortens the long tail and so loses variance,
    which is added to the squares of the other scores. Linked variants can also be skewed together, so a small p-value
    is checked against `_jointly_shrunk`, and the smaller statistic is kept.
    """
    covariance = scores.spectra.covariance
    variances = np.diag(covariance)
    tabulated_skewness, tabulated_loss = _lost_variance()
    lost = np.interp(np.abs(skewness), tabulated_skewness, tabulated_loss)
    normal_z = np.where(scores.is_refined, normal_scores(scores.log_pvalues), scores.z)
    added_back = lost * ~scores.is_refined
    statistic = variances @ (normal_z**2 + added_back)

    correlations = np.triu(covariance / np.sqrt(np.outer(variances, variances)), 1)
    if np.abs(correlations).max() <= _LINKED:
        return statistic
    if mixture_log_tail(scores.spectra.of(0.0), statistic) > math.log(_JOINTLY_BELOW):
        return statistic
    shrunk = _jointly_shrunk(scores.z * np.sqrt(variances), test_sum)
    return min(statistic, shrunk @ shrunk)


def _jointly_shrunk(weighted_scores: np.ndarray, test_sum: SumTest) -> np.ndarray:
    """Test the scores of each sign as one sum, in which each counts by its size, and shrink them as its tail asks.

    The factor is the normal score with that sum's p-value, over its |z|, and at most 1.
    """
    shrunk = weighted_scores.copy()
    for has_sign in (weighted_scores > 0, weighted_scores < 0):
        if not has_sign.any():
            continue
        z, log_pvalue = test_sum(np.abs(weighted_scores) * has_sign)
        if abs(z) > 0:
            shrunk[has_sign] *= min(normal_scores(log_pvalue) / abs(z), 1)
    return shrunk


@cache
def _lost_variance() -> tuple[np.ndarray, np.ndarray]:
    """A grid of skewnesses, and the variance that a score loses at each when it is made normal beyond |z| = 2.

    The score is taken to be a standardised gamma variable. The loss is E[z^2; |z| > 2], less the same partial moment of
    a normal variable beyond the cutoff that has the same two-sided probability.
    """
    skewness = np.geomspace(*_TABULATED_SKEWS)
    shape = 4 / skewness**2
    # The gamma variable's mean and variance are both its shape.
    upper_edge = shape + 2 * np.sqrt(shape)
    lower_edge = np.maximum(2 * shape - upper_edge, 0)
    upper_chance, upper_squares = _gamma_tail(special.gammaincc, shape, upper_edge)
    lower_chance, lower_squares = _gamma_tail(special.gammainc, shape, lower_edge)

    # For a normal Z, E[Z^2; |Z| > c] is the upper tail at c^2 of a chi-squared variable on 3 degrees of freedom.
    cutoff = special.ndtri((upper_chance + lower_chance) / 2)
    normal_squares = special.gammaincc(1.5, cutoff**2 / 2)
    return skewness, np.maximum(upper_squares + lower_squares - normal_squares, 0)


def _gamma_tail(tail: np.ufunc, shape: np.ndarray, edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a gamma variable X, the probability of one tail, and E[(X - shape)^2 / shape] over that tail.

    `tail` is the regularised incomplete gamma function of that side. The moment of X^k over a tail is its whole moment
    times that function at shape + k.
    """
    chance = tail(shape, edge)
    of_first_moment = tail(shape + 1, edge)
    of_second_moment = tail(shape + 2, edge)
    squares = (shape + 1) * of_second_moment - 2 * shape * of_first_moment + shape * chance
    return chance, squares
