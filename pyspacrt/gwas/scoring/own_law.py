"""The ladder for tests that each have Bernoulli or binomial terms of their own, one for every person."""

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


class OwnSum(NamedTuple):
    """S = sum weights (observed - trials chances)."""

    weights: np.ndarray
    trials: int
    chances: np.ndarray
    observed: Callable[[], np.ndarray]

    @property
    def law(self) -> Binomial:
        return Binomial(self.trials, self.chances)


def climb_with_own_sums(
    rows: np.ndarray,
    moments: np.ndarray,
    sum_of: Callable[[int], OwnSum],
    ids: np.ndarray,
    settings: VariantSettings,
    table: VariantTable,
) -> None:
    """Fill these rows of the table. `moments` has their scores, variances and third absolute moments."""
    score, variance, third = moments
    out, z, skew = table.outcomes, score / np.sqrt(variance), third / variance**1.5
    out.statistic[rows], out.z[rows], table.variance[rows], table.skew[rows] = score, z, variance, skew

    def plain(k: int) -> Result:
        own = sum_of(k)
        law = own.law
        options = settings.tail.for_test(ids[rows[k]])
        return evaluate(
            WeightedSum(law, own.weights), score[k], options, lambda: own.weights * (own.observed() - law.mean)
        )

    def count_terms(k: int) -> merged_sums.CountSum:
        weights, trials, chances, _ = sum_of(k)
        variances = trials * chances * (1 - chances)
        return merged_sums.CountSum(weights, variances, chances, trials * variances)

    def merged(tests: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
        for run in np.array_split(tests, -(-tests.size // 16)):
            yield run, merged_sums.merged_count_block(map(count_terms, run.tolist()), z[run], 1.0)

    def of_everyone(tests: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
        for k in tests.tolist():
            own = sum_of(k)
            yield np.array([k]), SumBlock(own.law, own.weights)

    routes = [merged, of_everyone] if settings.tail.tail == "checked" else [of_everyone]
    out.put_climbed(rows, ladder.climb(ladder.Scan(z, skew, plain, routes), settings.tail, settings.normal_below))
