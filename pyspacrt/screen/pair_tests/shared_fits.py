"""The two null models of spaCRT, fitted once for each target and once for each gene, and not for each pair.

    target:  logit P(x = 1) = its intercept for the batch + its slopes' z,  on the shared cells and its added ones
    gene:    log E y        = its intercept for the batch + its slopes' z,  on the shared cells

The gene's model is negative binomial, and its means in added cells are predictions. `shared_rows` defines shared, added
and replaced cells, and the rows. See "Shared fits" in docs/screen_methods.md.

A fit's coefficients `beta` are laid out as in `kernels.fits.glm`: the intercepts, then the slopes, and last a number
that is 0 unless the fit separated.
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
from pyspacrt.screen.pair_tests.shared_rows import lay_out_rows
from pyspacrt.screen.pair_tests.transform import log_normalised

_TARGETS_AT_ONCE = 8
"""A thread fits this many targets as one piece of work."""
_LARGEST_SHARE = 0.3
"""Where a target's cells have a higher mean probability, the control cells are too few or too unlike them for a
gene's fit on those alone."""
_SMALL_TARGET_QUANTILE = 0.25
"""This quantile of the targets' sizes stands for the smaller targets."""
_LARGEST_LOG_ODDS = 20
"""This cap keeps a probability under 1, so that its odds are finite."""
_ROUNDING = 1e-9
"""Residuals that are all under this share of the largest value are rounding errors of an exact fit."""


class FittedGenes(NamedTuple):
    """A few genes and their fits. The matrices are genes x rows."""

    counts: np.ndarray
    means: np.ndarray
    residuals: np.ndarray
    """Those that are tested: y - mean, or the residuals of the transformed counts."""
    fits: list[Fit]
    """On the shared cells."""
    is_extrapolable: np.ndarray
    """Whether each fit can be trusted in the added cells: it converged, and did not separate."""


