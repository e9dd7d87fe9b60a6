"""The saddlepoint approximation with the small terms replaced by their cumulant series, and a bound on its error.

Terms with small |t a| add sum_{k = 2..8} kappa_k t^k / k! to K(t), so the root search need not visit them. What that
leaves out is Lagrange's remainder, which a bound on the ninth cumulant controls. The other terms are summed directly.
See "Approximations in a scan" in docs/tails.md.

A series is an array that holds cumulant k at index k for k = 2..8, and two more sums over the same terms:

- THIRD_ABSOLUTE has |a|^3 b v, for a term's Bernstein scale b and variance v: the numerator in Niu et al.'s Theorem 1;
- REMAINDER has a^8 times a bound on the ninth cumulant.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.jit import inline, kernel, leaf_kernel, strict_leaf_kernel, use_wide_vectors, vector_kernel
from pyspacrt.kernels.tails.cgf import Terms, largest_magnitude
from pyspacrt.kernels.tails.saddlepoint import LOG_ROOT_TWO_PI, outer_tail

THIRD_ABSOLUTE, REMAINDER, VARIANCE = range(3)
"""These are places in a series, as this module's docstring describes them."""
SERIES_LIMIT = 0.4
"""A term in the series may have |t a| * reach up to this. The bounds on the ninth cumulant hold only so far."""
TOLERANCE = 1e-7
"""A series may add this error to log p. With more, a pair's terms are split again, at a lower cutoff."""
_LEAST_CURVATURE = 1e-8
"""A K'' under this share of the variance means the edge of the support, which is the plain engine's business."""
_LEAST_U = 1e-3
"""The error bound's factor 1/u is capped at 1 over this."""
_SEVEN_FACTORIAL = math.factorial(7)
_EIGHT_FACTORIAL = math.factorial(8)
NINE_FACTORIAL = math.factorial(9)
_ROWS_AT_ONCE = 128


class Scales(NamedTuple):
    """The scales of a whole sum, with both its direct terms and its series."""

    reach: float
    """The law's cumulant series converges for |t a| < pi / reach."""
    largest_weight: float
    variance: float


@inline
def bernoulli_remainder(v: float) -> float:
    """A bound on the ninth cumulant of a Bernoulli law with the variance v, under any tilt up to SERIES_LIMIT."""
    return v * (1.5 + 250 * v)


@leaf_kernel
def bernoulli_series(a: np.ndarray, p: np.ndarray, cutoff: float, series: np.ndarray) -> float:
    """Fill the series of the terms a_i (Bernoulli(p_i) - p_i) with |a_i| <= cutoff. Returns sum a p over all terms.

    A term adds a^k kappa_k to place k. With v = p (1 - p), each even cumulant of a Bernoulli law is v times a
    polynomial in v, and each odd one has the further factor 1 - 2 p. Its Bernstein scale is 1.
    """
    use_wide_vectors()
    third_absolute = remainder = s2 = s3 = s4 = s5 = s6 = s7 = s8 = centre = 0.0
    for i in range(a.size):
        # `count_cumulants` and `bernoulli_remainder`, regrouped to share their products: w_k is v x^k.
        v = p[i] - p[i] * p[i]
        x = a[i] if abs(a[i]) <= cutoff else 0.0
        centre += a[i] * p[i]
        x2 = x * x
        odd = x * (1 - 2 * p[i])
        w2 = v * x2
        w4 = w2 * x2
        w6 = w4 * x2
        w8 = w6 * x2
        third_absolute += w2 * abs(x)
        s2 += w2
        s3 += w2 * odd
        s4 += w4 * (1 - 6 * v)
        s5 += w4 * odd * (1 - 12 * v)
        s6 += w6 * (1 - v * (30 - 120 * v))
        s7 += w6 * odd * (1 - v * (60 - 360 * v))
        s8 += w8 * (1 - v * (126 - v * (1680 - 5040 * v)))
        remainder += w8 * (1.5 + 250 * v)
    for k, total in enumerate((third_absolute, remainder, s2, s3, s4, s5, s6, s7, s8)):
        series[k] = total
    return centre


@strict_leaf_kernel
def truncation_error(series: np.ndarray, t: float, cutoff: float, s: float, curvature: float) -> float:
    """A bound on what ending the series at the eighth cumulant changes in log p, at the saddlepoint t of s.

    No weight in the series exceeds `cutoff`, so `ninth` below bounds |kappa_9 t^9|. The errors in K, K' and K'' are
    then at most ninth / 9!, ninth / (8! |t|) and ninth / (7! t^2). `curvature` is K''(t).
    """
    ninth = abs(series[REMAINDER]) * t**8 * abs(t) * cutoff
    # K enters log p in full; K' and K'' move u, and near the centre 1/u magnifies that.
    in_value = ninth / NINE_FACTORIAL
    relative_in_slope = ninth / _EIGHT_FACTORIAL / abs(t * s)
    relative_in_curvature = ninth / _SEVEN_FACTORIAL / (t * t * curvature)
    relative_in_u = relative_in_slope + relative_in_curvature / 2 if t != 0 else 0.0
    u = abs(t) * np.sqrt(curvature)
    return in_value + relative_in_u * (1 + 1 / max(u, _LEAST_U))


@kernel
def checked_tail(
    direct: Terms, series: np.ndarray, s: float, start: float, cutoff: float, scales: Scales, barndorff: bool
) -> tuple[float, float, float]:
    """The log tail away from zero, the saddlepoint t, and a bound on the error that the series adds to that log tail.

    The bound is infinite where the series cannot hold.

    Parameters
    ----------
    direct
        The terms that are summed as they are.
    series
        The cumulants of all the others.
    s, start
        The observed sum, and a guess at its saddlepoint.
    cutoff
        No |weight| in the series is larger.
    barndorff
        Whether to use Barndorff-Nielsen's formula, and not Lugannani and Rice's.
    """
    reach, largest_weight, variance = scales
    log_tail, t, curvature, r = outer_tail(direct, series, s, start, reach * largest_weight, barndorff)
    series_holds = abs(t) * cutoff * reach <= SERIES_LIMIT
    is_interior = curvature > _LEAST_CURVATURE * variance
    if not (series_holds and is_interior):
        return log_tail, t, np.inf
    error = truncation_error(series, t, cutoff, s, curvature)
    if not math.isnan(log_tail):
        # Where Lugannani-Rice's two parts nearly cancel, or it nears 1, errors are magnified. That shows as a ratio of
        # the density to the smaller tail of over 1 + r, which a normal law never reaches.
        log_density = -0.5 * r * r - LOG_ROOT_TWO_PI
        log_smaller_tail = min(log_tail, np.log(-np.expm1(log_tail)))
        magnification = np.exp(log_density - log_smaller_tail) / (1 + r)
        error *= max(1.0, magnification)
    return log_tail, t, error


@vector_kernel
def large_rows(a: np.ndarray, cutoff: float) -> tuple[np.ndarray, float]:
    """The rows where |a| exceeds the cutoff, and the largest |a| among the others."""
    rows = np.empty(a.size, np.int64)
    count = 0
    largest_small = 0.0
    for start in range(0, a.size, _ROWS_AT_ONCE):
        part = a[start : start + _ROWS_AT_ONCE]
        top = largest_magnitude(part)
        if top > cutoff:
            top = 0.0
            for i in range(part.size):
                # Every row is written, and only a large one is kept, so that the loop has no branch.
                size = abs(part[i])
                rows[np.uint64(count)] = start + i
                count += size > cutoff
                top = max(top, size if size <= cutoff else 0.0)
        largest_small = max(largest_small, top)
    return rows[:count], largest_small
