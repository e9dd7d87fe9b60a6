"""Each target's cells against non-targeting cells, with every gene fitted once, on those cells."""

import math

import numpy as np

from pyspacrt.kernels import once as kernels
from pyspacrt.kernels.pair_sums import FOLD_SUMS, NONZERO
from pyspacrt.kernels.pairs import OUTCOME, one_pair
from pyspacrt.kernels.products import ALWAYS_DIRECT
from pyspacrt.models.families import Fit
from pyspacrt.models.glm import NO_OFFSET, fit_sorted_coefficients
from pyspacrt.procedures.predictor import resample_predictor, studentise_products
from pyspacrt.screen.checking import check_pair, record_outcomes
from pyspacrt.screen.controls import AgainstControls
from pyspacrt.screen.fold_change import TreatedSums, fold_change
from pyspacrt.screen.genes import GeneCounts
from pyspacrt.screen.products import GeneBatch
from pyspacrt.screen.settings import TestSettings
from pyspacrt.screen.shared_controls import SharedControls
from pyspacrt.screen.table import PairTable
from pyspacrt.tails import ladder

_TARGETS_A_TILE = 256
_FEW_CONTROL_COUNTS = 10
"""Expressing control cells for each slope and for the level. With fewer, a gene's fit on them is unsteady."""
_CONFIRM_BELOW = math.log(0.05)