class SharedFits:
    """The cells that every target is compared with, and the fits on them. `fit_targets` must be called first.

    `design` is that of all cells, and `targets` is cells x targets. The `controls` are shared, or all cells if it is
    None. If it `is_quick`, fits may end within a thousandth of a standard error, and means may be in single precision.
    `originals` has, for each cell that is not among the `controls`, the one of those that it replaces.

    A pair's *terms* are the shared cells, followed by the target's entries if any cells are added.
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

        layout = lay_out_rows(design, targets, controls)
        self.design = layout.design
        """Of the shared cells."""
        self.cells = layout.cells
        """For each row, its number among the screen's cells."""
        self.batches = layout.batches
        """For each row, its batch in `self.design`."""
        self._is_comparable = layout.is_comparable
        """Whether a row's batch has any shared cell."""
        self._columns = layout.columns
        """Covariates x rows."""
        n_shared = self.design.n
        self._slopes = slice(self.design.bounds.size - 1, -1)
        """The slopes' part of a fit's coefficients."""
        self._originals = np.empty(0, np.int32)
        """For each added row, the shared one that it replaces."""
        if originals is not None:
            added_cells = self.cells[n_shared:]
            self._originals = layout.row_of_cell[originals[added_cells - n_shared]]

        # What is known of the targets before they are fitted.
        by_row = _targets_by_row(targets, layout.row_of_cell)
        self.entries = self._unfitted_entries(by_row)
        """Each target's rows, with their probabilities once it is fitted."""
        self.sizes = np.diff(targets.indptr)
        """Each target's number of cells."""
        small_size = float(np.quantile(self.sizes, _SMALL_TARGET_QUANTILE))
        self.typical_chance = small_size / n_shared
        """That a shared cell has one of the smaller targets."""
        # A gene's fit on the shared cells cannot predict a cell that differs where none of them does.
        n_unsupported = by_row[: self.cells.size].T @ layout.is_unsupported.astype(float)
        self.is_usable = n_unsupported == 0
        """Whether each target can use the shared fits. Against controls, one that cannot needs a fit for each pair."""

        # `fit_targets` fills in the next two.
        n_targets = targets.shape[1]
        self.coefficients = np.zeros((n_targets, self.design.rank + 1))
        """Each target's logistic fit."""
        self.leverages = np.zeros(n_targets)
        """The share of the resampling variance that a gene's fit takes, in each target's pairs."""
        self._sketch = Sketch.of(self.design) if is_quick else None
        """A weighted sample of the shared cells, from which large fits start."""
        is_single = is_quick and (self._sketch is not None or self.has_added_cells)
        self.precision = np.float32 if is_single else np.float64
        """Of the genes' counts and means."""
        self._added_columns = np.ascontiguousarray(self._columns[:, n_shared:], self.precision)

    def _unfitted_entries(self, targets: sparse.csc_array) -> Entries:
        """The entries of `targets` (rows x targets), whose probabilities are still to be filled in.

        Where cells are replaced, every entry is an added row, and is given the shared row that it stands in for.
        """
        n_shared = self.design.n
        rows = targets.indices.astype(np.int32, copy=False)
        replaced_rows = np.empty(0, np.int32)
        if self.is_replacing:
            replaced_rows = self._originals[rows - n_shared]
        return Entries(
            ends=targets.indptr.astype(np.int64),
            rows=rows,
            chances=np.ones(rows.size, np.float32),  # In a batch without controls it stays 1, and adds nothing.
            added_chances=np.zeros(rows.size),
            replaced_rows=replaced_rows,
            replaced_chances=np.zeros(replaced_rows.size),
            n_shared=n_shared,
        )

    def span(self, target: int) -> slice:
        """A target's stretch of the entries."""
        first, last = self.entries.ends[target : target + 2]
        return slice(first, last)

    def _rows_of(self, target: int) -> np.ndarray:
        """The rows of a target's cells, rising."""
        return self.entries.rows[self.span(target)]

    def covariate_sums(self) -> tuple[np.ndarray, np.ndarray]:
        """The sums of the design's vectors over the shared cells, and over each target's cells (targets x vectors).

        The vectors are the batches' indicators and then the columns, scaled to be orthonormal on the shared cells.
        """
        design = self.design
        entries = self.entries
        n_targets = entries.ends.size - 1
        n_rows = self.cells.size
        ones = np.ones(entries.rows.size)
        members = sparse.csr_array((ones, entries.rows, entries.ends), (n_targets, n_rows))

        batch_sizes = np.diff(design.bounds)
        scaled_indicators = batch_sizes[self.batches] ** -0.5
        batch_basis = sparse.csr_array((scaled_indicators, (np.arange(n_rows), self.batches)))
        on_batches = (members @ batch_basis).toarray()
        on_columns = members @ self._columns.T / np.sqrt(design.n)

        of_shared = np.append(np.sqrt(batch_sizes), np.zeros(len(design.columns)))  # The columns are centred.
        return of_shared, np.hstack([on_batches, on_columns])

    def fit_targets(self, used: np.ndarray, resources: Resources) -> None:
        """Fit the `used` targets' probabilities of treatment, on several threads.

        This fills in their `coefficients`, their `leverages` and the probabilities of their `entries`, and clears
        `is_usable` for those that cannot use the shared fits. Each target writes only its part of those arrays.
        """
        n_groups = math.ceil(used.size / _TARGETS_AT_ONCE)
        groups = list(enumerate(np.array_split(used, n_groups)))
        finished = run_blocks(SharedFits._fit_some, self, groups, resources.threads)
        for _ in with_progress(finished, len(groups), "Fitting targets", resources.progress):
            pass

    def _fit_some(self, targets: np.ndarray) -> None:
        """Fit and store those of these targets that are usable so far.

        If all cells are shared, the targets have one design, and are fitted together: from the sketch if there is one.
        """
        targets = targets[self.is_usable[targets]]
        if self.has_added_cells:  # Each target has another design.
            fit = self._fit_with_replaced_cells if self.is_replacing else self._fit_with_added_cells
            for target in targets.tolist():
                beta, failed = fit(target)
                self._store_fit(target, beta, failed)
            return

        if self._sketch:
            treated_rows = [self._rows_of(target) for target in targets]
            betas, failures = self._sketch.fit_indicators(treated_rows)
        else:
            indicators = np.array([self.indicator(target) for target in targets])
            betas, failures = fit_coefficients(self.design, indicators, logistic=True)
        for target, beta, failed in zip(targets.tolist(), betas, failures, strict=True):
            self._store_fit(target, beta, failed)

    def _fit_with_added_cells(self, target: int) -> tuple[np.ndarray, bool]:
        """A target's logistic fit on the shared cells and its comparable added ones, and whether it failed.

        The fitting kernels need the cells sorted by batch. The shared cells are, so the added ones are inserted among
        them. A shared cell can be treated too, as when the target is a group of control guides.
        """
        shared = self.design
        rows = self._rows_of(target)
        is_shared = rows < shared.n
        added = rows[~is_shared & self._is_comparable[rows]]
        added = added[np.argsort(self.batches[added], kind="stable")]

        # Each added cell goes in at the end of its batch.
        batches = self.batches[added]
        insert_at = shared.bounds[batches + 1]
        added_before_batch = np.searchsorted(batches, np.arange(shared.bounds.size))
        bounds = shared.bounds + added_before_batch
        added_columns = np.ascontiguousarray(self._columns[:, added])
        columns = with_rows(shared.columns, insert_at, added_columns)

        x = np.zeros((1, shared.n))
        x[0, rows[is_shared]] = 1
        x = with_rows(x, insert_at, np.ones((1, added.size)))
        return _logistic_fit(columns, bounds, x)

    def _fit_with_replaced_cells(self, target: int) -> tuple[np.ndarray, bool]:
        """A target's logistic fit with its cells' covariates replaced, and whether it failed.

        It also stores the probabilities at the covariates that were replaced, so that those terms can be taken out of a
        summary of all the shared cells.
        """
        span = self.span(target)
        replaced = self.entries.replaced_rows[span]
        columns = self.design.columns.copy()
        columns[:, replaced] = self._columns[:, self._rows_of(target)]
        x = np.zeros((1, self.design.n))
        x[0, replaced] = 1
        beta, failed = _logistic_fit(columns, self.design.bounds, x)
        self.entries.replaced_chances[span] = self._chances_at(replaced, beta)
        return beta, failed

    def _chances_at(self, rows: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The probabilities of treatment in these rows, under one target's fit."""
        intercepts = beta[self.batches[rows]]
        slopes = beta[self._slopes]
        return expit(intercepts + slopes @ self._columns[:, rows])

    def _store_fit(self, target: int, beta: np.ndarray, failed: bool) -> None:
        """Store a target's fit, and decide whether its pairs can use the genes' shared fits.

        They cannot if its fit `failed`. Against control cells, they also cannot if a covariate separates its cells from
        the controls, or if their mean probability of treatment is over _LARGEST_SHARE.
        """
        span = self.span(target)
        rows = self.entries.rows[span]
        # A cell in a batch without controls has nothing to be compared with. With p = 1 it adds nothing to S.
        is_comparable = self._is_comparable[rows]
        chances = np.where(is_comparable, self._chances_at(rows, beta), 1)
        is_added = rows >= self.design.n
        self.coefficients[target] = beta
        self.entries.chances[span] = chances
        self.entries.added_chances[span] = chances * is_added

        cell_leverages = leverages(self.design, self.batches[rows], self._columns[:, rows])
        is_usable = not failed
        extrapolates = self.has_added_cells and not self.is_replacing
        if extrapolates:
            # A residual outside the fit is as much too large, by 1 + h, as one inside is too small. A cell is outside
            # with the probability p, so its net leverage is (1 - p) h - p h.
            cell_leverages = cell_leverages * np.where(is_added, 1 - 2 * chances, 1)
            has_enough_controls = is_comparable.any() and chances[is_comparable].mean() <= _LARGEST_SHARE
            is_separated = beta[-1] != 0
            is_usable = is_usable and bool(has_enough_controls) and not is_separated
        self.leverages[target] = treated_mean(cell_leverages, chances)
        self.is_usable[target] = is_usable

    def chances(self, target: int) -> np.ndarray:
        """The probability of treatment in each term of a target's pairs.

        It is 0 in a term that does not count: a replaced cell, or an entry that is among the shared cells already.
        """
        span = self.span(target)
        beta = self.coefficients[target, None]
        shared = np.empty((1, self.design.n), self.precision)
        fitted_means(self.design, True, NO_OFFSET, beta, shared)
        shared[0, self.entries.replaced_rows[span]] = 0
        added = self.entries.added_chances[span] if self.has_added_cells else np.empty(0)
        return np.concatenate([shared[0], added], dtype=float)

    def chances_of_cells(self, rows: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The probabilities of treatment in a few shared rows, as targets x rows."""
        beta = self.coefficients[targets]
        intercepts = beta[:, self.batches[rows]]
        log_odds = intercepts + beta[:, self._slopes] @ self._columns[:, rows]
        return expit(np.minimum(log_odds, _LARGEST_LOG_ODDS))

    def terms(self, values: np.ndarray, target: int) -> np.ndarray:
        """From a value for each row, the value in each term of a target's pairs, in double precision."""
        if not self.has_added_cells:
            return values.astype(float, copy=False)
        of_shared = values[: self.design.n]
        of_entries = values[self._rows_of(target)]
        return np.concatenate([of_shared, of_entries], dtype=float)

    def indicator(self, target: int) -> np.ndarray:
        """The indicator x of treatment in each term of a target's pairs."""
        rows = self._rows_of(target)
        is_shared = rows < self.design.n
        x = np.zeros(self.design.n)
        x[rows[is_shared]] = 1
        if self.has_added_cells:
            return np.append(x, ~is_shared)
        return x

    def counts(self, source: GeneCounts, space: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """A few genes at a time: the place of the first in its block, and their counts in `space` (genes x rows).

        Each matrix is overwritten by the next.
        """
        n_shared = self.design.n
        stored_cells = self.cells[:n_shared] if self.is_replacing else self.cells
        for first, counts in source.matrices(stored_cells, space):
            if self.is_replacing:  # A replacement has its original's counts.
                for y in counts:
                    np.take(y, self._originals, out=y[n_shared:], mode="clip")
            yield first, counts

    def fit_genes(self, counts: np.ndarray, dispersion: str | float, transform: str, space: np.ndarray) -> FittedGenes:
        """Fit these genes on the shared cells, and find their means and tested residuals in all rows.

        `counts` is genes x rows. `space` is 2 x genes x rows, and receives the means and the residuals. `dispersion`
        and `transform` are as in `TestSettings`. In an added cell, the mean is exp of the fit's linear predictor.
        """
        n_shared = self.design.n
        means, residuals = space
        fits, beta = self._fit_on_shared_cells(counts, dispersion, means)
        has_its_means = self._sketch is not None and not self.has_added_cells
        largest_mean = np.finfo(means.dtype).max / 2  # A wild fit must stay finite in single precision.
        for gene, fit in enumerate(fits):
            y = counts[gene]
            mean = means[gene]
            if not has_its_means:
                mean[:n_shared] = np.minimum(fit.mean, largest_mean)
                predict(self.batches[n_shared:], self._added_columns, beta[gene], mean[n_shared:])
            if transform == "none":
                np.subtract(y, mean, out=residuals[gene])
            else:
                logs = log_normalised(y, mean, fit.mean.mean())
                residuals[gene] = self._least_squares_residuals(logs)

        has_converged = np.array([fit.converged for fit in fits])
        is_separated = beta[:, -1] != 0
        return FittedGenes(counts, means, residuals, fits, is_extrapolable=has_converged & ~is_separated)

    def _fit_on_shared_cells(
        self, counts: np.ndarray, dispersion: str | float, means: np.ndarray
    ) -> tuple[list[Fit], np.ndarray]:
        """The genes' negative-binomial fits and coefficients. A sketch fills `means`, if no cells are added."""
        n_shared = self.design.n
        if not self._sketch:
            shared_counts = np.ascontiguousarray(counts[:, :n_shared], dtype=float)
            return fit_sorted_coefficients(self.design, shared_counts, "negative_binomial", NO_OFFSET, dispersion)
        if self.has_added_cells:
            means = np.empty((len(counts), n_shared), means.dtype)
        shared_counts = np.ascontiguousarray(counts[:, :n_shared])
        return self._sketch.fit_counts(shared_counts, dispersion, means)

    def _least_squares_residuals(self, values: np.ndarray) -> np.ndarray:
        """The residuals in all rows of a linear fit on the shared cells.

        Their columns are centred within batches and orthogonal, so each coefficient is a mean.
        """
        design = self.design
        shared = values[: design.n]
        batch_means = np.add.reduceat(shared, design.bounds[:-1]) / np.diff(design.bounds)
        slopes = design.columns @ shared / design.n
        residuals = values - batch_means[self.batches] - slopes @ self._columns
        # An exact fit gets zeros, so that its pairs are degenerate and no rounding error is tested.
        is_more_than_rounding = np.abs(residuals).max() > _ROUNDING * np.abs(values).max()
        return residuals * is_more_than_rounding


def _targets_by_row(targets: sparse.csc_array, row_of_cell: np.ndarray) -> sparse.csc_array:
    """Cells x targets as rows x targets, with each target's rows rising. Its shape stays the same."""
    rows = row_of_cell[targets.indices]
    by_row = sparse.csc_array((targets.data, rows, targets.indptr), targets.shape, copy=True)
    by_row.sort_indices()
    return by_row


def _logistic_fit(columns: np.ndarray, bounds: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, bool]:
    """The coefficients for the one response `x` (1 x cells), and whether the fit failed."""
    design = Design(columns, bounds, None, ())
    beta, failed = fit_coefficients(design, x, logistic=True)
    return beta[0], failed[0]
