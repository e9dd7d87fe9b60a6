"""The fast saddlepoint: small terms through their cumulant series, the rest summed directly.

A series is an array that holds cumulant k at index k for k = 2..8, and two more sums over the same terms:
THIRD_ABSOLUTE has |a|^3 b v (Theorem 1's numerator), and REMAINDER has a^8 times a bound on the ninth cumulant.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.jit import inline, kernel, leaf_kernel, strict_leaf_kernel, use_wide_vectors, vector_kernel
from pyspacrt.kernels.tails.cgf import Terms, largest_magnitude
from pyspacrt.kernels.tails.saddlepoint import outer_tail

THIRD_ABSOLUTE, REMAINDER, VARIANCE = range(3)
SERIES_LIMIT = 0.4
"""The largest |t a| * reach that a term in the series may have."""
TOLERANCE = 1e-7
"""The error in log p that a series may add."""


class Scales(NamedTuple):
    """Of a whole sum."""

    reach: float
    """The law's cumulant series converges for |t a| < pi / reach."""
    largest_weight: float
    variance: float


@inline
def bernoulli_remainder(v: float) -> float:
    """Bounds a Bernoulli law's ninth cumulant under any tilt up to SERIES_LIMIT."""
    return v * (1.5 + 250 * v)


@leaf_kernel
def bernoulli_series(a: np.ndarray, p: np.ndarray, cutoff: float, series: np.ndarray) -> float:
    """Fill the series of the terms with |a| <= cutoff. Returns sum a p over all terms."""
    use_wide_vectors()
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = centre = 0.0
    for i in range(a.size):
        # `count_cumulants` and `bernoulli_remainder`, regrouped to share their products.
        v = p[i] - p[i] * p[i]
        x = a[i] if abs(a[i]) <= cutoff else 0.0
        centre += a[i] * p[i]
        x2 = x * x
        odd = x * (1 - 2 * p[i])
        w2 = v * x2
        w4 = w2 * x2
        w6 = w4 * x2
        w8 = w6 * x2
        s0 += w2 * abs(x)
        s2 += w2
        s3 += w2 * odd
        s4 += w4 * (1 - 6 * v)
        s5 += w4 * odd * (1 - 12 * v)
        s6 += w6 * (1 - v * (30 - 120 * v))
        s7 += w6 * odd * (1 - v * (60 - 360 * v))
        s8 += w8 * (1 - v * (126 - v * (1680 - 5040 * v)))
        s1 += w8 * (1.5 + 250 * v)
    for k, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7, s8)):
        series[k] = total
    return centre


@strict_leaf_kernel
def truncation_error(series: np.ndarray, t: float, cutoff: float, s: float, curvature: float) -> float:
    """A bound on what ending the series at the eighth cumulant changes in log p."""
    ninth = abs(series[REMAINDER]) * t**8 * abs(t) * cutoff
    # K enters log p in full; K' and K'' move u, and near the centre 1/u magnifies that.
    in_slope = ninth / 40320 / abs(t * s)
    in_curvature = ninth / 5040 / (t * t * curvature)
    relative = in_slope + in_curvature / 2 if t != 0 else 0.0
    return ninth / 362880 + relative * (1 + 1 / max(abs(t) * np.sqrt(curvature), 1e-3))


@kernel
def checked_tail(
    direct: Terms, series: np.ndarray, s: float, start: float, cutoff: float, scales: Scales, barndorff: bool
) -> tuple[float, float, float]:
    """The outer log tail, t, and the tail's error bound, which is infinite where the series cannot hold.

    The `direct` terms are summed as they are. The others, whose |weights| are at most `cutoff`, are in `series`.
    """
    reach, largest, variance = scales
    log_tail, t, curvature, r = outer_tail(direct, series, s, start, reach * largest, barndorff)
    # A vanishing K'' means the edge of the support, which is the plain engine's business.
    if not (abs(t) * cutoff * reach <= SERIES_LIMIT and curvature > 1e-8 * variance):
        return log_tail, t, np.inf
    error = truncation_error(series, t, cutoff, s, curvature)
    if log_tail == log_tail:
        # Where Lugannani-Rice's two parts nearly cancel, or it nears 1, errors are magnified.
        density = -0.5 * r * r - 0.9189385332046728
        log_lesser_side = min(log_tail, np.log(-np.expm1(log_tail)))
        error *= max(1.0, np.exp(density - log_lesser_side) / (1 + r))
    return log_tail, t, error


@vector_kernel
def large_rows(a: np.ndarray, cutoff: float) -> tuple[np.ndarray, float]:
    """The rows where |a| exceeds the cutoff, and the largest |a| among the others."""
    rows = np.empty(a.size, np.int64)
    count = 0
    largest = 0.0
    for start in range(0, a.size, 128):
        part = a[start : start + 128]
        top = largest_magnitude(part)
        if top > cutoff:
            top = 0.0
            for i in range(part.size):
                rows[np.uint64(count)] = start + i
                count += abs(part[i]) > cutoff
                top = max(top, abs(part[i]) if abs(part[i]) <= cutoff else 0.0)
        largest = max(largest, top)
    return rows[:count], largest
