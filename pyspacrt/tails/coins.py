"""The checked tail of a Bernoulli sum without building its law, for scans that have found the saddlepoint."""

import math
from functools import cache

import numpy as np

from pyspacrt.kernels.bernoulli_tail import bernoulli_tail, rotations

WIDEST = 0.05
"""The bounds allow for atoms too fine for the band to show, and may be this far apart on that account."""
LEAST_TERMS = 200
"""Shorter sums are enumerated."""
LEAST_RTOL = 0.005
_rotations = cache(rotations)


def coins_tail(
    a: np.ndarray, p: np.ndarray, s: float, sd: float, rtol: float, floor: float = -math.inf
) -> np.ndarray | None:
    """As `tails.quick.quick_tail`, in compiled code. None where that declines."""
    if a.size <= LEAST_TERMS or rtol < LEAST_RTOL:
        return None
    # Many small terms make narrow peaks, which take a finer grid to show.
    for size in (1 << 12, 1 << 15) if a.size < 50_000 and s < 6 * sd else (1 << 14, 1 << 16):
        log_tail, half_width = bernoulli_tail(a, p, s, sd, floor, _rotations(size))
        if log_tail == -math.inf:
            return np.array([log_tail, log_tail, half_width])
        if 2 * half_width <= WIDEST:
            return log_tail + np.log1p([-half_width, 0, half_width])
        if not s > 0.2 * sd:
            break
    return None
