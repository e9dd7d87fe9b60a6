"""The upper tail of a mixture of chi-squares, Q = sum_j lambda_j chi2_1, in logs and to a relative 1e-6.

That is the null distribution of a quadratic form in normal variables, such as SKAT's. With Q's cumulant generating
function K(s) = -sum_j log(1 - 2 lambda_j s) / 2, the inverse Laplace transform gives

    P(Q > x) = the integral of exp(K(s) - s x) / (2 pi i s) ds,

up a contour that crosses the real axis at some c between 0 and K's first singularity. Within 45 degrees of the vertical
through the saddlepoint, no term's factor exceeds its value there, whatever the spectrum. So the contour is a hyperbola
down the middle of that wedge, on which the trapezoid rule in y converges fast:

    s(y) = c + width (sin(angle) (cosh y - 1) + i cos(angle) sinh y).

The lambdas are scaled so that the largest is 1, which puts that singularity at 1/2.
"""

import cmath
import math

import numpy as np

from pyspacrt.kernels.jit import kernel
from pyspacrt.kernels.tails.cgf import ORDER, count_terms
from pyspacrt.kernels.tails.saddlepoint import find_root

_COUNT_STEP = 1e-8
"""A chi-squared term is the limit of a negative binomial that counts steps of this size."""
_NEAR_THE_SINGULARITY = 1e5
"""If x exceeds Q's mean by this much for each term, the saddlepoint is too near 1/2 to search for."""
_CLEARANCE = 0.2
"""|c| is at least this, or half of 1 / (Q's standard deviation) if that is less."""
_LEAST_X = 1e-10
"""Up to this x, the tail is taken as 1."""
_LARGEST_X = 1e13
"""Beyond this x the largest term alone sets the leading order, and doubles cannot place the saddlepoint."""

_ANGLE = math.pi / 8
"""The hyperbola's arms make this angle with the vertical, which is the middle of the wedge where no factor grows."""
_STEP = 0.125
"""The trapezoid rule takes steps of this size in y, so its error is about exp(-2 pi angle / step) = 3e-9."""
_WIDEST = 3
"""The hyperbola's width is at most this over sqrt(K''(c)), and at most the distance from c to 0 or to 1/2."""
_MOST_NODES = 400
_NEGLIGIBLE_NODE = 1e-10
"""The rule ends at a node that adds this share of its total."""
_LARGEST_GAP = 5e-3
"""A result is refused if the rule with twice the step differs from it by this share. That rule's error is the square
root of the finer one's."""

_MOST_SECANTS = 50
_QUANTILE_TOLERANCE = 1e-5
"""The search for a quantile ends when its log tail is this close to the one that was asked for."""
_LARGEST_SECANT_FACTOR = 4
"""One secant step changes the threshold by at most this factor."""


@kernel
def _crossing(values: np.ndarray, x: float) -> float:
    """c, where the contour meets the real axis: the root of K'(c) = x, kept away from the pole at 0 and from 1/2.

    `values` are the scaled lambdas. c is negative if x is well under Q's mean.
    """
    mean = variance = 0.0
    for value in values:
        mean += value
        variance += 2 * value * value
    clearance = min(0.5 / math.sqrt(variance), _CLEARANCE)
    if abs(x - mean) <= clearance * variance:
        return clearance
    if x - mean > _NEAR_THE_SINGULARITY * values.size:
        # The largest terms alone place the root: m of them have K'(c) = m / (1 - 2 c).
        multiplicity = np.count_nonzero(values > 1 - 1 / x)
        return 0.5 - 0.5 * multiplicity / x

    # As count terms, the chi-squares can use the one root search.
    shapes = np.full(values.size, -2 / _COUNT_STEP)
    variances = np.full(values.size, 2 / _COUNT_STEP**2)
    terms = count_terms(values * _COUNT_STEP, variances, shapes)
    root, _ = find_root(terms, np.zeros(ORDER + 1), x - mean, clearance)
    if x > mean:
        highest = 0.5 - 0.25 / x
        return highest if math.isnan(root) else max(clearance, min(root, highest))
    return -clearance if math.isnan(root) else min(root, -clearance)


