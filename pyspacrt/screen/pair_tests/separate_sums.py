"""The p-values of pairs that each have separate cells and fits, as a scan of the ladder (`tails.ladder`).

With v = p (1 - p), a pair's S = sum a (x - p) has the null variance sum a^2 v, and its Lyapunov ratio is taken as
sum |a|^3 v / sd^3. No terms are shared between such pairs, so nothing is summarised. Their sums are gathered into
blocks, since the compiled tails work on many at once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyspacrt.models.families import Fit
from pyspacrt.procedures.predictor import resample_predictor
from pyspacrt.screen.pair_tests.table import PairTable
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.sum_block import TERMS_AT_ONCE, SumBlock
from pyspacrt.tails.laws.standard import Bernoulli
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import STATUSES, Result


class _Sum(NamedTuple):
    """One pair's S = sum a (x - p), with p the `fit`'s means."""

    row: int
    """In the table."""
    x: np.ndarray
    fit: Fit
    a: np.ndarray
    skew: float
    """Its Lyapunov ratio."""


class SeparateSums:
    """A queue of pairs that wait for their p-values, which go to the `table`. `climb` must follow the last `add`."""

    def __init__(self, table: PairTable, options: TailOptions) -> None:
        self._table = table
        self._options = options
        self._waiting: list[_Sum] = []
        self._n_terms = 0
        """Of the waiting sums together."""

    def add(self, row: int, x: np.ndarray, fit: Fit, residuals: np.ndarray) -> None:
        """Store a pair's statistic and z, and queue it for its p-value.

        `x` and the gene's `residuals` have a value for each of the pair's cells, and `fit` is the logistic fit of x.
        """
        out = self._table.outcomes
        chances = fit.mean
        term_variances = residuals * residuals * (chances - chances * chances)
        variance = term_variances.sum()
        if not variance > 0:
            out.skip(row, "degenerate")
            return

        sd = np.sqrt(variance)
        skew = (term_variances / variance) @ np.abs(residuals) / sd
        out.status[row] = STATUSES.index("ok")  # It may have had another with the shared fits.
        out.statistic[row] = (x - chances) @ residuals
        out.z[row] = out.statistic[row] / sd
        out.error_scale[row] = skew * (1 + abs(out.z[row]))

        self._waiting.append(_Sum(row, x, fit, residuals, skew))
        self._n_terms += residuals.size
        if self._n_terms >= TERMS_AT_ONCE:
            self.climb()

    def climb(self) -> None:
        """Find and store the waiting pairs' p-values, and empty the queue. The ladder's tests are positions in it.

        There is one fast route, with every term of each sum. A saddlepoint costs it little, so no test keeps the normal
        tail for its small |z|. What the route declines goes to the plain engine.
        """
        sums = self._waiting
        self._waiting = []
        self._n_terms = 0

        def from_all_terms(tests: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
            yield tests, _as_block([sums[test] for test in tests])

        def plain(test: int) -> Result:
            pair = sums[test]
            return resample_predictor(pair.x, pair.fit, pair.a, self._table.options(pair.row))

        out = self._table.outcomes
        rows = np.array([pair.row for pair in sums], dtype=int)
        skew = np.array([pair.skew for pair in sums])
        settles_failures = self._options.fallback == "exact"
        scan = ladder.Scan(out.z[rows], skew, plain, [from_all_terms], settles_failures=settles_failures)
        climbed = ladder.climb(scan, self._options, normal_below=0)
        out.put_climbed(rows, climbed)
        out.mark_failed_formulas(rows, climbed)


def _as_block(sums: list[_Sum]) -> SumBlock:
    """These sums' terms, end to end."""
    chances = np.concatenate([pair.fit.mean for pair in sums])
    weights = np.concatenate([pair.a for pair in sums])
    sizes = [pair.a.size for pair in sums]
    ends = np.cumsum([0, *sizes])
    return SumBlock(Bernoulli(chances), weights, ends)
