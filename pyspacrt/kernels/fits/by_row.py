"""Products with a design matrix X that is stored row by row, and of which a model uses only some rows.

X is an indicator for each level of one factor, followed by numeric columns. The indicators are never built: each row
has its level's number. `models.regressors` makes weighted least squares from these products.

Indices are cast to unsigned integers, which spares numba's check for a negative index and lets the loops vectorise.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.jit import leaf_kernel


class Rows(NamedTuple):
    """One model's rows of a stored design.

    A vector of coefficients, or of totals, has an entry for each of the `levels` and then one for each column.
    """

    level: np.ndarray
    """Each stored row's level of the factor, from 0 up."""
    columns: np.ndarray
    """Stored rows x numeric columns."""
    levels: int
    """How many levels the factor has."""
    places: np.ndarray
    """The model's row i is the stored row `places[i]`."""


@leaf_kernel
def fitted_value(design: Rows, row: int, coefficients: np.ndarray) -> float:
    """X[row] @ coefficients, for one of the model's rows."""
    place = np.uint64(design.places[np.uint64(row)])
    first_slope = np.uint64(design.levels)
    total = 0.0
    for k in range(design.columns.shape[1]):
        column = np.uint64(k)
        total += design.columns[place, column] * coefficients[first_slope + column]
    level = np.uint64(design.level[place])
    return total + coefficients[level]


@leaf_kernel
def add_totals(design: Rows, values: np.ndarray, out: np.ndarray) -> None:
    """out += values @ X, where `values` is vectors x the model's rows, and `out` is vectors x (levels + columns)."""
    first_slope = np.uint64(design.levels)
    for i in range(design.places.size):
        place = np.uint64(design.places[i])
        for j in range(len(values)):
            value = values[j, i]
            level = np.uint64(design.level[place])
            out[j, level] += value
            for k in range(design.columns.shape[1]):
                column = np.uint64(k)
                out[j, first_slope + column] += value * design.columns[place, column]


@leaf_kernel
def add_level_totals(design: Rows, weights: np.ndarray, out: np.ndarray) -> None:
    """Add each column's weighted total within each level to `out`, which is levels x columns."""
    for i in range(design.places.size):
        place = np.uint64(design.places[i])
        level = np.uint64(design.level[place])
        weight = weights[i]
        for k in range(design.columns.shape[1]):
            column = np.uint64(k)
            out[level, column] += weight * design.columns[place, column]


@leaf_kernel
def fill_centred(design: Rows, means: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    """Centre the model's rows within levels, and scale them: out[i] = scales[i] (columns[i] - means[level of i]).

    `means` is levels x columns, and `out` is the model's rows x columns.
    """
    for i in range(design.places.size):
        place = np.uint64(design.places[i])
        level = np.uint64(design.level[place])
        scale = scales[i]
        for k in range(design.columns.shape[1]):
            column = np.uint64(k)
            out[i, column] = scale * (design.columns[place, column] - means[level, column])


@leaf_kernel
def fill_fitted(design: Rows, coefficients: np.ndarray, of_columns: np.ndarray, sign: float, out: np.ndarray) -> None:
    """out = sign * coefficients @ X', as vectors x the model's rows.

    `of_columns` (vectors x all the stored rows) is the numeric columns' part of that product, which BLAS finds faster.
    This picks the model's rows from it, and adds their levels' intercepts.
    """
    for j in range(len(out)):
        intercepts = coefficients[j]
        columns_part = of_columns[j]
        fitted = out[j]
        for i in range(design.places.size):
            place = np.uint64(design.places[i])
            level = np.uint64(design.level[place])
            fitted[i] = sign * (columns_part[place] + intercepts[level])
