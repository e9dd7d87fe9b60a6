"""A design that many traits share, each with its own rows and weights.

A trait's weighted least-squares fit needs only a small matrix beside the shared design: the map T from a vector's
totals X' W y to its coordinates on a basis Q = X T that is orthonormal under W. Those coordinates are its *slopes*.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyspacrt.kernels.fits import by_row
from pyspacrt.kernels.instructions import CACHE_LINE, VECTOR_BYTES
from pyspacrt.models.design import Design

_ROWS_AT_ONCE = 1024
_WELL_CONDITIONED = 1e-4
"""A direction in which a trait's rows keep this share of the shared design's variance loses few digits to it."""


def aligned_zeros(rows: int, width: int, dtype: type) -> np.ndarray:
    """It starts on a cache line, so that its rows lie in as few as they can."""
    size = np.dtype(dtype).itemsize
    space: np.ndarray = np.zeros(rows * width + CACHE_LINE // size, dtype)
    start = -space.ctypes.data % CACHE_LINE // size
    return space[start : start + rows * width].reshape(rows, width)


def padded_zeros(rows: int, width: int, dtype: type = np.float64) -> np.ndarray:
    """At least so wide, in two or more whole vectors, as `kernels.variants.carrier_sums` takes its columns."""
    lanes = VECTOR_BYTES // np.dtype(dtype).itemsize
    return aligned_zeros(rows, max(-(-width // lanes), 2) * lanes, dtype)


class RowDesign:
    """An intercept for each level, and further columns, row by row. The columns are padded with zeros."""

    def __init__(self, level: np.ndarray, levels: int, columns: np.ndarray) -> None:
        self.level, self.levels, self.columns = level, levels, columns

    @classmethod
    def of(cls, design: Design, places: np.ndarray, n: int) -> "RowDesign":
        """With the design's rows at these places among n. The others are 0."""
        in_order = design.sort(places)
        level = np.zeros(n, np.int32)
        level[in_order] = np.repeat(np.arange(design.bounds.size - 1), np.diff(design.bounds))
        columns = padded_zeros(n, len(design.columns))
        for first in range(0, design.n, _ROWS_AT_ONCE):
            some = slice(first, first + _ROWS_AT_ONCE)
            columns[in_order[some], : len(design.columns)] = design.columns[:, some].T
        return cls(level, design.bounds.size - 1, columns)

    @classmethod
    def constant(cls, n: int) -> "RowDesign":
        return cls(np.zeros(n, np.int32), 1, padded_zeros(n, 0))

    @cached_property
    def single_by_column(self) -> np.ndarray:
        """Columns x rows, in single precision and without the padding. Fitted values come fastest from this."""
        used = np.flatnonzero(self.columns.any(axis=0))
        return np.ascontiguousarray(self.columns[:, : used.max(initial=0) + 1].T, np.float32)

    @cached_property
    def single_precision(self) -> np.ndarray:
        columns = padded_zeros(len(self.columns), self.columns.shape[1], np.float32)
        columns[:, : self.columns.shape[1]] = self.columns
        return columns


