"""The test of a pair as it was published (Niu et al.), with both null models fitted on just that pair's cells.

Those are the target's cells and the control cells. A target's logistic fit serves all its genes, but each gene is
fitted anew for each target. That is needed where the cells differ among targets, as against non-targeting cells, or
where the covariates do, as with the load of the other targets' guides. See "The test of a pair" in
docs/screen_methods.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.kernels.pairs.pair_sums import NONZERO, residuals_and_totals
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import Design, build_design
from pyspacrt.models.families import Fit
from pyspacrt.models.glm import fit_glm
from pyspacrt.procedures.predictor import studentise_products
from pyspacrt.procedures.response import EfficientScore
from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.pair_tests.fold_change import single_fold_change
from pyspacrt.screen.pair_tests.leverage import treated_leverage
from pyspacrt.screen.pair_tests.separate_sums import SeparateSums
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.table import PairTable
from pyspacrt.screen.pair_tests.transform import tested_residuals
from pyspacrt.screen.preparation.design_choice import load_columns

_BYTES_A_VALUE = 16
"""A kept comparison is allowed this much for each cell and column."""
_FURTHER_COLUMNS = 4
"""Its columns are counted as those of the covariates, and this many more."""


class GuideLoad(NamedTuple):
    """The cells' numbers of guides, for tests that adjust for those of the other targets."""

    total: np.ndarray
    """Each cell's number of guides."""
    of_targets: sparse.csc_array
    """Cells x targets: how many of them are the target's."""

    def of_other_targets(self, target: int) -> np.ndarray:
        """Each cell's number of guides that are not this target's."""
        of_target = self.of_targets[:, [target]].toarray().ravel()
        return self.total - of_target

    def with_replacements(self, covariates: Covariates) -> tuple[Covariates, sparse.csc_array, np.ndarray]:
        """The cells with their whole loads, and then copies of the treated cells with the load of the other targets.

        Returns the covariates of all those rows, with the load; the rows x targets, in which only copies are treated;
        and the cell that each copy is of.
        """
        n_cells = covariates.n
        entries = self.of_targets
        # Targets with equally many guides in a cell leave it the same load, and share a copy. So a copy is a distinct
        # (cell, number of guides), which is coded as one integer.
        base = int(entries.data.max(initial=0)) + 1
        codes = entries.indices * np.int64(base) + entries.data.astype(int)
        distinct_codes, copy_of_entry = np.unique(codes, return_inverse=True)
        originals, targets_guides = np.divmod(distinct_codes, base)

        # The copies follow the cells, and each entry of a target points to its copy.
        stacked = covariates.take(np.append(np.arange(n_cells), originals))
        loads = np.append(self.total, self.total[originals] - targets_guides)
        ones = np.ones(entries.nnz, np.float32)
        rows = n_cells + copy_of_entry
        targets = sparse.csc_array((ones, rows, entries.indptr), shape=(stacked.n, entries.shape[1]))
        return _with_load(stacked, loads), targets, originals


def _with_load(covariates: Covariates, load: np.ndarray) -> Covariates:
    """The covariates, and the columns that stand for each cell's guide `load`."""
    columns = load_columns(load)
    return replace(covariates, numeric=[*covariates.numeric, *columns.items()])


@dataclass(frozen=True)
class Comparison:
    """What all the pairs of one target share."""

    cells: np.ndarray
    """The treated and the control cells, in the design's order."""
    design: Design
    x: np.ndarray
    """For each of those cells, 1 if it is treated and 0 if not."""
    fit: Fit
    """The logistic regression of x on the design."""

    @cached_property
    def leverage(self) -> float:
        """The share of the resampling variance that a gene's fit on these cells takes."""
        treated = np.flatnonzero(self.x)
        return treated_leverage(self.design, treated, self.fit.mean[treated])