@kernel
def _log_integrand(values: np.ndarray, x: float, s: complex) -> complex:
    """K(s) - s x, for s on or above the real axis.

    Each factor 1 - 2 lambda s then has an angle between -pi and 0, so a pair of them needs only one logarithm.
    """
    total = 0j
    for j in range(0, values.size, 2):
        factor = 1 - 2 * values[j] * s
        if j + 1 < values.size:
            product = factor * (1 - 2 * values[j + 1] * s)
            angle = math.atan2(product.imag, product.real)
            if angle > 0:
                angle -= 2 * math.pi
            total += complex(math.log(abs(product)), angle)
        else:
            total += cmath.log(factor)
    return -total / 2 - s * x


@kernel
def mixture_log_tail(weights: np.ndarray, threshold: float) -> float:
    """log P(Q > threshold), or NaN if the result fails its own check.

    `weights` are the lambdas: positive, with the largest first.
    """
    values = weights / weights[0]
    x = threshold / weights[0]
    if x <= _LEAST_X:
        return 0.0
    if x > _LARGEST_X:
        return -x / 2

    c = _crossing(values, x)
    curvature = 0.0  # K''(c)
    for value in values:
        curvature += 2 * (value / (1 - 2 * value * c)) ** 2
    width = min(abs(c), 0.5 - c, _WIDEST / math.sqrt(curvature))

    # The trapezoid rule on the contour's upper half, of which the lower half is the conjugate. The integrand is divided
    # by its exponential at c, so that it cannot underflow. `coarse` takes every other node.
    log_at_crossing = _log_integrand(values, x, complex(c, 0)).real
    sine = math.sin(_ANGLE)
    cosine = math.cos(_ANGLE)
    total = coarse = 0.5 * cosine / c
    for k in range(1, _MOST_NODES):
        cosh = math.cosh(k * _STEP)
        sinh = math.sinh(k * _STEP)
        s = c + width * complex(sine * (cosh - 1), cosine * sinh)
        direction = complex(cosine * cosh, -sine * sinh)  # s'(y) / (i width)
        term = cmath.exp(_log_integrand(values, x, s) - log_at_crossing) * direction / s
        total += term.real
        if k % 2 == 0:
            coarse += term.real
        if abs(term) < _NEGLIGIBLE_NODE * abs(total):
            break

    # The two rules must agree, and the integral must have the sign of c.
    if not abs(2 * coarse - total) < _LARGEST_GAP * total * np.sign(c):
        return np.nan
    integral = total * _STEP * width / math.pi
    if c > 0:
        return min(log_at_crossing + math.log(integral), 0.0)
    # The contour has crossed the pole at 0, which adds 1.
    return math.log1p(integral * math.exp(log_at_crossing))


@kernel
def mixture_log_tails(weights: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """`mixture_log_tail` at each threshold."""
    out = np.empty(thresholds.size)
    for k in range(out.size):
        out[k] = mixture_log_tail(weights, thresholds[k])
    return out


@kernel
def mixture_quantile(weights: np.ndarray, log_tail: float) -> float:
    """The x with log P(Q > x) = log_tail, by the secant method, since the log tail is nearly straight."""
    mean = 0.0
    for weight in weights:
        mean += weight
    previous = mean
    previous_gap = mixture_log_tail(weights, previous) - log_tail
    # Far out, the log tail has the slope -1 / (2 lambda) of the largest term.
    x = mean - 2 * weights[0] * log_tail
    for _ in range(_MOST_SECANTS):
        gap = mixture_log_tail(weights, x) - log_tail
        if not abs(gap) >= _QUANTILE_TOLERANCE or gap == previous_gap:
            break
        proposal = x - gap * (x - previous) / (gap - previous_gap)
        previous = x
        previous_gap = gap
        x = min(max(proposal, x / _LARGEST_SECANT_FACTOR), _LARGEST_SECANT_FACTOR * x)
    return x
