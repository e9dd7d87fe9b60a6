"""P-values for tests in which each variant has its own Bernoulli or binomial null distribution for every sample.

    S = sum a_i (W_i - m p_i),    W_i ~ Binomial(m, p_i).

In SPAmix (`admixture`) W is the genotype, with m = 2. In SPAGE (`interaction`) it is the outcome, with m = 1. The p_i
depend on the variant, so a sum's terms are built only if the ladder asks for them.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyspacrt.gwas.scoring.batch import VariantSettings, VariantTable
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate import merged_sums
from pyspacrt.tails.approximate.sum_block import SumBlock
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.laws.standard import Binomial
from pyspacrt.tails.result import Result

_SUMS_AT_ONCE = 16
"""The most in one block of merged sums."""
_REACH = 1.0
"""The range of one trial, which is the unit in which a count's tilt is measured."""


class BinomialSum(NamedTuple):
    """One variant's terms. The arrays have an entry for each sample."""

    weights: np.ndarray
    """a"""
    trials: int
    """m"""
    probabilities: np.ndarray
    """p"""
    observed: Callable[[], np.ndarray]
    """Returns the observed W, which few tests need."""

    @property
    def law(self) -> Binomial:
        return Binomial(self.trials, self.probabilities)

    def as_counts(self) -> merged_sums.CountSum:
        """The form in which small terms are merged. As |W - E W| <= m, m Var W bounds its third absolute moment."""
        p = self.probabilities
        variances = self.trials * p * (1 - p)
        return merged_sums.CountSum(self.weights, variances, p, self.trials * variances)


class Moments(NamedTuple):
    """What is known of some tests before their terms are built. Each array has an entry for each test."""

    score: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    """A bound on the sum of the terms' third absolute moments."""

    def take(self, chosen: np.ndarray) -> "Moments":
        return Moments(self.score[chosen], self.variance[chosen], self.third[chosen])


def put_p_values(
    rows: np.ndarray,
    moments: Moments,
    sum_of: Callable[[int], BinomialSum],
    ids: np.ndarray,
    settings: VariantSettings,
    table: VariantTable,
) -> None:
    """Write the scores and p-values of these rows of the table.

    Test k is that of rows[k], and sum_of(k) builds its terms. `ids` has the names of all the table's variants.
    """
    out = table.outcomes
    z = moments.score / np.sqrt(moments.variance)
    skew = moments.third / moments.variance**1.5
    out.statistic[rows] = moments.score
    out.z[rows] = z
    table.variance[rows] = moments.variance
    table.skew[rows] = skew

    def plain(k: int) -> Result:
        """Test k by the plain engine, if both routes decline it."""
        terms = sum_of(k)
        law = terms.law

        def observed_terms() -> np.ndarray:
            return terms.weights * (terms.observed() - law.mean)

        options = settings.tail.for_test(ids[rows[k]])
        return evaluate(WeightedSum(law, terms.weights), moments.score[k], options, observed_terms)

    def merged(tests: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
        """The route with the small terms merged. Only one sum is held in full at a time."""
        for run in np.array_split(tests, math.ceil(tests.size / _SUMS_AT_ONCE)):
            sums = (sum_of(k).as_counts() for k in run.tolist())
            yield run, merged_sums.merged_count_block(sums, z[run], _REACH)

    def in_full(tests: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
        """The route on which each sample is a term."""
        for k in tests.tolist():
            terms = sum_of(k)
            yield np.array([k]), SumBlock(terms.law, terms.weights)

    # Only the default tail allows the error that merging can cost.
    routes = [merged, in_full] if settings.tail.tail == "checked" else [in_full]
    scan = ladder.Scan(z, skew, plain, routes)
    out.put_climbed(rows, ladder.climb(scan, settings.tail, settings.normal_below))
