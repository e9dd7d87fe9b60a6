"""The centred, orthogonal columns of a design, by modified Gram-Schmidt with one reorthogonalisation.

Each column x in turn is centred within the groups, and loses its projection on each column q that was kept before it:
x <- x - (x'q / n) q. If more than rounding error is left, it is scaled to mean square 1 and kept.
"""

import math

import numpy as np

from pyspacrt.kernels.jit import vector_kernel
from pyspacrt.kernels.vectors import dot, total_of

_LITTLE_CANCELLED = 1e-3
"""A column that keeps this share of its sum of squares has lost few digits, and needs no second round."""
_COLLINEAR = 1e-16
"""One that keeps no more than this share of its centred sum of squares is a combination of the earlier columns."""
_ROUNDING = 1e-28
"""One that keeps no more than this share of its raw sum of squares is left with only the rounding of its values."""


@vector_kernel
def orthogonalise(columns: np.ndarray, bounds: np.ndarray, kept: np.ndarray) -> int:
    """Make `columns` (covariates x rows) those of a `KernelDesign`, in place. Returns how many are independent.

    Those move to the front, and `kept` is filled with a flag for each original column. Group g has the rows from
    `bounds[g]` to `bounds[g + 1]`.
    """
    rank = 0
    n = columns.shape[1]
    for j in range(columns.shape[0]):
        x = columns[j]
        raw_squares = dot(x, x)
        centred_squares = raw_squares
        residual_squares = raw_squares
        for repeat in range(2):
            # Take out the groups' intercepts.
            for g in range(bounds.size - 1):
                in_group = x[bounds[g] : bounds[g + 1]]
                mean = total_of(in_group) / in_group.size
                for i in range(in_group.size):
                    in_group[i] -= mean
            if repeat == 0:
                centred_squares = dot(x, x)

            # Take out the earlier columns, whose sums of squares are n.
            for k in range(rank):
                earlier = columns[k]
                slope = dot(x, earlier) / n
                for i in range(n):
                    x[i] -= slope * earlier[i]
            residual_squares = dot(x, x)
            if residual_squares > _LITTLE_CANCELLED * raw_squares:
                break

        is_independent = residual_squares > _COLLINEAR * centred_squares
        kept[j] = is_independent and residual_squares > _ROUNDING * raw_squares
        if kept[j]:
            target = columns[rank]
            scale = math.sqrt(n / residual_squares)
            for i in range(n):
                target[i] = x[i] * scale
            rank += 1
    return rank
