"""A model of the counts that needs no iteration, for looking at many genes before any is tested.

A gene's mean is the cell's depth times a linear function of the covariates and of log depth. That is the log-linear
model to first order, and it is fitted by one matrix product. It serves sums over groups of cells, never a pair's test.
With a depth of 1 in every cell, it is ordinary least squares.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import build_design
from pyspacrt.screen.inputs.library import indicator

_CELLS_AT_ONCE = 1 << 14


class PooledModel:
    """It is fitted on the cells that `is_reference`. A gene's last coefficient is that of log depth."""

    def __init__(self, covariates: Covariates, depth: np.ndarray, is_reference: np.ndarray) -> None:
        design = build_design(covariates)
        n, batches = design.n, design.bounds.size - 1
        self.depth = depth / depth.mean()
        self._batch = design.unsort(np.repeat(np.arange(batches), np.diff(design.bounds)))
        self._columns = np.column_stack([design.unsort(design.columns.T), np.log(self.depth)])
        self._in_batch = indicator(self._batch, np.arange(n), (batches, n)).tocsr().astype(float)
        self.is_reference = is_reference
        gram = self.gram(is_reference * 1.0)
        self.inverse = np.linalg.pinv(gram, 1e-9, hermitian=True)
        unseen_directions = np.eye(len(gram)) - self.inverse @ gram
        self.is_comparable = is_reference | (self._quadratic_forms(unseen_directions) < 1e-4)
        """Which cells the fit can predict. One in a batch without reference cells, of any factor, is not among them."""

    def comparable_members(self, groups: sparse.csc_array) -> sparse.csr_array:
        """Groups x cells, from cells x groups, without the cells that the fit cannot predict."""
        members = sparse.csr_array(groups.T, dtype=float, copy=True)
        members.data *= self.is_comparable[members.indices]
        members.eliminate_zeros()
        return members

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Coefficients x coefficients: the design's sums of products, with each cell weighed by this and its depth."""
        weights = weights * self.depth
        weighted = self._columns * weights[:, None]
        across = self._in_batch @ weighted
        return np.block([[np.diag(self._in_batch @ weights), across], [across.T, self._columns.T @ weighted]])

    def leverages(self) -> np.ndarray:
        """The variance of each cell's fitted rate, over that of one cell of average depth."""
        return self._quadratic_forms(self.inverse)

    def _quadratic_forms(self, matrix: np.ndarray) -> np.ndarray:
        """z' matrix z, for each cell's row z of the design."""
        batches = self._in_batch.shape[0]
        forms = np.diag(matrix)[self._batch]
        for first in range(0, forms.size, _CELLS_AT_ONCE):
            part = slice(first, first + _CELLS_AT_ONCE)
            columns = self._columns[part]
            slopes = 2 * matrix[:batches, batches:][self._batch[part]] + columns @ matrix[batches:, batches:]
            forms[part] += np.sum(slopes * columns, axis=1)
        return forms

    def exposures(self, groups: sparse.sparray) -> np.ndarray:
        """Groups x coefficients, from cells x groups. Times a gene's coefficients, that is its expected counts."""
        weighted = sparse.csr_array(groups.T, dtype=float, copy=True)
        weighted.data *= self.depth[weighted.indices]
        return np.hstack([(weighted @ self._in_batch.T).toarray(), weighted @ self._columns])

    def rates(self, coefficients: np.ndarray, groups: sparse.csr_array) -> np.ndarray:
        """For each entry of groups x cells, that cell's fitted rate under its group's row of `coefficients`."""
        batches = self._in_batch.shape[0]
        rates = np.empty(groups.nnz)
        for row, (start, end) in zip(coefficients, pairwise(groups.indptr), strict=True):
            cells = groups.indices[start:end]
            rates[start:end] = row[self._batch[cells]] + self._columns[cells] @ row[batches:]
        return rates

    def coefficients(self, counts: np.ndarray) -> np.ndarray:
        """Coefficients x genes, from cells x genes."""
        fitted = counts if self.is_reference.all() else counts * self.is_reference[:, None]
        return self.inverse @ np.vstack([self._in_batch @ fitted, self._columns.T @ fitted])

    def means(self, coefficients: np.ndarray) -> np.ndarray:
        """Cells x genes."""
        levels, slopes = np.split(coefficients, [self._in_batch.shape[0]])
        means = self._columns @ slopes
        means += levels[self._batch]
        means *= self.depth[:, None]
        return means

    def subtract_fit(self, values: np.ndarray) -> None:
        """In place, from genes x cells in single precision, which is quicker. It is for a depth of 1."""
        of_reference = values if self.is_reference.all() else values * self.is_reference
        batches = self._in_batch.shape[0]
        by_batch = [np.bincount(self._batch, row, batches) if batches > 1 else [row.sum()] for row in of_reference]
        coefficients = np.hstack([by_batch, of_reference @ self._rough_columns]) @ self.inverse
        levels, slopes = np.hsplit(coefficients.astype(np.float32), [batches])
        values -= slopes @ self._rough_columns.T
        values -= levels.take(self._batch, axis=1) if batches > 1 else levels

    @cached_property
    def _rough_columns(self) -> np.ndarray:
        return self._columns.astype(np.float32)
