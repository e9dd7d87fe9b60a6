"""Weighted least squares on a design that many traits share, each with its own rows and weights.

The design X is stored once, row by row (`RowDesign`), and a trait uses some of its rows (`Regressors`). The trait's
weighted fit (`LeastSquares`) then needs only a small matrix T, such that Q = X T is orthonormal under its weights W:

    totals = X' W y,        slopes = T' totals = Q' W y,        fitted values = Q slopes = X (T slopes).

So a vector's *slopes* are its coordinates on Q. Q itself, which would be a copy of the design, is never built.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyspacrt.kernels.fits import by_row
from pyspacrt.kernels.instructions import CACHE_LINE, VECTOR_BYTES
from pyspacrt.models.design import LEAST_MEAN_SQUARE, NO_WEIGHT, ONE_ROUND_ABOVE, RANK_TOLERANCE, Design

_ROWS_AT_ONCE = 1024
_WELL_CONDITIONED = 1e-4
"""A direction in which a trait's rows keep this share of the shared design's variance loses few digits to it."""


def aligned_zeros(rows: int, width: int, dtype: type) -> np.ndarray:
    """A matrix of zeros that starts on a cache line, so that its rows lie in as few as they can."""
    item_bytes = np.dtype(dtype).itemsize
    size = rows * width
    space: np.ndarray = np.zeros(size + CACHE_LINE // item_bytes, dtype)
    bytes_to_next_line = -space.ctypes.data % CACHE_LINE
    start = bytes_to_next_line // item_bytes
    return space[start : start + size].reshape(rows, width)


def padded_zeros(rows: int, width: int, dtype: type = np.float64) -> np.ndarray:
    """`aligned_zeros`, widened to two or more whole vectors, as `kernels.variants.carrier_sums` takes its columns."""
    lanes = VECTOR_BYTES // np.dtype(dtype).itemsize
    vectors = max(math.ceil(width / lanes), 2)
    return aligned_zeros(rows, vectors * lanes, dtype)


class RowDesign:
    """A design stored row by row: an intercept for each level of one factor, and further numeric columns."""

    def __init__(self, level: np.ndarray, levels: int, columns: np.ndarray) -> None:
        self.level = level
        """Each row's level, from 0 up."""
        self.levels = levels
        """How many levels there are."""
        self.columns = columns
        """Rows x columns, padded with columns of zeros as by `padded_zeros`."""

    @classmethod
    def of(cls, design: Design, places: np.ndarray, n: int) -> "RowDesign":
        """n rows, of which the row `places[i]` is the design's row i, in its caller's order. The others are 0."""
        sorted_places = design.sort(places)
        level = np.zeros(n, np.int32)
        level[sorted_places] = np.repeat(np.arange(design.groups), np.diff(design.bounds))
        width = len(design.columns)
        columns = padded_zeros(n, width)
        for first in range(0, design.n, _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            columns[sorted_places[rows], :width] = design.columns[:, rows].T
        return cls(level, design.groups, columns)

    @classmethod
    def constant(cls, n: int) -> "RowDesign":
        """An intercept alone, for n rows."""
        return cls(level=np.zeros(n, np.int32), levels=1, columns=padded_zeros(n, 0))

    @cached_property
    def single_by_column(self) -> np.ndarray:
        """Columns x rows, in single precision and without the padding. Fitted values come fastest from this."""
        used = np.flatnonzero(self.columns.any(axis=0))
        width = used.max(initial=0) + 1
        return np.ascontiguousarray(self.columns[:, :width].T, np.float32)

    @cached_property
    def single_precision(self) -> np.ndarray:
        """`columns` in single precision, padded anew to whole vectors of that."""
        n, width = self.columns.shape
        columns = padded_zeros(n, width, np.float32)
        columns[:, :width] = self.columns
        return columns


@dataclass(frozen=True, eq=False)
class Regressors:
    """One model's rows of a `RowDesign`: its matrix X, with the levels' indicators and then the padded columns."""

    design: RowDesign
    places: np.ndarray
    """The model's row i is the design's row `places[i]`."""
    is_by_sample: bool = False
    """Whether the design has a row for each genotyped sample, so that `places` are the model's samples."""

    @classmethod
    def of(cls, design: Design) -> "Regressors":
        """All the rows of a design that is not shared."""
        every_row = np.arange(design.n)
        return cls(RowDesign.of(design, every_row, design.n), every_row)

    @classmethod
    def constant(cls, n: int) -> "Regressors":
        """An intercept alone, for n rows."""
        return cls(RowDesign.constant(n), np.arange(n))

    @property
    def arrays(self) -> by_row.Rows:
        """X as the kernels take it."""
        design = self.design
        return by_row.Rows(design.level, design.columns, design.levels, self.places)

    @property
    def width(self) -> int:
        """The columns of X, padding included: the length of a vector of coefficients or totals."""
        return self.design.levels + self.design.columns.shape[1]

    @property
    def level(self) -> np.ndarray:
        """Of each of the model's rows."""
        return self.design.level[self.places]

    def matrix(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """These rows of X, written out with an indicator for each level."""
        design = self.design
        places = self.places[rows]
        indicators = design.level[places, None] == np.arange(design.levels)
        return np.hstack([indicators, design.columns[places]])

    def totals(self, values: np.ndarray) -> np.ndarray:
        """values @ X, from vectors x rows to vectors x `width`."""
        out = np.zeros((len(values), self.width))
        by_row.add_totals(self.arrays, values, out)
        return out

    def fitted(self, coefficients: np.ndarray, is_single: bool = False) -> np.ndarray:
        """coefficients @ X', as vectors x rows. With `is_single`, the product is in single precision."""
        out = np.empty((len(coefficients), self.places.size))
        of_columns = self.columns_part(coefficients, is_single)
        by_row.fill_fitted(self.arrays, coefficients, of_columns, 1.0, out)
        return out

    def columns_part(self, coefficients: np.ndarray, is_single: bool) -> np.ndarray:
        """The fitted values without the levels' intercepts, as vectors x all the rows of the shared design."""
        on_columns = coefficients[:, self.design.levels :]
        if not is_single:
            return on_columns @ self.design.columns.T
        columns = self.design.single_by_column
        unpadded = on_columns[:, : len(columns)]
        return unpadded.astype(np.float32) @ columns

    def spans(self, design: Design) -> bool:
        """Whether these rows span the same space as that design, built from them alone, to nearly full precision."""
        n = self.places.size
        fit = LeastSquares(self, np.ones(n))
        return fit.rank == design.rank and fit.least_eigenvalue > _WELL_CONDITIONED * n


class LeastSquares:
    """Weighted least squares on some regressors, with a weight for each of their rows.

    The columns are centred at their levels' weighted means, and then whitened: if their weighted Gram matrix is
    V diag(lambda) V', they are multiplied by V diag(lambda)^-1/2. Q is the levels' indicators, each over the root of
    its total weight, and then those whitened columns.
    """

    def __init__(self, regressors: Regressors, weights: np.ndarray) -> None:
        self.regressors = regressors
        self.weights = weights
        self._level_totals = np.bincount(regressors.level, weights, regressors.design.levels)
        """Each level's total weight."""
        self._means = self._level_means()
        """Levels x columns."""

        eigenvalues, vectors = np.linalg.eigh(self._gram())
        largest = eigenvalues.max(initial=0.0)
        usable = eigenvalues > max(RANK_TOLERANCE * largest, LEAST_MEAN_SQUARE * self._level_totals.sum())
        self._whitening = np.ascontiguousarray(vectors[:, usable] / np.sqrt(eigenvalues[usable]))
        """Columns x directions. The padding, and directions in which the weights leave no variance, are dropped."""
        self.least_eigenvalue = eigenvalues[usable].min(initial=np.inf)
        """The Gram matrix's least eigenvalue that counts."""
        if not self.least_eigenvalue > ONE_ROUND_ABOVE * largest:
            self._whiten_again()

    def _level_means(self) -> np.ndarray:
        """Each column's weighted mean within each level."""
        design = self.regressors.arrays
        means = np.zeros((design.levels, design.columns.shape[1]))
        by_row.add_level_totals(design, np.ascontiguousarray(self.weights), means)
        means /= np.maximum(self._level_totals, NO_WEIGHT)[:, None]
        return means

    def _gram(self, whitening: np.ndarray | None = None) -> np.ndarray:
        """The weighted Gram matrix of the centred columns, or of their product with `whitening`."""
        width = self._means.shape[1] if whitening is None else whitening.shape[1]
        gram = np.zeros((width, width))
        for _, block in self._centred_rows(np.sqrt(self.weights)):
            if whitening is not None:
                block = block @ whitening
            gram += block.T @ block
        return gram

    def _whiten_again(self) -> None:
        """A second round repairs what uneven weights cost the first in accuracy."""
        eigenvalues, vectors = np.linalg.eigh(self._gram(self._whitening))
        usable = eigenvalues > RANK_TOLERANCE * eigenvalues.max(initial=0.0)
        correction = vectors[:, usable] / np.sqrt(eigenvalues[usable])
        self._whitening = self._whitening @ correction

    def _centred_rows(self, scales: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of rows, and their centred columns with each row times its scale. Each block overwrites the last."""
        design = self.regressors.arrays
        space = np.empty((_ROWS_AT_ONCE, design.columns.shape[1]))
        for first in range(0, scales.size, _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            block = design._replace(places=design.places[rows])
            centred = space[: scales[rows].size]
            by_row.fill_centred(block, self._means, scales[rows], centred)
            yield rows, centred

    @property
    def _has_weight(self) -> np.ndarray:
        """For each level, whether it has a part in the fit."""
        return self._level_totals > NO_WEIGHT

    @property
    def rank(self) -> int:
        """The number of Q's columns."""
        return int(np.count_nonzero(self._has_weight)) + self._whitening.shape[1]

    @cached_property
    def transform(self) -> np.ndarray:
        """T, with Q = X T. It is the regressors' width x the rank."""
        used = np.flatnonzero(self._has_weight)
        out = np.zeros((self.regressors.width, self.rank))
        out[used, np.arange(used.size)] = self._level_totals[used] ** -0.5
        # A whitened column is (columns - indicators @ means) @ whitening.
        on_indicators = -self._means @ self._whitening
        out[:, used.size :] = np.vstack([on_indicators, self._whitening])
        return out

    def slopes(self, weighted: np.ndarray) -> np.ndarray:
        """Q' W y for each row W y of `weighted`: from vectors x rows to vectors x rank."""
        return self.regressors.totals(weighted) @ self.transform

    def fitted(self, slopes: np.ndarray) -> np.ndarray:
        """Q times each row of `slopes`: from vectors x rank to vectors x rows."""
        return self.regressors.fitted(slopes @ self.transform.T)

    def residual(self, y: np.ndarray) -> np.ndarray:
        """y - Q Q' W y, for one vector."""
        slopes = self.slopes((self.weights * y)[None])
        return y - self.fitted(slopes)[0]

    def squared_lengths(self) -> np.ndarray:
        """Of the rows of Q. Times the weights, they are the leverages."""
        of_levels = 1 / np.where(self._has_weight, self._level_totals, np.inf)
        return self._squared_lengths_of_columns + of_levels[self.regressors.level]

    @cached_property
    def _squared_lengths_of_columns(self) -> np.ndarray:
        """The whitened columns' part of `squared_lengths`."""
        out = np.empty(self.weights.size)
        for rows, centred in self._centred_rows(np.ones(out.size)):
            whitened = centred @ self._whitening
            out[rows] = np.einsum("ij,ij->i", whitened, whitened)
        return out

    def with_levels_reweighted(self, weights: np.ndarray) -> "LeastSquares":
        """An approximate fit for weights near these, in which only the levels' totals change.

        The columns keep their centring and whitening, so it needs no new Gram matrix.
        """
        other = copy.copy(self)
        other.weights = weights
        other._squared_lengths_of_columns = self._squared_lengths_of_columns
        totals = np.bincount(self.regressors.level, weights, self._level_totals.size)
        other._level_totals = np.where(self._has_weight, totals, 0)
        # The copy must not keep the cached transform, which has the old totals in it.
        vars(other).pop("transform", None)
        return other