class AgainstSharedControls:
    """Pairs for which a fit on the controls is not safe go to `by_pair`."""

    def __init__(self, controls: SharedControls, by_pair: AgainstControls, settings: TestSettings, spare: int) -> None:
        self.controls = controls
        self.by_pair = by_pair
        self.settings = settings
        n, entries = controls.design.n, controls.entries.cells.size
        self.genes_at_once = int(
            np.clip(spare // 2 // (10 * n + 4 * entries + 300 * controls.entries.ends.size), 1, 320)
        )
        self.targets_at_once = int(np.clip(spare // 4 // (8 * n + 130_000), 1, _TARGETS_A_TILE))
        # Counts are read with the controls first and then target by target, so that a target's lie together.
        listed = np.concatenate([controls.cells, controls.entries.cells])
        first = np.sort(np.unique(listed, return_index=True)[1])
        self.order = listed[first]
        """The cells that are read."""
        place = np.empty(listed.max() + 1, dtype=np.int64)
        place[self.order] = np.arange(self.order.size)
        self.entry_places = place[controls.entries.cells]
        self.groups = np.maximum(controls.entries.groups, 0)
        self.resampled = np.where(controls.entries.is_control, 0, controls.chances)
        """An entry's probability as a term of its own. One that is a control cell has its term among those."""

    def test(self, counts: GeneCounts, table: PairTable) -> None:
        genes = table.pairs.genes.size
        vectors = counts.of(self.order)
        for batch in np.array_split(np.arange(genes), -(-genes // self.genes_at_once)):
            tester = _BatchTester(self, table, batch)
            for place in range(batch.size):
                tester.take_gene(place, next(vectors))
            tester.test()
        table.is_refitted |= table.is_unsteady & ~(table.outcomes.log_pvalue > _CONFIRM_BELOW)
        self.by_pair.test(counts, table, table.is_refitted)


class _BatchTester:
    def __init__(self, shared: AgainstSharedControls, table: PairTable, genes: np.ndarray) -> None:
        self.shared = shared
        self.controls = shared.controls
        self.table = table
        self.genes = genes
        self.options, entries = shared.settings.tail, shared.controls.entries
        self.is_fast = self.options.uses_saddlepoint and not self.options.is_outward
        self.barndorff = self.options.tail == "barndorff_nielsen"
        self.batch = GeneBatch(genes.size, self.controls.design.n)
        self.residuals = np.empty((genes.size, entries.cells.size), dtype=np.float32)
        self.sums = np.empty((genes.size, entries.ends.size - 1, kernels.ENTRY_SUMS))
        self.dispersions = np.empty(genes.size)
        self._mean, self._counts = np.empty((2, entries.cells.size))
        self._testable: list[np.ndarray] = []

    def take_gene(self, place: int, y: np.ndarray) -> None:
        """Fit a gene on the controls, and sum its residuals over each target's cells. y is in the shared `order`."""
        shared = self.shared
        controls = self.controls
        table = self.table
        entries = self.controls.entries
        own = y[: controls.design.n]
        (fit,), (beta,) = fit_sorted_coefficients(
            controls.design, own[None], "negative_binomial", NO_OFFSET, shared.settings.dispersion
        )
        self.batch.put(place, own - fit.mean)
        kernels.predict(shared.groups, entries.columns, beta, self._mean)
        np.take(y, shared.entry_places, out=self._counts, mode="clip")
        sums = self.sums[place]
        kernels.summarise_entries(self._counts, self._mean, controls.chances, entries.ends, self.residuals[place], sums)
        self.dispersions[place] = fit.dispersion
        rows = table.rows_of(self.genes[place])
        expressing = np.count_nonzero(own)
        targets = table.pairs.target[rows]
        table.treated[rows, NONZERO] = sums[targets, kernels.EXPRESSING]
        table.control[rows, NONZERO] = expressing - self._expressing_controls(targets)
        is_refitted = controls.needs_pair_fits[targets] | (not fit.converged) | bool(beta[-1])
        table.is_refitted[rows] = is_refitted
        rows = table.testable(rows[~is_refitted], np.True_)
        table.is_unsteady[rows] = expressing < _FEW_CONTROL_COUNTS * (1 + len(entries.columns))
        self._testable.append(rows)

    def _expressing_controls(self, targets: np.ndarray) -> np.ndarray | int:
        """Among each target's own cells."""
        entries = self.controls.entries
        if not entries.is_control.any():
            return 0
        counted = np.flatnonzero(entries.is_control)
        return np.diff(np.searchsorted(counted[self._counts[counted] > 0], entries.ends))[targets]

    def test(self) -> None:
        """Test all the pairs of the genes taken, a tile of targets at a time."""
        table = self.table
        rows = np.concatenate(self._testable)
        rows = rows[np.argsort(table.pairs.target[rows], kind="stable")]
        targets, starts, sizes = np.unique(table.pairs.target[rows], return_index=True, return_counts=True)
        space = np.empty((min(targets.size, self.shared.targets_at_once), self.controls.design.n))
        for first in range(0, targets.size, max(len(space), 1)):
            tile = slice(first, first + len(space))
            own = rows[starts[first] : starts[first] + sizes[tile].sum()]
            self._test_tile(targets[tile], self.controls.probabilities(targets[tile], space), own)

    def _test_tile(self, targets: np.ndarray, p: np.ndarray, rows: np.ndarray) -> None:
        """p is these targets x the control cells, and `rows` are their pairs."""
        table, out = self.table, self.table.outcomes
        gene = table.pairs.gene[rows] - self.genes[0]
        target = table.pairs.target[rows]
        place = np.searchsorted(targets, target)
        pending = np.ones(rows.size, dtype=bool)
        if self.is_fast and self.controls.design.n >= ALWAYS_DIRECT:
            outcomes = self._by_products(targets, p)[place, gene]
            pending = record_outcomes(table, rows, outcomes, self.options)
            skew = np.maximum(out.error_scale[rows] / (1 + np.abs(out.z[rows])), outcomes["tilted_skew"])
            # The tilted sum's skew shows any term that is tilted far.
            is_smooth = ladder.is_smooth(skew, 0.0, outcomes["damping"])
            pending &= ~(is_smooth & (self.options.tail == "checked") & ~np.isnan(out.log_pvalue[rows]))
        for k in np.flatnonzero(pending).tolist():
            self._test_pair(rows[k], gene[k], target[k], p[place[k]])
        sums = TreatedSums(*self.sums[gene, target, :FOLD_SUMS].T)
        as_released = self.shared.settings.as_released
        table.folds[:, rows] = fold_change(sums, out.statistic[rows], self.dispersions[gene], as_released)

    def _by_products(self, targets: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Targets x genes, as OUTCOME records."""
        batch = self.batch
        products = batch.products(p, np.arange(targets.size), np.float32)
        out = np.zeros((targets.size, self.genes.size), OUTCOME)
        treated_sums = np.ascontiguousarray(self.sums[:, targets, kernels.RESIDUAL_SUM].T)
        for k, target in enumerate(targets.tolist()):
            span = self.controls.entries.of(target)
            chances = self.shared.resampled[span]
            entries = kernels.TargetEntries(self.residuals, span.start, chances, batch.units, treated_sums[k])
            kernels.finish_target(products[k], p[k], batch.large, batch.scaled, entries, self.barndorff, out[k])
        return batch.unscaled(out)

    def _test_pair(self, row: int, gene: int, target: int, p: np.ndarray) -> None:
        """From all of its terms."""
        table, entries = self.table, self.controls.entries
        span = entries.of(target)
        treated_sum = self.sums[gene, target, kernels.RESIDUAL_SUM]
        a = np.concatenate([self.batch.residuals(gene), self.residuals[gene, span]])
        chances = np.concatenate([p, self.shared.resampled[span]])
        if self.is_fast and np.isnan(table.outcomes.log_pvalue[row]):
            outcome = np.zeros(1, OUTCOME)
            rough = (a * a) @ chances
            one_pair(a, np.abs(a).max(), chances, treated_sum, rough, self.barndorff, np.empty((3, a.size)), outcome[0])
            if not record_outcomes(table, np.array([row]), outcome, self.options)[0]:
                return
        if self.is_fast and check_pair(table, row, a, chances, treated_sum, self.options):
            return
        x = np.zeros(a.size)
        is_control = entries.is_control[span]
        x[self.controls.design.n :] = ~is_control
        x[self.shared.entry_places[span][is_control]] = 1
        test = studentise_products if self.shared.settings.test == "gcm" else resample_predictor
        known = {"known": table.outcomes.log_pvalue[row]} if self.is_fast else {}
        table.outcomes.put(row, test(x, Fit("binomial", chances), a, table.options(row), **known))
