"""Rows that are not in a design: their predictions, and a design with them put in."""

import numpy as np

from pyspacrt.kernels.elementary import same_precision_exp
from pyspacrt.kernels.jit import kernel, use_wide_vectors, vector_kernel


@vector_kernel
def predict(groups: np.ndarray, columns: np.ndarray, beta: np.ndarray, out: np.ndarray) -> None:
    """exp(linear predictor) for rows outside a design, from their groups and columns (covariates x rows) in it."""
    use_wide_vectors()
    real = out.dtype.type
    first_slope = beta.size - 1 - columns.shape[0]
    for start in range(0, out.size, 2048):
        part, part_groups = out[start : start + 2048], groups[start : start + 2048]
        for i in range(part.size):
            part[i] = beta[np.uint64(part_groups[i])]
        for j in range(columns.shape[0]):
            x = columns[j, start : start + 2048]
            slope = real(beta[first_slope + j])
            for i in range(part.size):
                part[i] += slope * x[i]
        for i in range(part.size):
            part[i] = same_precision_exp(min(part[i], real(60))) if part[i] > real(-700) else real(0)


@kernel
def with_rows(columns: np.ndarray, places: np.ndarray, added: np.ndarray) -> np.ndarray:
    """`np.insert` along the second axis, for rising `places`."""
    out = np.empty((columns.shape[0], columns.shape[1] + places.size))
    for j in range(columns.shape[0]):
        start = 0
        for k in range(places.size + 1):
            stop = places[k] if k < places.size else columns.shape[1]
            source = columns[j, start:stop]
            target = out[j, start + k : stop + k]
            for i in range(source.size):
                target[i] = source[i]
            if k < places.size:
                out[j, stop + k], start = added[j, k], stop
    return out
