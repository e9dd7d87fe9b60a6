"""The centred, orthogonal columns of a design."""

import math

import numpy as np

from pyspacrt.kernels.jit import vector_kernel
from pyspacrt.kernels.vectors import dot, total_of


@vector_kernel
def orthogonalise(columns: np.ndarray, bounds: np.ndarray, kept: np.ndarray) -> int:
    """Make `columns` (covariates x rows) those of a `KernelDesign`, in place. Returns how many are independent.

    Those move to the front, and `kept` says which they were.
    """
    rank = 0
    n = columns.shape[1]
    for j in range(columns.shape[0]):
        x = columns[j]
        raw = spread = left = dot(x, x)
        for repeat in range(2):
            for g in range(bounds.size - 1):
                part = x[bounds[g] : bounds[g + 1]]
                mean = total_of(part) / part.size
                for i in range(part.size):
                    part[i] -= mean
            if repeat == 0:
                spread = dot(x, x)
            for k in range(rank):
                other = columns[k]
                share = dot(x, other) / n
                for i in range(n):
                    x[i] -= share * other[i]
            left = dot(x, x)
            # A second round is needed only when the first cancelled most of the column.
            if left > 1e-3 * raw:
                break
        kept[j] = left > 1e-16 * spread and left > 1e-28 * raw
        if kept[j]:
            target = columns[rank]
            scale = math.sqrt(n / left)
            for i in range(n):
                target[i] = x[i] * scale
            rank += 1
    return rank
