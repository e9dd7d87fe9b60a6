"""The cells that every target is compared with, and each target's and each gene's fit on them.

Against all other cells, every cell is *shared*. Against non-targeting cells only those are, and a target's own cells
are *added* to them. Rows number the shared cells first, in their design's order, and then the others.

Where a test adjusts for the load of the other targets' guides, a treated cell has other covariates than it has as a
shared cell. It is then added with those, and *replaces* its shared self in that target's tests.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from pyspacrt.kernels.fits.other_rows import predict, with_rows
from pyspacrt.kernels.pairs.pair_sums import Entries
from pyspacrt.models.design import Design
from pyspacrt.models.families import Fit
from pyspacrt.models.glm import NO_OFFSET, fit_coefficients, fit_sorted_coefficients, fitted_means
from pyspacrt.models.sketch import Sketch
from pyspacrt.scan.execute import run_blocks, with_progress
from pyspacrt.scan.job import Resources
from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.pair_tests.leverage import leverages, treated_mean
from pyspacrt.screen.pair_tests.transform import log_normalised

_TARGETS_AT_ONCE = 8
_LARGEST_SHARE = 0.3
"""Where a target's cells have a higher mean probability, the control cells are too few or too unlike them for a
gene's fit on those alone."""


class FittedGenes(NamedTuple):
    """The matrices are genes x rows."""

    counts: np.ndarray
    means: np.ndarray
    residuals: np.ndarray
    """Those that are tested."""
    fits: list[Fit]
    is_extrapolable: np.ndarray
    """Whether each fit can be trusted in the added cells."""


