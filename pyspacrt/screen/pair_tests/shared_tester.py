"""Each target's cells against the cells that all targets share, with every gene and every target fitted once."""

import math

import numpy as np

from pyspacrt.kernels.pairs import pair_sums as kernels
from pyspacrt.kernels.pairs.pair_sums import FOLD_SUMS, NONZERO
from pyspacrt.procedures.response import EfficientScore
from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.pair_tests.fit_per_pair import AgainstControls
from pyspacrt.screen.pair_tests.fold_change import TreatedSums, fold_change, pair_rates, single_fold_change
from pyspacrt.screen.pair_tests.low_rank import LowRank
from pyspacrt.screen.pair_tests.rates import dispersion_of_cells
from pyspacrt.screen.pair_tests.routes import PairRoutes
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.shared_fits import FittedGenes, SharedFits
from pyspacrt.screen.pair_tests.table import PairTable

GENE_BYTES = 192
"""For each cell: the counts, means and residuals of 8 genes at once, or of 16 in single precision. That is enough to
share each pass over the design, and it is fixed so that no result depends on the memory."""
_FEW_CONTROL_COUNTS = 10
"""Expressing control cells for each slope and for the level. With fewer, a gene's fit on them is unsteady."""
_CONFIRM_BELOW = math.log(0.05)


class AgainstSharedCells:
    """Against control cells, the pairs for which a fit on those alone is not safe go to `by_pair`."""

    def __init__(
        self, shared: SharedFits, low_rank: LowRank | None, by_pair: AgainstControls | None, settings: TestSettings
    ) -> None:
        self._shared = shared
        self._low_rank = low_rank
        self._by_pair = by_pair
        self._settings = settings
        self._largest_target = np.diff(shared.entries.ends).max()

    def test(self, counts: GeneCounts, table: PairTable) -> None:
        shared, settings = self._shared, self._settings
        at_once = GENE_BYTES // 3 // np.dtype(shared.precision).itemsize
        space = np.empty((3, at_once, shared.cells.size), shared.precision)
        for first, y in shared.counts(counts, space[0]):
            genes = shared.fit_genes(y, settings.dispersion, settings.transform, space[1:, : len(y)])
            self._test_genes(genes, first, table)
        if self._by_pair:
            table.is_refitted |= table.is_unsteady & ~(table.outcomes.log_pvalue > _CONFIRM_BELOW)
            table.is_fitted_on_controls = ~table.is_refitted & (not shared.is_replacing)
            self._by_pair.test(counts, table, table.is_refitted)

    def _test_genes(self, genes: FittedGenes, first: int, table: PairTable) -> None:
        """Their first is the gene `first` of the table's block."""
        settings = self._settings
        start, stop = table.ends[first], table.ends[first + len(genes.fits)]
        sums = np.empty((stop - start, kernels.PAIR_SUMS))
        testable = []
        for place in range(len(genes.fits)):
            rows = table.rows_of(first + place)
            gene_sums = sums[rows[0] - start : rows[-1] + 1 - start]
            testable.append(self._sum_gene(genes, place, rows, table, gene_sums))
        rows = np.concatenate(testable)
        if settings.test == "score":
            self._by_scores(genes, testable, table)
        else:
            PairRoutes(self._shared, genes, first, table, rows, settings).test(self._low_rank)
        gene = table.pairs.gene[rows] - first
        treated = TreatedSums(*np.ascontiguousarray(sums[rows - start, :FOLD_SUMS].T))
        dispersions = np.array([fit.dispersion for fit in genes.fits])[gene]
        statistic = (table.outcomes.statistic if settings.transform == "none" else table.count_statistic)[rows]
        table.folds[:, rows] = fold_change(treated, statistic, dispersions, settings.safeguards)
        if settings.keeps_rates:
            n = self._shared.design.n
            spreads = np.array(list(map(dispersion_of_cells, genes.counts[:, :n], genes.means[:, :n])))
            table.rates[:, rows] = pair_rates(treated, statistic, dispersions, spreads[gene])
        if self._shared.is_replacing:
            table.is_refitted[rows] = treated.distorts_the_fit(dispersions, self._shared.design.n)
        elif not self._by_pair:
            needs_counts = treated.distorts_the_fit(dispersions, self._shared.design.n) | (settings.test == "score")
            for row, place in zip(rows[needs_counts].tolist(), gene[needs_counts].tolist(), strict=True):
                shared, target = self._shared, table.pairs.target[row]
                given = (
                    shared.indicator(target),
                    shared.chances(target),
                    genes.counts[place].astype(float),
                    genes.fits[place],
                )
                table.effects[:, row] = single_fold_change(shared.design, *given, settings)

    def _sum_gene(
        self, genes: FittedGenes, place: int, rows: np.ndarray, table: PairTable, sums: np.ndarray
    ) -> np.ndarray:
        """Fill one gene's `sums` over each target's cells, and the table's counts. Returns the rows to be tested."""
        shared, settings, n = self._shared, self._settings, self._shared.design.n
        y, mean, fit = genes.counts[place], genes.means[place], genes.fits[place]
        span = slice(rows[0], rows[-1] + 1)
        targets = table.pairs.target[span]
        transformed = genes.residuals[place, : 0 if settings.transform == "none" else None]
        work = np.empty((3, self._largest_target))
        kernels.pair_sums(y, mean, transformed, shared.entries, targets, work, sums)
        expressing = np.count_nonzero(y[:n] > 0)
        if settings.effect_size == "one_step":
            totals = np.empty(kernels.TOTALS)
            kernels.residuals_and_totals(y, mean, np.empty(n), totals)
            table.treated[span] = kernels.treated_totals(y, mean, shared.entries.ends, shared.entries.rows, targets)
            table.control[span] = totals - table.treated[span]
        table.treated[span, NONZERO] = sums[:, kernels.EXPRESSING]
        table.control[span, NONZERO] = (
            expressing - sums[:, kernels.EXPRESSING if shared.is_replacing else kernels.EXPRESSING_SHARED]
        )
        table.tested_sums[span] = sums[:, kernels.TESTED_SUM]
        table.count_statistic[span] = sums[:, kernels.RAW_SUM]
        table.leverage[span] = shared.leverages[targets]
        if not self._by_pair:
            return table.testable(rows, (shared.is_usable[targets] | (settings.test == "score")) & fit.converged)
        is_shared = shared.is_usable[targets] & genes.is_extrapolable[place]
        table.is_refitted[span] = ~is_shared
        rows = table.testable(rows[is_shared], np.True_)
        table.is_unsteady[rows] = expressing < _FEW_CONTROL_COUNTS * (1 + len(shared.design.columns))
        return rows

    def _by_scores(self, genes: FittedGenes, testable: list[np.ndarray], table: PairTable) -> None:
        for y, fit, rows in zip(genes.counts, genes.fits, testable, strict=True):
            score = EfficientScore(self._shared.design, y, fit)
            for row in rows.tolist():
                table.outcomes.put(
                    row, score.test(self._shared.indicator(table.pairs.target[row]), self._settings.tail)
                )
