"""Pairs that each have their own cells and fits, as a scan of the ladder. Their sums are gathered into blocks."""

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
    """S = sum a (x - p), with p the `fit`'s means."""

    row: int
    x: np.ndarray
    fit: Fit
    a: np.ndarray
    skew: float


class OwnSums:
    """Fills the `table`'s outcomes. `climb` must follow the last `add`."""

    def __init__(self, table: PairTable, options: TailOptions) -> None:
        self._table, self._options = table, options
        self._waiting: list[_Sum] = []
        self._terms = 0

    def add(self, row: int, x: np.ndarray, fit: Fit, residuals: np.ndarray) -> None:
        out, chances = self._table.outcomes, fit.mean
        squares = residuals * residuals * (chances - chances * chances)
        variance = squares.sum()
        if not variance > 0:
            out.skip(row, "degenerate")
            return
        out.status[row] = STATUSES.index("ok")  # It may have had another with the shared fits.
        out.statistic[row] = (x - chances) @ residuals
        out.z[row] = out.statistic[row] / np.sqrt(variance)
        skew = (squares / variance) @ np.abs(residuals) / np.sqrt(variance)
        out.error_scale[row] = skew * (1 + abs(out.z[row]))
        self._waiting.append(_Sum(row, x, fit, residuals, skew))
        self._terms += residuals.size
        if self._terms >= TERMS_AT_ONCE:
            self.climb()

    def climb(self) -> None:
        out, sums = self._table.outcomes, self._waiting
        self._waiting, self._terms = [], 0
        rows = np.array([own.row for own in sums], dtype=int)

        def from_all_terms(tests: np.ndarray) -> Iterator[tuple[np.ndarray, SumBlock]]:
            chosen = [sums[test] for test in tests]
            law = Bernoulli(np.concatenate([own.fit.mean for own in chosen]))
            ends = np.cumsum([0, *(own.a.size for own in chosen)])
            yield tests, SumBlock(law, np.concatenate([own.a for own in chosen]), ends)

        def plain(test: int) -> Result:
            own = sums[test]
            return resample_predictor(own.x, own.fit, own.a, self._table.options(own.row))

        z = out.z[rows]
        skew = np.array([own.skew for own in sums])
        scan = ladder.Scan(z, skew, plain, [from_all_terms], settles_failures=self._options.fallback == "exact")
        climbed = ladder.climb(scan, self._options, normal_below=0)
        out.put_climbed(rows, climbed)
        out.mark_failed_formulas(rows, climbed)
