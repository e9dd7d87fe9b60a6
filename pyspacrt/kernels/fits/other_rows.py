"""Rows that are not in a design: their predictions, and a design with them put in.

A screen fits each gene once on the shared cells (`screen.pair_tests.shared_fits`). These kernels carry that fit, or
that design, over to further cells.
"""

import numpy as np

from pyspacrt.kernels.elementary import same_precision_exp
from pyspacrt.kernels.jit import kernel, use_wide_vectors, vector_kernel

_ROWS_AT_ONCE = 2048
"""So many predictors stay in the cache while each column is added to them."""
_LARGEST_PREDICTOR = 60
"""An extrapolated mean is capped at exp of this."""
_LEAST_PREDICTOR = -700
"""From here down the mean is exactly 0, as in a group whose counts were all 0."""


@vector_kernel
def predict(groups: np.ndarray, columns: np.ndarray, beta: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the means of a log-linear model, exp(intercept of the row's group + slopes @ columns).

    `groups` has each row's group. `columns` (covariates x rows) is on the basis of the design that was fitted, and
    `beta` is one response's row, as `kernels.fits.glm` lays it out. The arithmetic has the precision of `out`.
    """
    use_wide_vectors()
    real = out.dtype.type
    width = columns.shape[0]
    first_slope = beta.size - 1 - width
    for start in range(0, out.size, _ROWS_AT_ONCE):
        stop = start + _ROWS_AT_ONCE
        part = out[start:stop]
        part_groups = groups[start:stop]
        for i in range(part.size):
            part[i] = beta[np.uint64(part_groups[i])]
        for j in range(width):
            x = columns[j, start:stop]
            slope = real(beta[first_slope + j])
            for i in range(part.size):
                part[i] += slope * x[i]
        for i in range(part.size):
            capped = min(part[i], real(_LARGEST_PREDICTOR))
            part[i] = same_precision_exp(capped) if part[i] > real(_LEAST_PREDICTOR) else real(0)


@kernel
def with_rows(columns: np.ndarray, places: np.ndarray, added: np.ndarray) -> np.ndarray:
    """`np.insert(columns, places, added, axis=1)`, for rising `places`.

    `columns` is covariates x rows, and `added` is covariates x places. Added row k goes before the row `places[k]`.
    """
    width, n = columns.shape
    out = np.empty((width, n + places.size))
    for j in range(width):
        start = 0
        for k in range(places.size + 1):
            # The rows between two insertions move up by the k insertions before them.
            stop = places[k] if k < places.size else n
            source = columns[j, start:stop]
            target = out[j, start + k : stop + k]
            for i in range(source.size):
                target[i] = source[i]
            if k < places.size:
                out[j, stop + k] = added[j, k]
                start = stop
    return out
