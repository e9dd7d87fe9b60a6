"""Each target's cells against all the other cells, with every gene and target fitted once."""

import threading
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyspacrt.kernels import pair_sums
from pyspacrt.kernels import pairs as kernels
from pyspacrt.kernels.cgf import largest_magnitude
from pyspacrt.kernels.glm import fitted_means
from pyspacrt.models.design import Design
from pyspacrt.models.families import Fit
from pyspacrt.models.glm import NO_OFFSET, fit_coefficients, fit_sorted
from pyspacrt.procedures.predictor import resample_predictor, studentise_products
from pyspacrt.procedures.response import EfficientScore
from pyspacrt.scan.execute import run_blocks, with_progress
from pyspacrt.scan.job import Resources
from pyspacrt.screen.allowances import treated_leverage
from pyspacrt.screen.checking import check_pair, record_outcomes
from pyspacrt.screen.fold_change import TreatedSums, fold_change, single_fold_change
from pyspacrt.screen.genes import GeneCounts
from pyspacrt.screen.products import GeneBatch
from pyspacrt.screen.settings import TestSettings
from pyspacrt.screen.table import PairTable
from pyspacrt.screen.transform import tested_residuals
from pyspacrt.tails import ladder

_LEAST_FOR_PRODUCTS = 8
_FITS_AT_ONCE = 8
_cache_lock = threading.Lock()
_row_locks = [threading.Lock() for _ in range(61)]


