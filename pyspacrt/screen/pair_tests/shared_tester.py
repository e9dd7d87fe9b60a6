"""The tests of a block's pairs, with every gene and every target fitted once.

A few genes at a time are fitted on the shared cells (`shared_fits`). One pass over each target's cells then gives a
pair's counts for QC, its observed sum, and the sums for its fold change. `routes` finds the p-values.

Against control cells, or with a guide load for each target, a shared fit only approximates a pair's own. The pairs for
which that is not safe are then fitted anew by `fit_per_pair`. See "Shared fits" in docs/screen_methods.md.
"""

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
"""A cell takes this many bytes for the counts, means and residuals of 8 genes at once, or of 16 in single precision.
That is enough to share each pass over the design, and it is fixed so that no result depends on the memory."""
_MATRICES = 3
"""The counts, the means and the residuals."""
_FEW_CONTROL_COUNTS = 10
"""A gene's fit on the controls is unstable with fewer expressing cells than this for each slope and the intercept."""
_CONFIRM_BELOW = math.log(0.05)
"""A pair with an unstable fit is fitted anew, unless its log p-value is over this."""


class AgainstSharedCells:
    """Tests each target's cells against the cells that all targets share.

    `low_rank` is the summary of those cells, if the run has one. `by_pair` takes the pairs for which a shared fit is
    not safe. It is None where every pair has the same cells and covariates, so that a shared fit is exact.
    """

    def __init__(
        self, shared: SharedFits, low_rank: LowRank | None, by_pair: AgainstControls | None, settings: TestSettings
    ) -> None:
        self._shared = shared
        self._low_rank = low_rank
        self._by_pair = by_pair
        self._settings = settings
        self._largest_target = np.diff(shared.entries.ends).max()
        """Its number of cells."""

    def test(self, counts: GeneCounts, table: PairTable) -> None:
        """Fill the `table` of a block whose genes have these `counts`.

        Every pair is first offered to the shared fits. Those that the table then marks as `is_refitted` go to
        `by_pair`, which overwrites their results.
        """
        shared = self._shared
        settings = self._settings
        genes_at_once = GENE_BYTES // _MATRICES // np.dtype(shared.precision).itemsize
        space = np.empty((_MATRICES, genes_at_once, shared.cells.size), shared.precision)
        for first, y in shared.counts(counts, space[0]):
            for_means_and_residuals = space[1:, : len(y)]
            genes = shared.fit_genes(y, settings.dispersion, settings.transform, for_means_and_residuals)
            self._test_genes(genes, first, table)

        if self._by_pair:
            is_clearly_null = table.outcomes.log_pvalue > _CONFIRM_BELOW
            table.is_refitted |= table.has_unstable_fit & ~is_clearly_null
            if not shared.is_replacing:
                table.is_fitted_on_controls = ~table.is_refitted
            self._by_pair.test(counts, table, table.is_refitted)

    def _test_genes(self, genes: FittedGenes, first: int, table: PairTable) -> None:
        """Test all the pairs of these genes. The first of them is the gene `first` of the table's block.

        The steps are the sums over each pair's treated cells, which decide whether it is tested; then the p-values; and
        then the fold changes, which need the tests' statistics.
        """
        n_genes = len(genes.fits)
        start = table.ends[first]
        stop = table.ends[first + n_genes]
        sums = np.empty((stop - start, kernels.PAIR_SUMS))
        testable_by_gene = []
        for place in range(n_genes):
            rows = table.rows_of(first + place)
            span = slice(rows[0], rows[-1] + 1)
            gene_sums = sums[span.start - start : span.stop - start]
            n_expressing = self._sum_gene(genes, place, span, table, gene_sums)
            testable_by_gene.append(self._testable(genes, place, rows, table, n_expressing))
        rows = np.concatenate(testable_by_gene)

        if self._settings.test == "score":
            self._score_tests(genes, testable_by_gene, table)
        else:
            routes = PairRoutes(self._shared, genes, first, table, rows, self._settings)
            routes.test(self._low_rank)

        fold_sums = np.ascontiguousarray(sums[rows - start, :FOLD_SUMS].T)
        places = table.pairs.gene[rows] - first
        self._estimate_effects(genes, places, rows, TreatedSums(*fold_sums), table)

    def _sum_gene(self, genes: FittedGenes, place: int, span: slice, table: PairTable, sums: np.ndarray) -> int:
        """Sum the gene `place` over each of its targets' cells, and return its number of expressing shared cells.

        Its pairs are this `span` of the table's rows. It fills `sums` (pairs x PAIR_SUMS), and the table's totals.
        """
        shared = self._shared
        entries = shared.entries
        n_shared = shared.design.n
        y = genes.counts[place]
        mean = genes.means[place]
        targets = table.pairs.target[span]

        transformed = genes.residuals[place]
        if self._settings.transform == "none":
            transformed = transformed[:0]  # The kernel then sums y - mean.
        work = np.empty((3, self._largest_target))
        kernels.pair_sums(y, mean, transformed, entries, targets, work, sums)

        if self._settings.effect_size == "one_step":
            totals = np.empty(kernels.TOTALS)
            kernels.residuals_and_totals(y, mean, np.empty(n_shared), totals)
            table.treated[span] = kernels.treated_totals(y, mean, entries.ends, entries.rows, targets)
            table.control[span] = totals - table.treated[span]

        # A pair's controls are the shared cells, less those that are treated or replaced.
        n_expressing = np.count_nonzero(y[:n_shared] > 0)
        not_controls = kernels.EXPRESSING if shared.is_replacing else kernels.EXPRESSING_SHARED
        table.treated[span, NONZERO] = sums[:, kernels.EXPRESSING]
        table.control[span, NONZERO] = n_expressing - sums[:, not_controls]
        table.tested_sums[span] = sums[:, kernels.TESTED_SUM]
        table.count_statistic[span] = sums[:, kernels.RAW_SUM]
        table.leverage[span] = shared.leverages[targets]
        return int(n_expressing)

    def _testable(
        self, genes: FittedGenes, place: int, rows: np.ndarray, table: PairTable, n_expressing: int
    ) -> np.ndarray:
        """Those of one gene's `rows` that are tested with the shared fits. The others are marked in the table.

        Without `by_pair`, a failed fit is the pair's status. With it, such a pair is marked to be refitted. The gene's
        `n_expressing` shared cells say whether its fit is unstable, so that a small p-value must be confirmed.
        """
        shared = self._shared
        is_target_usable = shared.is_usable[table.pairs.target[rows]]
        if not self._by_pair:
            if self._settings.test == "score":  # It does not use the target's fit.
                is_target_usable = np.ones(rows.size, bool)
            return table.testable(rows, is_target_usable & genes.fits[place].converged)

        can_share = is_target_usable & genes.is_extrapolable[place]
        table.is_refitted[rows] = ~can_share
        rows = table.testable(rows[can_share], np.True_)
        n_coefficients = 1 + len(shared.design.columns)
        table.has_unstable_fit[rows] = n_expressing < _FEW_CONTROL_COUNTS * n_coefficients
        return rows

    def _score_tests(self, genes: FittedGenes, testable_by_gene: list[np.ndarray], table: PairTable) -> None:
        """The negative-binomial score test of each pair. A gene's pairs share its efficient score."""
        for y, fit, rows in zip(genes.counts, genes.fits, testable_by_gene, strict=True):
            score = EfficientScore(self._shared.design, y, fit)
            for row in rows.tolist():
                x = self._shared.indicator(table.pairs.target[row])
                table.outcomes.put(row, score.test(x, self._settings.tail))

    def _estimate_effects(
        self, genes: FittedGenes, places: np.ndarray, rows: np.ndarray, sums: TreatedSums, table: PairTable
    ) -> None:
        """Store the fold changes of the tested `rows`, and their rates. `places` has each one's gene among `genes`.

        `sums` has an entry for each of the rows. With S, they give the fold changes in closed form. The few pairs for
        which that is not enough are estimated again, or marked to be refitted.
        """
        settings = self._settings
        n_shared = self._shared.design.n
        gene_dispersions = np.array([fit.dispersion for fit in genes.fits])
        dispersions = gene_dispersions[places]
        # A fold change is of the raw counts, whatever was tested.
        statistic = table.outcomes.statistic[rows] if settings.transform == "none" else table.count_statistic[rows]
        table.folds[:, rows] = fold_change(sums, statistic, dispersions, settings.safeguards)

        if settings.keeps_rates:
            of_shared_cells = zip(genes.counts[:, :n_shared], genes.means[:, :n_shared], strict=True)
            by_moments = np.array([dispersion_of_cells(y, mean) for y, mean in of_shared_cells])
            table.rates[:, rows] = pair_rates(sums, statistic, dispersions, by_moments[places])

        # A strong effect distorts a null fit that includes the treated cells. A fit on the controls alone does not.
        if self._shared.is_replacing:
            table.is_refitted[rows] = sums.distorts_the_fit(dispersions, n_shared)
        elif not self._by_pair:
            needs_all_cells = sums.distorts_the_fit(dispersions, n_shared)
            if settings.test == "score":  # Its statistic is not the S that the closed form takes.
                needs_all_cells[:] = True
            self._reestimate_effects(genes, places[needs_all_cells], rows[needs_all_cells], table)

    def _reestimate_effects(self, genes: FittedGenes, places: np.ndarray, rows: np.ndarray, table: PairTable) -> None:
        """Estimate these pairs' effects one at a time, from all their cells, so that the gene can be refitted."""
        shared = self._shared
        for row, place in zip(rows.tolist(), places.tolist(), strict=True):
            target = table.pairs.target[row]
            table.effects[:, row] = single_fold_change(
                shared.design,
                x=shared.indicator(target),
                chances=shared.chances(target),
                y=genes.counts[place].astype(float),
                fit=genes.fits[place],
                settings=self._settings,
            )
