"""Each target's cells against non-targeting cells: the single test, on just those cells."""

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
from pyspacrt.screen.pair_tests.own_sums import OwnSums
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.table import PairTable
from pyspacrt.screen.pair_tests.transform import tested_residuals
from pyspacrt.screen.preparation.design_choice import load_columns


class GuideLoad(NamedTuple):
    total: np.ndarray
    """Each cell's number of guides."""
    of_targets: sparse.csc_array
    """Cells x targets: how many of them are the target's."""

    def with_replacements(self, covariates: Covariates) -> tuple[Covariates, sparse.csc_array, np.ndarray]:
        """The cells with their whole loads, and then each treated cell again with the load of the other targets.

        Returns their covariates, those rows x targets, and the cell that each of the further rows is a copy of.
        """
        n, base = covariates.n, int(self.of_targets.data.max(initial=0)) + 1
        copies, copy_of_entry = np.unique(
            self.of_targets.indices * np.int64(base) + self.of_targets.data.astype(int), return_inverse=True
        )
        originals, taken = np.divmod(copies, base)
        stacked = covariates.take(np.append(np.arange(n), originals))
        loads = load_columns(np.append(self.total, self.total[originals] - taken))
        entries = np.ones(self.of_targets.nnz, np.float32), n + copy_of_entry, self.of_targets.indptr
        targets = sparse.csc_array(entries, shape=(stacked.n, self.of_targets.shape[1]))
        return replace(stacked, numeric=[*stacked.numeric, *loads.items()]), targets, originals


@dataclass(frozen=True)
class Comparison:
    cells: np.ndarray
    design: Design
    x: np.ndarray
    fit: Fit

    @cached_property
    def leverage(self) -> float:
        treated = np.flatnonzero(self.x)
        return treated_leverage(self.design, treated, self.fit.mean[treated])


class AgainstControls:
    """The cells or the covariates differ from target to target, so each gene is fitted anew for each."""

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
        width = len(covariates.numeric) + sum(len(factor.levels) for factor in covariates.factors) + 4
        most_cells = controls.size + int(np.diff(targets.indptr).max())
        self._room = spare // (2 * 8 * width * most_cells)
        """For so many targets' comparisons."""
        self._kept: dict[int, Comparison] = {}

    def comparison(self, target: int) -> Comparison:
        if target in self._kept:
            return self._kept[target]
        treated = self._targets.indices[slice(*self._targets.indptr[target : target + 2])]
        cells = np.union1d(treated, self._controls)
        covariates = self._covariates.take(cells)
        if self._guide_load is not None:
            others = self._guide_load.total - self._guide_load.of_targets[:, [target]].toarray().ravel()
            covariates = replace(covariates, numeric=[*covariates.numeric, *load_columns(others[cells]).items()])
        design = build_design(covariates)
        cells = design.sort(cells)
        design = design.presorted()
        x = np.isin(cells, treated) * 1.0
        comparison = Comparison(cells, design, x, fit_glm(design, x, "binomial"))
        if len(self._kept) < self._room:
            self._kept[target] = comparison
        return comparison

    def test(self, counts: GeneCounts, table: PairTable, chosen: np.ndarray | None = None) -> None:
        """The pairs that are `chosen`, or all."""
        chosen = ~table.is_too_rare if chosen is None else chosen & ~table.is_too_rare
        sums = OwnSums(table, self._settings.tail)
        for gene, y in enumerate(counts.of() if chosen.any() else ()):
            rows = table.rows_of(gene)
            for row in rows[chosen[rows]].tolist():
                comparison = self.comparison(int(table.pairs.target[row]))
                self._test_pair(comparison, y[comparison.cells], table, row, sums)
        sums.climb()

    def _test_pair(self, comparison: Comparison, y: np.ndarray, table: PairTable, row: int, sums: OwnSums) -> None:
        x, test = comparison.x, self._settings.test
        if x.all():  # as when the target is that of all the controls
            table.treated[row, NONZERO] = np.count_nonzero(y)
            table.outcomes.skip(table.testable(np.array([row]), np.True_), "degenerate")
            return
        fit = fit_glm(comparison.design, y, "negative_binomial", None, self._settings.dispersion)
        for side, totals in ((x, table.treated), (1 - x, table.control)):
            residuals_and_totals(side * y, side * fit.mean, np.empty(y.size), totals[row])
        if not table.testable(np.array([row]), np.array([fit.converged and comparison.fit.converged])).size:
            return
        if test == "score":
            table.outcomes.put(row, EfficientScore(comparison.design, y, fit).test(x, table.options(row)))
        else:
            a = tested_residuals(comparison.design, y, fit.mean, self._settings.transform)
            if test == "gcm":
                table.outcomes.put(row, studentise_products(x, comparison.fit, a, table.options(row)))
            else:
                sums.add(row, x, comparison.fit, a)
        table.leverage[row] = comparison.leverage
        table.effects[:, row] = single_fold_change(comparison.design, x, comparison.fit.mean, y, fit, self._settings)
