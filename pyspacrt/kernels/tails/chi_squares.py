"""The upper tail of Q = sum lambda_j chi2_1, in logs and to a relative 1e-6.

P(Q > x) is the integral of exp(K(s) - s x) / (2 pi i s) up a contour, with K(s) = -sum log(1 - 2 lambda s) / 2. Within
45 degrees of the vertical through the saddlepoint, no term's factor exceeds its value there, whatever the spectrum. So
the contour is a hyperbola down the middle of that wedge, on which the trapezoid rule converges fast.
"""

import cmath
import math

import numpy as np

from pyspacrt.kernels.jit import kernel
from pyspacrt.kernels.tails.cgf import ORDER, count_terms
from pyspacrt.kernels.tails.saddlepoint import find_root

_FINE = 1e-8
"""A chi-squared term is the limit of a negative binomial that counts steps of this size."""
_ANGLE, _STEP = math.pi / 8, 0.125
"""The rule's error is about exp(-2 pi angle / step) = 3e-9."""
_LARGEST_GAP = 5e-3
"""Between the rule and that with twice the step, whose error is the root of the other's."""


@kernel
def _crossing(values: np.ndarray, x: float) -> float:
    """Where the contour meets the real axis: the saddlepoint, kept away from the pole at 0. The largest value is 1."""
    mean = variance = 0.0
    for value in values:
        mean += value
        variance += 2 * value * value
    least = min(0.5 / math.sqrt(variance), 0.2)
    if abs(x - mean) <= least * variance:
        return least
    if x - mean > 1e5 * values.size:  # The root is too near the pole to search for, and the largest terms place it.
        return 0.5 - 0.5 * np.count_nonzero(values > 1 - 1 / x) / x
    shapes = np.full(values.size, -2 / _FINE)
    variances = np.full(values.size, 2 / _FINE**2)
    terms = count_terms(values * _FINE, variances, shapes)
    t = find_root(terms, np.zeros(ORDER + 1), x - mean, least)[0]
    if x > mean:
        return max(least, min(t, 0.5 - 0.25 / x)) if t == t else 0.5 - 0.25 / x
    return min(t, -least) if t == t else -least


@kernel
def _log_integrand(values: np.ndarray, x: float, s: complex) -> complex:
    """K(s) - s x. Each factor's angle is between -pi and 0, so a pair of them needs only one logarithm."""
    total = 0j
    for j in range(0, values.size, 2):
        factor = 1 - 2 * values[j] * s
        if j + 1 < values.size:
            product = factor * (1 - 2 * values[j + 1] * s)
            angle = math.atan2(product.imag, product.real)
            total += complex(math.log(abs(product)), angle - 2 * math.pi if angle > 0 else angle)
        else:
            total += cmath.log(factor)
    return -total / 2 - s * x


@kernel
def mixture_log_tail(weights: np.ndarray, threshold: float) -> float:
    """`weights` are the lambdas: positive, with the largest first. NaN if the result fails its own check."""
    values, x = weights / weights[0], threshold / weights[0]
    if x <= 1e-10:
        return 0.0
    if x > 1e13:  # The largest term alone sets the leading order, and doubles cannot place the saddlepoint.
        return -x / 2
    c = _crossing(values, x)
    curvature = 0.0
    for value in values:
        curvature += 2 * (value / (1 - 2 * value * c)) ** 2
    width = min(abs(c), 0.5 - c, 3 / math.sqrt(curvature))
    at_crossing = _log_integrand(values, x, complex(c, 0)).real
    sine, cosine = math.sin(_ANGLE), math.cos(_ANGLE)
    total = coarse = 0.5 * cosine / c
    for k in range(1, 400):
        along, across = math.cosh(k * _STEP), math.sinh(k * _STEP)
        s = c + width * complex(sine * (along - 1), cosine * across)
        direction = complex(cosine * along, -sine * across)  # of the contour, over i
        term = cmath.exp(_log_integrand(values, x, s) - at_crossing) * direction / s
        total += term.real
        coarse += term.real * (k % 2 == 0)
        if abs(term) < 1e-10 * abs(total):
            break
    if not abs(2 * coarse - total) < _LARGEST_GAP * total * np.sign(c):
        return np.nan
    share = total * _STEP * width / math.pi
    if c > 0:
        return min(at_crossing + math.log(share), 0.0)
    return math.log1p(share * math.exp(at_crossing))  # The contour has crossed the pole at 0, which adds 1.


@kernel
def mixture_log_tails(weights: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """`mixture_log_tail` at each threshold."""
    out = np.empty(thresholds.size)
    for k in range(out.size):
        out[k] = mixture_log_tail(weights, thresholds[k])
    return out


@kernel
def mixture_quantile(weights: np.ndarray, log_tail: float) -> float:
    """The threshold with this log tail, by secants: the log tail is nearly straight."""
    mean = 0.0
    for weight in weights:
        mean += weight
    x = mean - 2 * weights[0] * log_tail
    previous = mean
    previous_gap = mixture_log_tail(weights, previous) - log_tail
    for _ in range(50):
        gap = mixture_log_tail(weights, x) - log_tail
        if not abs(gap) >= 1e-5 or gap == previous_gap:
            break
        following = x - gap * (x - previous) / (gap - previous_gap)
        x, previous, previous_gap = min(max(following, x / 4), 4 * x), x, gap
    return x