@dataclass(frozen=True, eq=False)
class Regressors:
    """One model's rows of a `RowDesign`."""

    design: RowDesign
    places: np.ndarray
    is_by_sample: bool = False
    """Whether the design has a row for each genotyped sample, so that `places` are the model's samples."""

    @classmethod
    def of(cls, design: Design) -> "Regressors":
        every = np.arange(design.n)
        return cls(RowDesign.of(design, every, design.n), every)

    @classmethod
    def constant(cls, n: int) -> "Regressors":
        return cls(RowDesign.constant(n), np.arange(n))

    @property
    def arrays(self) -> by_row.Rows:
        return by_row.Rows(self.design.level, self.design.columns, self.design.levels, self.places)

    @property
    def width(self) -> int:
        """Of a vector of coefficients or totals."""
        return self.design.levels + self.design.columns.shape[1]

    @property
    def level(self) -> np.ndarray:
        return self.design.level[self.places]

    def matrix(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """These rows, with an indicator for each level."""
        places = self.places[rows]
        indicators = self.design.level[places, None] == np.arange(self.design.levels)
        return np.hstack([indicators, self.design.columns[places]])

    def totals(self, values: np.ndarray) -> np.ndarray:
        """values X, for vectors x rows."""
        out = np.zeros((len(values), self.width))
        by_row.add_totals(self.arrays, values, out)
        return out

    def fitted(self, coefficients: np.ndarray, is_single: bool = False) -> np.ndarray:
        """coefficients X', as vectors x rows. With `is_single`, the product is in single precision."""
        out = np.empty((len(coefficients), self.places.size))
        by_row.fill_fitted(self.arrays, coefficients, self.columns_part(coefficients, is_single), 1.0, out)
        return out

    def columns_part(self, coefficients: np.ndarray, is_single: bool) -> np.ndarray:
        """Of the fitted values, for all the design's rows and without its levels."""
        slopes = coefficients[:, self.design.levels :]
        if not is_single:
            return slopes @ self.design.columns.T
        columns = self.design.single_by_column
        return slopes[:, : len(columns)].astype(np.float32) @ columns

    def spans(self, design: Design) -> bool:
        """Whether these rows span the same space as that design of them, to nearly full precision."""
        fit = LeastSquares(self, np.ones(self.places.size))
        return fit.rank == design.rank and fit.least_variance > _WELL_CONDITIONED * self.places.size


class LeastSquares:
    """Weighted least squares: the columns are centred within levels, and then whitened by their Gram matrix."""

    def __init__(self, regressors: Regressors, weights: np.ndarray) -> None:
        self.regressors, self.weights = regressors, weights
        design = regressors.design
        self._level_totals = np.bincount(regressors.level, weights, design.levels)
        self._means = np.zeros((design.levels, design.columns.shape[1]))
        by_row.add_level_totals(regressors.arrays, np.ascontiguousarray(weights), self._means)
        self._means /= np.maximum(self._level_totals, 1e-300)[:, None]
        self._whitening = np.eye(design.columns.shape[1])
        self.least_variance = np.inf
        """The Gram matrix's least eigenvalue that counts."""
        for repeat in range(2):  # The second round repairs what uneven weights cost the first in accuracy.
            gram = np.zeros((self._whitening.shape[1],) * 2)
            for _, centred in self._centred_rows(np.sqrt(weights)):
                whitened = centred @ self._whitening if repeat else centred
                gram += whitened.T @ whitened
            values, vectors = np.linalg.eigh(gram)
            floor = 1e-13 * values.max(initial=0.0)
            usable = values > (floor if repeat else max(floor, 1e-24 * self._level_totals.sum()))
            self._whitening = self._whitening @ (vectors[:, usable] / np.sqrt(values[usable]))
            if not repeat:
                self.least_variance = values[usable].min(initial=np.inf)
            if self.least_variance > 1e-3 * values.max(initial=0.0):
                break

    def _centred_rows(self, scales: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        design = self.regressors.arrays
        space = np.empty((_ROWS_AT_ONCE, design.columns.shape[1]))
        for first in range(0, scales.size, _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            centred = space[: scales[rows].size]
            by_row.fill_centred(design._replace(places=design.places[rows]), self._means, scales[rows], centred)
            yield rows, centred

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self._level_totals > 1e-300)) + self._whitening.shape[1]

    @cached_property
    def transform(self) -> np.ndarray:
        """T, which is the regressors' width x the rank."""
        used = np.flatnonzero(self._level_totals > 1e-300)
        out = np.zeros((self.regressors.width, self.rank))
        out[used, np.arange(used.size)] = self._level_totals[used] ** -0.5
        out[:, used.size :] = np.vstack([-self._means @ self._whitening, self._whitening])
        return out

    def slopes(self, weighted: np.ndarray) -> np.ndarray:
        """Q' W y for each row of `weighted`, which is W y."""
        return self.regressors.totals(weighted) @ self.transform

    def fitted(self, slopes: np.ndarray) -> np.ndarray:
        """Q times each row of `slopes`."""
        return self.regressors.fitted(slopes @ self.transform.T)

    def residual(self, y: np.ndarray) -> np.ndarray:
        return y - self.fitted(self.slopes((self.weights * y)[None]))[0]

    def squared_lengths(self) -> np.ndarray:
        """Of the rows of Q. Times the weights, they are the leverages."""
        return (
            self._of_columns
            + 1 / np.where(self._level_totals > 1e-300, self._level_totals, np.inf)[self.regressors.level]
        )

    @cached_property
    def _of_columns(self) -> np.ndarray:
        out = np.empty(self.weights.size)
        for rows, centred in self._centred_rows(np.ones(out.size)):
            whitened = centred @ self._whitening
            out[rows] = np.einsum("ij,ij->i", whitened, whitened)
        return out

    def with_levels_reweighted(self, weights: np.ndarray) -> "LeastSquares":
        """An approximate fit for weights near these, in which only the levels' totals change."""
        other = copy.copy(self)
        other.weights, other._of_columns = weights, self._of_columns
        totals = np.bincount(self.regressors.level, weights, self._level_totals.size)
        other._level_totals = np.where(self._level_totals > 1e-300, totals, 0)
        vars(other).pop("transform", None)
        return other