class AgainstControls:
    """Tests each target's cells against the `controls`, and fits the gene anew for each pair.

    `targets` is cells x targets. The targets' comparisons are kept for later genes, as far as `spare` bytes allow.
    """

    def __init__(
        self,
        covariates: Covariates,
        targets: sparse.csc_array,
        controls: np.ndarray,
        guide_load: GuideLoad | None,
        settings: TestSettings,
        spare: int,
    ) -> None:
        self._covariates = covariates
        self._targets = targets
        self._controls = controls
        self._guide_load = guide_load
        self._settings = settings

        n_levels = sum(len(factor.levels) for factor in covariates.factors)
        width = len(covariates.numeric) + n_levels + _FURTHER_COLUMNS
        most_cells = controls.size + int(np.diff(targets.indptr).max())
        self._most_kept = spare // (_BYTES_A_VALUE * width * most_cells)
        self._kept: dict[int, Comparison] = {}
        """By target."""

    def comparison(self, target: int) -> Comparison:
        """A target's cells and controls, with their design and their probabilities of treatment.

        The design is built from those cells alone, so a batch or a covariate that they lack drops out of it.
        """
        if target in self._kept:
            return self._kept[target]
        first, last = self._targets.indptr[target : target + 2]
        treated = self._targets.indices[first:last]
        cells = np.union1d(treated, self._controls)
        covariates = self._covariates.take(cells)
        if self._guide_load is not None:
            load = self._guide_load.of_other_targets(target)
            covariates = _with_load(covariates, load[cells])

        # The cells are put in the design's order here, so that no gene's counts need sorting.
        design = build_design(covariates)
        cells = design.sort(cells)
        design = design.presorted()
        x = np.isin(cells, treated).astype(float)
        comparison = Comparison(cells, design, x, fit_glm(design, x, "binomial"))
        if len(self._kept) < self._most_kept:
            self._kept[target] = comparison
        return comparison

    def test(self, counts: GeneCounts, table: PairTable, chosen: np.ndarray | None = None) -> None:
        """Fill the `table` of a block whose genes have these `counts`: the rows that `chosen` marks, or all.

        Pairs that the table marks as too rare are left out. Genes are the outer loop, so that each one's counts are
        unpacked once.
        """
        is_tested = ~table.is_too_rare
        if chosen is not None:
            is_tested &= chosen
        if not is_tested.any():
            return
        sums = SeparateSums(table, self._settings.tail)
        for gene, y in enumerate(counts.of()):
            rows = table.rows_of(gene)
            for row in rows[is_tested[rows]].tolist():
                comparison = self.comparison(int(table.pairs.target[row]))
                self._test_pair(comparison, y[comparison.cells], table, row, sums)
        sums.climb()

    def _test_pair(self, comparison: Comparison, y: np.ndarray, table: PairTable, row: int, sums: SeparateSums) -> None:
        """Fit the gene's counts `y` in the comparison's cells, and fill the table's `row` if the pair passes QC.

        The score test and the generalised covariance measure (GCM) get their p-values here. spaCRT and the dCRT are
        queued in `sums`. The gene's fit is a null fit, without the treatment, on the treated and the control cells
        together.
        """
        settings = self._settings
        design = comparison.design
        x = comparison.x
        this_row = np.array([row])
        if x.all():  # There is no control cell, as when the target is that of all the controls.
            table.treated[row, NONZERO] = np.count_nonzero(y)
            table.outcomes.skip(table.testable(this_row, np.True_), "degenerate")
            return

        fit = fit_glm(design, y, "negative_binomial", None, settings.dispersion)
        # Pair QC needs each side's expressing cells, and the one-step fold change needs its other totals.
        _fill_totals(x, y, fit.mean, table.treated[row])
        _fill_totals(1 - x, y, fit.mean, table.control[row])
        has_converged = np.array([fit.converged and comparison.fit.converged])
        if not table.testable(this_row, has_converged).size:
            return

        if settings.test == "score":
            result = EfficientScore(design, y, fit).test(x, table.options(row))
            table.outcomes.put(row, result)
        elif settings.test == "gcm":
            a = tested_residuals(design, y, fit.mean, settings.transform)
            result = studentise_products(x, comparison.fit, a, table.options(row))
            table.outcomes.put(row, result)
        else:  # The resampling tests get their p-values later, many at once.
            a = tested_residuals(design, y, fit.mean, settings.transform)
            sums.add(row, x, comparison.fit, a)
        table.leverage[row] = comparison.leverage
        table.effects[:, row] = single_fold_change(design, x, comparison.fit.mean, y, fit, settings)


def _fill_totals(indicator: np.ndarray, y: np.ndarray, mean: np.ndarray, totals: np.ndarray) -> None:
    """Fill `totals` with the TOTALS of `kernels.pairs.pair_sums`, over the cells whose `indicator` is 1."""
    unused_residuals = np.empty(y.size)
    residuals_and_totals(indicator * y, indicator * mean, unused_residuals, totals)