class SharedFits:
    """`design` is that of all cells, and `controls` is None if all are shared. `fit_targets` must come next.

    If it `is_quick`, fits may end within a thousandth of a standard error, and means may be in single precision.
    `originals` has, for each cell that is not among the `controls`, the one of those that it replaces.
    """

    def __init__(
        self,
        design: Design,
        targets: sparse.csc_array,
        controls: np.ndarray | None,
        is_quick: bool,
        originals: np.ndarray | None = None,
    ) -> None:
        self.has_added_cells = controls is not None
        self.is_replacing = originals is not None
        # A cell has three numbers: its own in the screen, its place in the sorted design, and its row here.
        place = np.arange(design.n) if design.order is None else np.argsort(design.order)
        shared = np.arange(design.n) if controls is None else controls
        shared = shared[np.argsort(place[shared])]
        # Added cells follow target by target, so that a target's lie together.
        added = _first_seen(targets.indices[~np.isin(targets.indices, shared)], design.n)
        self.cells = np.append(shared, added)
        """For each row, its place among the screen's cells."""
        row_of = np.zeros(design.n, np.int32)
        row_of[self.cells] = np.arange(self.cells.size)

        batch_of_place = np.repeat(np.arange(design.bounds.size - 1), np.diff(design.bounds))
        batches = batch_of_place[place[self.cells]]
        present, sizes = np.unique(batches[: shared.size], return_counts=True)
        self._is_comparable = np.isin(batches, present)
        """Whether a row's batch has any shared cell."""
        self.batches = (np.searchsorted(present, batches) * self._is_comparable).astype(np.int32)
        """For each row, its batch in `self.design`."""
        if controls is None:
            self.design = design.presorted()
            self._columns = design.columns
            is_foreign = np.zeros(self.cells.size, bool)
        else:
            bounds = np.append(0, np.cumsum(sizes))
            columns = design.columns[:, place[self.cells]]
            self._columns, is_foreign = _on_controls(columns, self.batches, self._is_comparable, bounds)
            self.design = Design(np.ascontiguousarray(self._columns[:, : shared.size]), bounds, None, ())

        self._originals = row_of[:0] if originals is None else row_of[originals[added - shared.size]]
        """For each added row, the shared one that it replaces."""
        by_row = sparse.csc_array((targets.data, row_of[targets.indices], targets.indptr), targets.shape, copy=True)
        by_row.sort_indices()
        self.entries = self._unfitted_entries(by_row)
        self.sizes = np.diff(targets.indptr)
        """Each target's number of cells."""
        self.typical_chance = float(np.quantile(self.sizes, 0.25)) / self.design.n
        """That a shared cell has one of the smaller targets."""
        foreign_cells = by_row[: self.cells.size].T @ is_foreign.astype(float)
        self.is_usable = foreign_cells == 0
        """For each target. Against controls, one that is not needs a fit for each pair."""
        self.coefficients = np.zeros((targets.shape[1], self.design.rank + 1))
        self.leverages = np.zeros(targets.shape[1])
        self._sketch = Sketch.of(self.design) if is_quick else None
        self.precision = np.float32 if is_quick and (self._sketch or controls is not None) else np.float64
        """Of the genes' counts and means."""
        self._added_columns = np.ascontiguousarray(self._columns[:, shared.size :], self.precision)

    def _unfitted_entries(self, targets: sparse.csc_array) -> Entries:
        """`targets` is rows x targets."""
        n = self.design.n
        rows = targets.indices.astype(np.int32, copy=False)
        replaced = self._originals[rows - n] if self.is_replacing else self._originals
        return Entries(
            ends=targets.indptr.astype(np.int64),
            rows=rows,
            chances=np.ones(rows.size, np.float32),  # In a batch without controls it stays 1, and adds nothing.
            added_chances=np.zeros(rows.size),
            replaced_rows=replaced,
            replaced_chances=np.zeros(replaced.size),
            n_shared=n,
        )

    def span(self, target: int) -> slice:
        """Of its entries."""
        return slice(*self.entries.ends[target : target + 2])

    def covariate_sums(self) -> tuple[np.ndarray, np.ndarray]:
        """Over the shared cells, and over each target's, in a basis that is orthonormal on the shared cells."""
        design, entries = self.design, self.entries
        shape = entries.ends.size - 1, self.cells.size
        members = sparse.csr_array((np.ones(entries.rows.size), entries.rows, entries.ends), shape)
        sizes = np.diff(design.bounds)
        rows = np.arange(self.cells.size)
        batch_basis = sparse.csr_array((sizes[self.batches] ** -0.5, (rows, self.batches)))
        on_batches = (members @ batch_basis).toarray()
        on_columns = members @ self._columns.T / np.sqrt(design.n)
        of_shared = np.append(np.sqrt(sizes), np.zeros(len(design.columns)))  # The columns are centred.
        return of_shared, np.hstack([on_batches, on_columns])

    def fit_targets(self, used: np.ndarray, resources: Resources) -> None:
        count = math.ceil(used.size / _TARGETS_AT_ONCE)
        groups = list(enumerate(np.array_split(used, count)))
        finished = run_blocks(SharedFits._fit_some, self, groups, resources.threads)
        for _ in with_progress(finished, len(groups), "Fitting targets", resources.progress):
            pass

    def _fit_some(self, targets: np.ndarray) -> None:
        targets = targets[self.is_usable[targets]]
        if self.has_added_cells:
            for target in targets.tolist():
                fit = self._fit_with_replaced_cells if self.is_replacing else self._fit_with_added_cells
                self._keep(target, *fit(target))
            return
        if self._sketch:
            beta, failed = self._sketch.fit_indicators([self.entries.rows[self.span(target)] for target in targets])
        else:
            beta, failed = fit_coefficients(self.design, np.array(list(map(self.indicator, targets))), True)
        for fitted in zip(targets.tolist(), beta, failed, strict=True):
            self._keep(*fitted)

    def _fit_with_added_cells(self, target: int) -> tuple[np.ndarray, bool]:
        shared = self.design
        rows = self.entries.rows[self.span(target)]
        added = rows[(rows >= shared.n) & self._is_comparable[rows]]
        added = added[np.argsort(self.batches[added], kind="stable")]
        # Each added cell goes in at the end of its batch.
        batches = self.batches[added]
        places = shared.bounds[batches + 1]
        bounds = shared.bounds + np.searchsorted(batches, np.arange(shared.bounds.size))
        columns = with_rows(shared.columns, places, np.ascontiguousarray(self._columns[:, added]))
        x = np.zeros((1, shared.n))
        x[0, rows[rows < shared.n]] = 1
        x = with_rows(x, places, np.ones((1, added.size)))
        return _logistic_fit(columns, bounds, x)

    def _fit_with_replaced_cells(self, target: int) -> tuple[np.ndarray, bool]:
        span = self.span(target)
        replaced = self.entries.replaced_rows[span]
        columns = self.design.columns.copy()
        columns[:, replaced] = self._columns[:, self.entries.rows[span]]
        x = np.zeros((1, self.design.n))
        x[0, replaced] = 1
        beta, failed = _logistic_fit(columns, self.design.bounds, x)
        self.entries.replaced_chances[span] = self._chances_at(replaced, beta)
        return beta, failed

    def _chances_at(self, rows: np.ndarray, beta: np.ndarray) -> np.ndarray:
        intercepts = beta[self.batches[rows]]
        slopes = beta[self.design.bounds.size - 1 : -1]
        return expit(intercepts + slopes @ self._columns[:, rows])

    def _keep(self, target: int, beta: np.ndarray, failed: bool) -> None:
        """Store a target's fit, and decide whether its pairs can use the genes' shared fits."""
        span = self.span(target)
        rows = self.entries.rows[span]
        is_comparable = self._is_comparable[rows]
        chances = np.where(is_comparable, self._chances_at(rows, beta), 1)
        is_added = rows >= self.design.n
        self.coefficients[target] = beta
        self.entries.chances[span] = chances
        self.entries.added_chances[span] = chances * is_added

        # A residual outside the fit is as much too large as one inside is too small.
        is_outside = is_added & (not self.is_replacing)
        shares = leverages(self.design, self.batches[rows], self._columns[:, rows])
        shares = shares * np.where(is_outside, 1 - 2 * chances, 1)
        self.leverages[target] = treated_mean(shares, chances)

        self.is_usable[target] = not failed
        if self.has_added_cells and not self.is_replacing:
            is_modest = is_comparable.any() and chances[is_comparable].mean() <= _LARGEST_SHARE
            is_separated = beta[-1] != 0
            self.is_usable[target] &= is_modest and not is_separated

    def chances(self, target: int) -> np.ndarray:
        """The probability of each of a pair's terms: the shared cells', and then the entries' if any are added."""
        span = self.span(target)
        shared = np.empty((1, self.design.n), self.precision)
        fitted_means(self.design, True, NO_OFFSET, self.coefficients[target, None], shared)
        shared[0, self.entries.replaced_rows[span]] = 0
        added = self.entries.added_chances[span] if self.has_added_cells else np.empty(0)
        return np.concatenate([shared[0], added], dtype=float)

    def chances_of_cells(self, rows: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Targets x these shared rows."""
        beta = self.coefficients[targets]
        log_odds = beta[:, self.batches[rows]] + beta[:, self.design.bounds.size - 1 : -1] @ self._columns[:, rows]
        return expit(np.minimum(log_odds, 20))

    def terms(self, values: np.ndarray, target: int) -> np.ndarray:
        """Values by row, in the order of `chances`."""
        if not self.has_added_cells:
            return values.astype(float, copy=False)
        rows = self.entries.rows[self.span(target)]
        return np.concatenate([values[: self.design.n], values[rows]], dtype=float)

    def indicator(self, target: int) -> np.ndarray:
        """Of treatment, in the order of `chances`."""
        rows = self.entries.rows[self.span(target)]
        x = np.zeros(self.design.n)
        x[rows[rows < x.size]] = 1
        return np.append(x, rows >= x.size) if self.has_added_cells else x

    def counts(self, source: GeneCounts, space: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """As `GeneCounts.matrices`, by row."""
        n = self.design.n
        read = self.cells[:n] if self.is_replacing else self.cells
        for first, counts in source.matrices(read, space):
            if self.is_replacing:  # A replacement has its original's counts.
                for y in counts:
                    np.take(y, self._originals, out=y[n:], mode="clip")
            yield first, counts

    def fit_genes(self, counts: np.ndarray, dispersion: str | float, transform: str, space: np.ndarray) -> FittedGenes:
        """`counts` is genes x rows, and `space` has room for two such matrices."""
        n = self.design.n
        means, residuals = space
        if self._sketch:
            shared_means = np.empty((len(counts), n), means.dtype) if self.has_added_cells else means
            fits, beta = self._sketch.fit_counts(np.ascontiguousarray(counts[:, :n]), dispersion, shared_means)
        else:
            shared_counts = np.ascontiguousarray(counts[:, :n], dtype=float)
            fits, beta = fit_sorted_coefficients(self.design, shared_counts, "negative_binomial", NO_OFFSET, dispersion)
        for gene, fit in enumerate(fits):
            if self.has_added_cells or not self._sketch:
                means[gene, :n] = np.minimum(fit.mean, np.finfo(means.dtype).max / 2)
                predict(self.batches[n:], self._added_columns, beta[gene], means[gene, n:])
            if transform == "none":
                np.subtract(counts[gene], means[gene], out=residuals[gene])
            else:
                logs = log_normalised(counts[gene], means[gene], fit.mean.mean())
                residuals[gene] = self._less_linear_fit(logs)
        is_separated = beta[:, -1] != 0
        is_extrapolable = np.array([fit.converged for fit in fits]) & ~is_separated
        return FittedGenes(counts, means, residuals, fits, is_extrapolable)

    def _less_linear_fit(self, values: np.ndarray) -> np.ndarray:
        """The fit is on the shared cells, whose columns are orthogonal."""
        design = self.design
        shared = values[: design.n]
        levels = np.add.reduceat(shared, design.bounds[:-1]) / np.diff(design.bounds)
        slopes = design.columns @ shared / design.n
        residuals = values - levels[self.batches] - slopes @ self._columns
        is_more_than_rounding = np.abs(residuals).max() > 1e-9 * np.abs(values).max()
        return residuals * is_more_than_rounding


def _logistic_fit(columns: np.ndarray, bounds: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, bool]:
    """One response's coefficients, and whether the fit failed."""
    beta, failed = fit_coefficients(Design(columns, bounds, None, ()), x, True)
    return beta[0], failed[0]


def _first_seen(cells: np.ndarray, n: int) -> np.ndarray:
    """The distinct cells, in the order in which they first occur."""
    first = np.full(n, cells.size)
    first[cells[::-1]] = np.arange(cells.size)[::-1]
    return cells[np.sort(first[first < cells.size])]


def _on_controls(
    columns: np.ndarray, batches: np.ndarray, is_comparable: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns, centred and orthogonal among the first rows, the controls; and the rows that vary as none does."""
    n = bounds[-1]
    means = np.add.reduceat(columns[:, :n], bounds[:-1], axis=1) / np.diff(bounds)
    centred = (columns - means[:, batches]) * is_comparable
    among_controls = centred[:, :n]
    variances, axes = np.linalg.eigh(among_controls @ among_controls.T / n)
    varies = variances > 1e-10
    along_constant_axes = axes[:, ~varies].T @ centred
    is_foreign = (np.abs(along_constant_axes) > 1e-3).any(axis=0)
    whitening = axes[:, varies] / np.sqrt(variances[varies])
    return whitening.T @ centred, is_foreign
