"""A linear model of rates, fitted by weighted least squares, for looking at many genes before any is tested.

Cell i has the depth d_i, scaled to a mean of 1. Its row z_i of the design Z holds the indicators of its batch, the
other covariates, and log d_i. A gene's count has the mean

    E y_i = d_i z_i' b,    and is fitted by    b = (Z' D Z)^+ Z' y,

where D = diag(d), ^+ is the pseudo-inverse, and both products are over the *reference* cells alone. That is the
log-linear model to first order, and it needs no iteration: all genes share the inverse. It serves sums over groups of
cells, never a pair's test. With a depth of 1 in every cell, it is ordinary least squares.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import build_design
from pyspacrt.screen.inputs.library import indicator

_CELLS_AT_ONCE = 1 << 14
_RANK_TOLERANCE = 1e-9
"""An eigenvalue of Z' D Z counts as 0 under this share of the largest."""
_ESTIMABLE_TOLERANCE = 1e-4
"""A cell's mean is estimable if its row has a smaller squared length outside the span of the reference cells' rows."""


class PooledModel:
    """The design of that model, for any number of genes. `depth` and `is_reference` have an entry for each cell.

    A gene's coefficients are its batches' intercepts, then its slopes on the covariates, and last that on log depth.
    """

    depth: np.ndarray
    """d, with the mean 1."""
    is_reference: np.ndarray
    """Which cells the model is fitted on."""
    inverse: np.ndarray
    """(Z' D Z)^+, which is coefficients x coefficients."""
    is_comparable: np.ndarray
    """Which cells the fit can predict. One in a batch without reference cells, of any factor, is not among them."""

    def __init__(self, covariates: Covariates, depth: np.ndarray, is_reference: np.ndarray) -> None:
        self.depth = depth / depth.mean()
        self.is_reference = is_reference

        # Z is kept in two parts, since there may be hundreds of batches: their sparse indicators, and the dense rest.
        design = build_design(covariates)
        self._n_batches = design.bounds.size - 1
        sorted_batches = np.repeat(np.arange(self._n_batches), np.diff(design.bounds))
        self._batch = design.unsort(sorted_batches)
        """Each cell's batch."""
        in_batch = indicator(self._batch, np.arange(design.n), (self._n_batches, design.n))
        self._in_batch = in_batch.tocsr().astype(float)
        """Batches x cells."""
        self._columns = np.column_stack([design.unsort(design.columns.T), np.log(self.depth)])
        """Cells x slopes."""

        # The reference cells may not span the design. A row with a part outside their span has no estimable mean.
        gram = self.gram(is_reference * 1.0)
        self.inverse = np.linalg.pinv(gram, _RANK_TOLERANCE, hermitian=True)
        onto_null_space = np.eye(len(gram)) - self.inverse @ gram
        is_estimable = self._quadratic_forms(onto_null_space) < _ESTIMABLE_TOLERANCE
        self.is_comparable = is_reference | is_estimable

    def comparable_members(self, groups: sparse.csc_array) -> sparse.csr_array:
        """Groups x cells, from cells x groups, without the cells that the fit cannot predict."""
        members = sparse.csr_array(groups.T, dtype=float, copy=True)
        members.data *= self.is_comparable[members.indices]
        members.eliminate_zeros()
        return members

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """The Gram matrix sum_i weights_i d_i z_i z_i' over all the cells, which is coefficients x coefficients."""
        weights = weights * self.depth
        weighted_columns = self._columns * weights[:, None]
        of_batches = np.diag(self._in_batch @ weights)
        across = self._in_batch @ weighted_columns
        of_columns = self._columns.T @ weighted_columns
        return np.block([[of_batches, across], [across.T, of_columns]])

    def leverages(self) -> np.ndarray:
        """z' (Z' D Z)^+ z for each cell: the variance of its fitted rate, over that of one cell of average depth."""
        return self._quadratic_forms(self.inverse)

    def _quadratic_forms(self, matrix: np.ndarray) -> np.ndarray:
        """z' M z for each cell's row z of the design, where the `matrix` M is symmetric.

        For a cell in batch b with the other columns x, that is M_bb + (2 M_bx + x' M_xx) x.
        """
        n_batches = self._n_batches
        across = matrix[:n_batches, n_batches:]
        of_columns = matrix[n_batches:, n_batches:]
        forms = np.diag(matrix)[self._batch]
        for first in range(0, forms.size, _CELLS_AT_ONCE):
            part = slice(first, first + _CELLS_AT_ONCE)
            columns = self._columns[part]
            multipliers = 2 * across[self._batch[part]] + columns @ of_columns
            forms[part] += np.sum(multipliers * columns, axis=1)
        return forms

    def exposures(self, groups: sparse.sparray) -> np.ndarray:
        """Groups x coefficients, from cells x groups: the sum of d_i z_i over each group's cells.

        Times a gene's coefficients, that is its expected total in each group.
        """
        depths = sparse.csr_array(groups.T, dtype=float, copy=True)
        depths.data *= self.depth[depths.indices]
        of_batches = (depths @ self._in_batch.T).toarray()
        return np.hstack([of_batches, depths @ self._columns])

    def rates(self, coefficients: np.ndarray, groups: sparse.csr_array) -> np.ndarray:
        """For each stored entry of groups x cells, the cell's rate z' b, with the group's row b of `coefficients`."""
        rates = np.empty(groups.nnz)
        for row, (start, end) in zip(coefficients, pairwise(groups.indptr), strict=True):
            cells = groups.indices[start:end]
            intercepts = row[self._batch[cells]]
            slopes = row[self._n_batches :]
            rates[start:end] = intercepts + self._columns[cells] @ slopes
        return rates

    def coefficients(self, counts: np.ndarray) -> np.ndarray:
        """The fitted b, as coefficients x genes, from cells x genes."""
        if not self.is_reference.all():
            counts = counts * self.is_reference[:, None]
        products = np.vstack([self._in_batch @ counts, self._columns.T @ counts])
        return self.inverse @ products

    def coefficients_of_reference(self, counts: np.ndarray) -> np.ndarray:
        """The same, from the reference cells alone x genes, which is quicker where those are few."""
        in_batch, columns = self._of_reference
        return self.inverse @ np.vstack([in_batch @ counts, columns.T @ counts])

    @cached_property
    def _of_reference(self) -> tuple[sparse.csr_array, np.ndarray]:
        return self._in_batch[:, self.is_reference], self._columns[self.is_reference]

    def means(self, coefficients: np.ndarray) -> np.ndarray:
        """The fitted d z' b, as cells x genes, from coefficients x genes."""
        intercepts, slopes = np.split(coefficients, [self._n_batches])
        means = self._columns @ slopes
        means += intercepts[self._batch]
        means *= self.depth[:, None]
        return means

    def subtract_fit(self, values: np.ndarray) -> None:
        """Turn `values` into least-squares residuals, in place. This is for a model with a depth of 1.

        They are genes x cells, in single precision, which is quicker.
        """
        of_reference = values if self.is_reference.all() else values * self.is_reference
        has_batches = self._n_batches > 1
        if has_batches:
            batch_totals = np.array([np.bincount(self._batch, row, self._n_batches) for row in of_reference])
        else:
            batch_totals = np.array([[row.sum()] for row in of_reference])
        products = np.hstack([batch_totals, of_reference @ self._float32_columns])
        coefficients = (products @ self.inverse).astype(np.float32)
        intercepts, slopes = np.hsplit(coefficients, [self._n_batches])

        values -= slopes @ self._float32_columns.T
        if has_batches:
            values -= intercepts.take(self._batch, axis=1)
        else:
            values -= intercepts

    @cached_property
    def _float32_columns(self) -> np.ndarray:
        return self._columns.astype(np.float32)