class AgainstComplement:
    """`design` and the rows of `targets` (CSC) are both in the kernels' sorted order."""

    def __init__(
        self,
        design: Design,
        targets: sparse.csc_array,
        used: np.ndarray,
        settings: TestSettings,
        resources: Resources,
        spare: int,
    ) -> None:
        self.design = design
        self.settings = settings
        self._used = used
        self.ends = targets.indptr.astype(np.int64)
        self.cells = targets.indices.astype(np.int32)
        vectors = spare // (8 * design.n)
        self._keeps_probabilities = used.size <= vectors // 3
        self._tile = int(np.clip(vectors // (3 * resources.threads), 1, 128))
        self._fits_at_once = int(np.clip(self._tile // 4, 1, _FITS_AT_ONCE))
        self.coefficients = np.zeros((targets.shape[1], design.rank + 1))
        self.converged = np.ones(targets.shape[1], dtype=bool)
        self.chances = np.zeros(self.cells.size)
        """Each of `cells`' fitted probability of having its target."""
        self.leverages = np.zeros(targets.shape[1])
        groups = list(enumerate(np.array_split(used, -(-used.size // self._fits_at_once))))
        finished = run_blocks(AgainstComplement._fit_targets, self, groups, resources.threads)
        for number, (beta, failed) in with_progress(finished, len(groups), "Fitting targets", resources.progress):
            self.coefficients[groups[number][1]], self.converged[groups[number][1]] = beta, ~failed

    def _fit_targets(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their coefficients, and which fits failed. It also fills in their cells' `chances`."""
        indicators = np.zeros((targets.size, self.design.n))
        for target, row in zip(targets, indicators, strict=True):
            self.indicator(target, row)
        beta, failed = fit_coefficients(self.design, indicators, True)
        groups = self.design.bounds.size - 1
        for target, own in zip(targets, beta, strict=True):
            span = slice(*self.ends[target : target + 2])
            intercepts = own[np.searchsorted(self.design.bounds, self.cells[span], "right") - 1]
            predictor = intercepts + own[groups:-1] @ self.design.columns[:, self.cells[span]]
            self.chances[span] = (1 + np.tanh(predictor / 2)) / 2
            self.leverages[target] = treated_leverage(self.design, self.cells[span], self.chances[span])
        return beta, failed

    def fit_genes(self, vectors: Iterator[np.ndarray], count: int) -> Iterator[tuple[np.ndarray, Fit]]:
        """The next `count` genes with their fits. Each is valid until the one after is asked for."""
        space = np.empty((2, min(count, self._fits_at_once), self.design.n))
        for start in range(0, count, space.shape[1]):
            counts, means = space[:, : count - start]
            for row in counts:
                row[:] = next(vectors)
            yield from zip(
                counts,
                fit_sorted(self.design, counts, "negative_binomial", NO_OFFSET, self.settings.dispersion, means),
                strict=True,
            )

    def indicator(self, target: int, zeros: np.ndarray | None = None) -> np.ndarray:
        x = np.zeros(self.design.n) if zeros is None else zeros
        x[self.cells[self.ends[target] : self.ends[target + 1]]] = 1
        return x

    @cached_property
    def _kept(self) -> tuple[np.ndarray, np.ndarray]:
        return np.empty((self._used.size, self.design.n)), np.zeros(self._used.size, dtype=bool)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_kept"}

    def probabilities(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A matrix of fitted probabilities, and these targets' rows in it. They are kept if memory allows."""
        if self._keeps_probabilities:
            with _cache_lock:
                matrix, ready = self._kept
            rows = np.searchsorted(self._used, targets)
        else:
            matrix = np.empty((targets.size, self.design.n))
            ready = np.zeros(targets.size, bool)
            rows = np.arange(targets.size)
        for target, row in zip(targets.tolist(), rows.tolist(), strict=True):
            if not ready[row]:
                # A row is worked in place, so two threads must not fill the same one.
                with _row_locks[row % len(_row_locks)]:
                    if not ready[row]:
                        fitted_means(
                            self.design.arrays, True, NO_OFFSET, self.coefficients[target, None], matrix[row, None]
                        )
                        ready[row] = True
        return matrix, rows

    def test(self, counts: GeneCounts, table: PairTable) -> None:
        genes = table.pairs.genes.size
        vectors = counts.of()
        for batch in np.array_split(np.arange(genes), -(-genes // self._tile)):
            _BatchTester(self, table, batch).run(vectors)


class _BatchTester:
    """As many genes as memory holds at once."""

    def __init__(self, shared: AgainstComplement, table: PairTable, genes: np.ndarray) -> None:
        self.shared = shared
        self.table = table
        self.genes = genes
        self.options = shared.settings.tail
        self.is_fast = self.options.uses_saddlepoint and not self.options.is_outward
        self.barndorff = self.options.tail == "barndorff_nielsen"
        targets, counts = np.unique(
            table.pairs.target[table.ends[genes[0]] : table.ends[genes[-1] + 1]], return_counts=True
        )
        common = targets[2 * counts >= genes.size]
        enough = self.is_fast and min(genes.size, common.size) >= _LEAST_FOR_PRODUCTS
        self.common = common if enough else common[:0]
        self.batch = GeneBatch(genes.size if enough else 0, shared.design.n)
        self.work = np.empty((3, shared.design.n))

    def run(self, vectors: Iterator[np.ndarray]) -> None:
        """Fit each gene, and test its pairs by the fastest route that holds.

        Targets that most of these genes share wait for the matrix products. The others go one by one, and whatever a
        fast path declines or doubts goes to the plain engine.
        """
        table = self.table
        shared = self.shared
        a = np.empty(self.shared.design.n)
        totals = np.empty(pair_sums.TOTALS)
        postponed = []
        sums = np.empty((len(TreatedSums._fields), table.pairs.row.size))
        dispersions = np.empty(table.pairs.row.size)
        for place, (y, fit) in enumerate(shared.fit_genes(vectors, self.genes.size)):
            rows = table.rows_of(self.genes[place])
            targets = table.pairs.target[rows]
            pair_sums.residuals_and_totals(y, fit.mean, a, totals)
            table.treated[rows] = pair_sums.treated_totals(y, fit.mean, shared.ends, shared.cells, targets)
            table.control[rows] = totals - table.treated[rows]
            sums[:, rows] = pair_sums.fold_sums(y, fit.mean, shared.ends, shared.cells, shared.chances, targets)
            dispersions[rows] = fit.dispersion
            table.leverage[rows] = shared.leverages[targets]
            table.tested_sums[rows] = table.treated[rows, pair_sums.COUNT] - table.treated[rows, pair_sums.MEAN]
            if is_transformed := shared.settings.transform != "none":
                a[:] = tested_residuals(shared.design, y, fit.mean, shared.settings.transform)
                totals_of_a = pair_sums.treated_totals(a, a, shared.ends, shared.cells, targets)
                table.tested_sums[rows] = totals_of_a[:, pair_sums.COUNT]
            is_score = shared.settings.test == "score"
            rows = table.testable(rows, (shared.converged[targets] | is_score) & fit.converged)
            self._refit_strong_effects(y, fit, rows, TreatedSums(*sums[:, rows]), is_score or is_transformed)
            if is_score:
                score = EfficientScore(shared.design, y, fit)
                for row in rows:
                    table.outcomes.put(row, score.test(shared.indicator(table.pairs.target[row]), self.options))
                continue
            if self.common.size:
                later = np.isin(table.pairs.target[rows], self.common)
                self.batch.put(place, a)
                postponed.append(rows[later])
                rows = rows[~later]
            self._by_engine(a, self._one_by_one(a, rows) if self.is_fast else rows)
        if postponed:
            self._by_products(np.concatenate(postponed))
        rows = np.arange(table.ends[self.genes[0]], table.ends[self.genes[-1] + 1])
        rows = rows[np.isnan(table.folds[0, rows])]
        table.folds[:, rows] = fold_change(
            TreatedSums(*sums[:, rows]), table.outcomes.statistic[rows], dispersions[rows], shared.settings.as_released
        )

    def _refit_strong_effects(self, y: np.ndarray, fit: Fit, rows: np.ndarray, sums: TreatedSums, every: bool) -> None:
        """Fold changes that cannot wait for the test's statistic, since they need the gene's counts."""
        table, shared = self.table, self.shared
        for row in rows[every | sums.distorts_the_fit(fit.dispersion, y.size)].tolist():
            x, chances = self._target(row)
            table.folds[:, row] = single_fold_change(shared.design, x, chances, y, fit, shared.settings)

    def _target(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """A pair's indicator of treatment, and its fitted probabilities."""
        target = self.table.pairs.target[row : row + 1]
        matrix, (place,) = self.shared.probabilities(target)
        return self.shared.indicator(target[0]), matrix[place]

    def _one_by_one(self, a: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Test these pairs of the gene with the residuals `a`. Returns the rows that need more."""
        if rows.size == 0:
            return rows
        outcomes = np.zeros(rows.size, kernels.OUTCOME)
        largest = largest_magnitude(a)
        spread = a @ a / a.size
        for out, row in zip(outcomes, rows.tolist(), strict=True):
            target = self.table.pairs.target[row : row + 1]
            matrix, (place,) = self.shared.probabilities(target)
            size = self.shared.ends[target[0] + 1] - self.shared.ends[target[0]]
            treated_sum = float(self.table.tested_sums[row])
            rough = spread * size * (1 - size / a.size)
            kernels.one_pair(a, largest, matrix[place], treated_sum, rough, self.barndorff, self.work, out)
        return rows[record_outcomes(self.table, rows, outcomes, self.options)]

    def _by_products(self, rows: np.ndarray) -> None:
        """Test the pairs with the common targets, a tile of targets at a time."""
        table = self.table
        place = np.searchsorted(self.common, table.pairs.target[rows]), table.pairs.gene[rows] - self.genes[0]
        treated_sums = np.zeros((self.common.size, self.genes.size))
        outcomes = np.empty((self.common.size, self.genes.size), kernels.OUTCOME)
        treated_sums[place] = table.tested_sums[rows]
        for tile in np.array_split(np.arange(self.common.size), -(-self.common.size // self.shared._tile)):
            outcomes[tile] = self.batch.outcomes(
                *self.shared.probabilities(self.common[tile]), treated_sums[tile], self.barndorff
            )
        rows = rows[record_outcomes(table, rows, outcomes[place], self.options)]
        for gene in np.unique(table.pairs.gene[rows]):
            a = self.batch.residuals(gene - self.genes[0])
            own = rows[table.pairs.gene[rows] == gene]
            declined = np.isnan(table.outcomes.log_pvalue[own])
            self._by_engine(a, np.append(own[~declined], self._one_by_one(a, own[declined])))

    def _by_engine(self, a: np.ndarray, rows: np.ndarray) -> None:
        """The pairs that no fast path settled: a quick exact check where that is enough, or else the plain test."""
        test = studentise_products if self.shared.settings.test == "gcm" else resample_predictor
        table = self.table
        if self.options.tail == "checked" and self.is_fast and rows.size:
            rows = rows[~self._are_smooth(a, rows)]
        for row in rows.tolist():
            x, chances = self._target(row)
            treated_sum = float(table.tested_sums[row])
            if self.is_fast and check_pair(table, row, a, chances, treated_sum, self.options):
                continue
            known = {"known": table.outcomes.log_pvalue[row]} if self.is_fast else {}
            table.outcomes.put(row, test(x, Fit("binomial", chances), a, table.options(row), **known))

    def _are_smooth(self, a: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Which of one gene's pairs need no check, since neither an outlier nor whole counts can show in the tail."""
        out, shared = self.table.outcomes, self.shared
        z = out.z[rows]
        tilt = out.z[rows] ** 2 / (out.statistic[rows] + 1e-300)
        skew = out.error_scale[rows] / (1 + np.abs(z))
        largest_tilt = np.maximum(tilt * a.max(), tilt * a.min())
        damping = np.zeros(rows.size)
        for k in np.flatnonzero(ladder.is_smooth(skew, largest_tilt, np.inf) & ~np.isnan(out.log_pvalue[rows])):
            target = self.table.pairs.target[rows[k]]
            treated = slice(*shared.ends[target : target + 2])
            damping[k] = kernels.count_damping(a[shared.cells[treated]], shared.chances[treated], tilt[k], 1.0)
        return ladder.is_smooth(skew, largest_tilt, damping)
