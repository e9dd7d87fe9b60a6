"""The one root search, and the two tail formulas."""

import math

import numpy as np

from pyspacrt.kernels.jit import kernel, strict_leaf_kernel
from pyspacrt.kernels.tails.cgf import ORDER, Terms, add_cumulants, cgf_slopes, cgf_value

_LOG_ROOT_TWO_PI = 0.9189385332046728
_CENTRAL = 0.01
"""Below this |t| * reach the cumulant series is exact to rounding."""


@strict_leaf_kernel
def find_root(terms: Terms, series: np.ndarray, s: float, start: float) -> tuple[float, float]:
    """Solve K'(t) = s by bracketed Newton steps, where K is that of the terms plus the series.

    The search is on |t|, from the guess `start`. `low` is under the root. `high` is over it, or outside K's domain
    unless it is `reachable`. Returns t and K''(t), or NaNs if there is no root.
    """
    sign = -1.0 if s < 0 else 1.0
    target, t = abs(s), abs(start)
    low = 0.0
    high = np.inf
    reachable = False
    for iteration in range(300):
        slope, curvature = cgf_slopes(terms, series, sign * t)
        slope *= sign
        proposal = np.nan
        if not (math.isfinite(slope) and 0 < curvature < np.inf and slope >= 0):
            high, reachable = t, False  # outside the domain, or saturated
        else:
            if slope > target:
                # K' can grow exponentially, where plain Newton steps would crawl back.
                high, reachable = t, True
                step = -math.log(slope / target) * slope / curvature
            else:
                low = t
                step = (target - slope) / curvature
            if abs(step) <= 1e-13 * t or (reachable and high - low <= 1e-14 * t):
                return sign * t, curvature
            if abs(step) <= 1e-10 * t and abs(slope - target) <= 1e-10 * target:
                return sign * (t + step), curvature
            proposal = t + step
            if iteration > 8 and high == np.inf and step > 1e-3 * t:
                proposal = max(proposal, 2 * t)
        if high - low <= 1e-15 * low:
            break
        stalled = iteration > 20 and iteration % 2 == 1 and high < np.inf
        if stalled or not low < proposal < high:
            proposal = math.sqrt(low) * math.sqrt(high) if low > 0 else high / (2 + iteration**2)
        t = proposal
    return np.nan, np.nan


@kernel
def _log_normal_tail(r: float, correction: float) -> float:
    """log(1 - Phi(r) + phi(r) * correction), or NaN where that is not positive."""
    log_density = -0.5 * r * r - _LOG_ROOT_TWO_PI
    if r < 25:
        value = 0.5 * math.erfc(r / math.sqrt(2.0)) + math.exp(log_density) * correction
        return math.log(value) if value > 0 else np.nan
    # erfc would underflow, so Mills's ratio is taken from its asymptotic series.
    q = 1 / (r * r)
    mills = (1 - q * (1 - 3 * q * (1 - 5 * q * (1 - 7 * q * (1 - 9 * q * (1 - 11 * q)))))) / r
    return log_density + math.log(mills + correction) if mills + correction > 0 else np.nan


@kernel
def log_normal_tails(z: np.ndarray) -> np.ndarray:
    """log(1 - Phi(z))."""
    out = np.empty(z.size)
    for i in range(z.size):
        outer = _log_normal_tail(abs(z[i]), 0.0) if abs(z[i]) != np.inf else -np.inf
        out[i] = outer if z[i] >= 0 else math.log1p(-math.exp(outer))
    return out


@kernel
def normal_quantiles(log_tails: np.ndarray) -> np.ndarray:
    """The z >= 0 with log(1 - Phi(z)) = log_tails, by Newton's method."""
    out = np.empty(log_tails.size)
    for i in range(out.size):
        # The start is from Abramowitz and Stegun's 26.2.23, within 5e-4. Each step squares the error.
        t = math.sqrt(-2 * log_tails[i])
        above = 2.515517 + t * (0.802853 + t * 0.010328)
        below = 1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
        z = t - above / below
        for _ in range(3):
            found = _log_normal_tail(max(z, 0.0), 0.0)
            step = (found - log_tails[i]) * math.exp(found + 0.5 * z * z + _LOG_ROOT_TWO_PI)
            z = max(z, 0.0) + step
            if abs(step) < 1e-7:
                break
        out[i] = 0.0 if z < 1e-15 else z
    return out


@strict_leaf_kernel
def _central_coordinates(series: np.ndarray, t: float, sign: float) -> tuple[float, float, float]:
    """|r|, |u| and 1/|u| - 1/|r| from a series, with the cancellation at t = 0 done on paper."""
    r_squared = u_squared = series[2]
    gap, power = 0.0, 1.0
    for k in range(3, ORDER + 1):
        term = series[k] * power
        r_squared += 2 * term * t / k
        u_squared += term * t
        gap += term * (2 / k - 1)
        power *= t / (k - 1)
    r, u = np.sqrt(r_squared), np.sqrt(u_squared)
    return abs(t) * r, abs(t) * u, sign * gap / (r * u * (r + u))


@kernel
def tail_formula(r: float, u: float, correction: float, barndorff: bool) -> float:
    """The log tail away from zero, or NaN outside (0, 1). r^2 = 2 (t s - K), u^2 = t^2 K'', correction = 1/u - 1/r.

    Lugannani and Rice's is 1 - Phi(r) + phi(r) correction, and Barndorff-Nielsen's is 1 - Phi(r + log(u / r) / r).
    """
    if barndorff:
        # u / r = 1 - u * correction, which keeps log(u / r) / r exact near zero.
        shifted = r + (math.log1p(-u * correction) / r if r > 0 else -correction)
        log_tail = _log_normal_tail(shifted, 0.0)
    else:
        log_tail = _log_normal_tail(r, correction)
    return log_tail if log_tail < 0 else np.nan


@kernel
def outer_tail(
    terms: Terms, series: np.ndarray, s: float, start: float, reach: float, barndorff: bool
) -> tuple[float, float, float, float]:
    """The log tail away from zero (the upper one if s >= 0), the saddlepoint t, K''(t) and |r|.

    t is NaN when no root exists; the tail alone is NaN when the formula leaves (0, 1).
    `reach` bounds every term's |weight| times its law's scale, and `start` is a guess at t.
    """
    a, first, second, table_of, copies = terms
    if a.size and abs(start) * reach < _CENTRAL:
        folded = series.copy()
        add_cumulants(terms, folded, 1.0)
        if abs(s / folded[2]) * reach < 2 * _CENTRAL:
            series = folded
            terms = Terms(a[:0], first, second, table_of[:0], copies[:0])
    t, curvature = find_root(terms, series, s, start) if s != 0 else (0.0, series[2])
    if math.isnan(t):
        return np.nan, np.nan, np.nan, np.nan
    if terms.weights.size == 0:
        r, u, correction = _central_coordinates(series, t, -1.0 if s < 0 else 1.0)
    else:
        r = np.sqrt(2 * (t * s - cgf_value(terms, series, t)))
        u = abs(t) * np.sqrt(curvature)
        correction = 1 / u - 1 / r
    return tail_formula(r, u, correction, barndorff), t, curvature, r
