"""Operations on vectors for use in kernels. The sums run faster than NumPy's, and the rest compile much faster."""

import numpy as np

from pyspacrt.kernels.jit import kernel, vector_kernel

_GAP_RATIO = 2.25


@vector_kernel
def dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@vector_kernel
def total_of(values: np.ndarray) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total


@kernel
def extremes(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest. Both are NaN if any value is, or if there are none."""
    least = greatest = values[0] if values.size else np.nan
    for value in values:
        if np.isnan(value):
            return value, value
        least = min(least, value)
        greatest = max(greatest, value)
    return least, greatest


@kernel
def sorted_between(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """The values over `low` and up to `high`, in rising order: Shell's sort, with Tokuda's ratio of gaps."""
    kept = np.empty(values.size)
    size = 0
    for value in values:
        if low < value <= high:
            kept[size] = value
            size += 1

    gap = size
    while gap > 1:
        gap = max(int(gap / _GAP_RATIO), 1) | 1  # Odd gaps share fewer factors.
        for i in range(gap, size):
            value = kept[i]
            place = i
            while place >= gap and kept[place - gap] > value:
                kept[place] = kept[place - gap]
                place -= gap
            kept[place] = value
    return kept[:size]
