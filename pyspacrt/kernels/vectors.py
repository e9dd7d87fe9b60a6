"""Sums of vectors, which inside a kernel are quicker than NumPy's and need no BLAS."""

import numpy as np

from pyspacrt.kernels.jit import vector_kernel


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
