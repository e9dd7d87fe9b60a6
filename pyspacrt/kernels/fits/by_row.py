"""Sums and fitted values of a design that is stored row by row, of which a model uses some rows."""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.jit import leaf_kernel


class Rows(NamedTuple):
    """The model's row i is row `places[i]` of `level` and `columns`.

    A vector of coefficients, or of totals, has an entry for each of the `levels` and then one for each column.
    """

    level: np.ndarray
    columns: np.ndarray
    levels: int
    places: np.ndarray


@leaf_kernel
def fitted_value(design: Rows, row: int, coefficients: np.ndarray) -> float:
    place, first = np.uint64(design.places[np.uint64(row)]), np.uint64(design.levels)
    total = 0.0
    for k in range(design.columns.shape[1]):
        total += design.columns[place, np.uint64(k)] * coefficients[first + np.uint64(k)]
    return total + coefficients[np.uint64(design.level[place])]


@leaf_kernel
def add_totals(design: Rows, values: np.ndarray, out: np.ndarray) -> None:
    """Add each row of `values` times the design to that row of `out`."""
    first = np.uint64(design.levels)
    for i in range(design.places.size):
        place = np.uint64(design.places[i])
        for j in range(len(values)):
            value = values[j, i]
            out[j, np.uint64(design.level[place])] += value
            for k in range(design.columns.shape[1]):
                out[j, first + np.uint64(k)] += value * design.columns[place, np.uint64(k)]


@leaf_kernel
def add_level_totals(design: Rows, weights: np.ndarray, out: np.ndarray) -> None:
    """Add each column's weighted total within each level to `out`, which is levels x columns."""
    for i in range(design.places.size):
        place = np.uint64(design.places[i])
        level, weight = np.uint64(design.level[place]), weights[i]
        for k in range(design.columns.shape[1]):
            out[level, np.uint64(k)] += weight * design.columns[place, np.uint64(k)]


@leaf_kernel
def fill_centred(design: Rows, means: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    """out[i] = scales[i] (row i's columns less its level's `means`)."""
    for i in range(design.places.size):
        place = np.uint64(design.places[i])
        level, scale = np.uint64(design.level[place]), scales[i]
        for k in range(design.columns.shape[1]):
            out[i, np.uint64(k)] = scale * (design.columns[place, np.uint64(k)] - means[level, np.uint64(k)])


@leaf_kernel
def fill_fitted(design: Rows, coefficients: np.ndarray, of_columns: np.ndarray, sign: float, out: np.ndarray) -> None:
    """Fitted values of the model's rows, given the columns' part of them for all the stored rows; times `sign`."""
    for j in range(len(out)):
        intercepts, parts, fitted = coefficients[j], of_columns[j], out[j]
        for i in range(design.places.size):
            place = np.uint64(design.places[i])
            fitted[i] = sign * (parts[place] + intercepts[np.uint64(design.level[place])])
