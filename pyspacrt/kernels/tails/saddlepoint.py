"""The saddlepoint approximation to a tail: the one root search, and the two tail formulas.

The saddlepoint t solves K'(t) = s. With r = sqrt(2 (t s - K(t))) and u = |t| sqrt(K''(t)), the tail beyond s on the
side away from zero is about

    1 - Phi(r) + phi(r) (1/u - 1/r)     (Lugannani and Rice 1980), or
    1 - Phi(r + log(u / r) / r)         (Barndorff-Nielsen 1986).

Tails are logarithms throughout, so they keep their relative accuracy at any depth. See docs/tails.md.
"""

import math

import numpy as np

from pyspacrt.kernels.jit import kernel, strict_leaf_kernel
from pyspacrt.kernels.tails.cgf import ORDER, Terms, add_cumulants, cgf_slopes, cgf_value

LOG_ROOT_TWO_PI = 0.9189385332046728
_CENTRAL = 0.01
"""Below this |t| * reach the cumulant series is exact to rounding."""
_ASYMPTOTIC_FROM = 25
"""From this r on, a normal tail comes from its asymptotic series, since erfc would underflow further out."""

# The root search. Its tolerances are relative.
_MOST_ITERATIONS = 300
_NEGLIGIBLE_STEP = 1e-13
"""The search ends at a Newton step this small, without taking it."""
_LAST_STEP = 1e-10
"""It also ends after a step this small, if K' is as close to s."""
_CLOSED_BRACKET = 1e-14
"""A bracket this narrow has found the root, if K' is known to pass s within it."""
_EMPTY_BRACKET = 1e-15
"""If K' is not known to pass s, a bracket this narrow shows that there is no root."""
_DOUBLE_AFTER = 8
"""After this many iterations without an upper end, t at least doubles in each."""
_STILL_MOVING = 1e-3
"""t is no longer doubled once the steps are under this share of it, since the root is then near."""
_BISECT_AFTER = 20
"""After this many iterations, every other one bisects the bracket, so that the search cannot stall."""


@strict_leaf_kernel
def find_root(terms: Terms, series: np.ndarray, s: float, start: float) -> tuple[float, float]:
    """Solve K'(t) = s by bracketed Newton steps, where K is that of the terms plus the series.

    The search is on |t|, from the guess `start`. `low` is under the root. `high` is over it if `is_bracketed`, and
    otherwise infinite or outside K's domain. Returns t and K''(t), or NaNs if there is no root.
    """
    sign = -1.0 if s < 0 else 1.0
    target = abs(s)
    t = abs(start)
    low = 0.0
    high = np.inf
    is_bracketed = False
    for iteration in range(_MOST_ITERATIONS):
        slope, curvature = cgf_slopes(terms, series, sign * t)
        slope *= sign
        proposal = np.nan
        if not (math.isfinite(slope) and 0 < curvature < np.inf and slope >= 0):
            # t is outside the domain, or K' has saturated at the edge of the support.
            high = t
            is_bracketed = False
        else:
            if slope > target:
                high = t
                is_bracketed = True
                # K' can grow exponentially, where plain Newton steps would crawl back. So this one is on log K'.
                step = -math.log(slope / target) * slope / curvature
            else:
                low = t
                step = (target - slope) / curvature
            if abs(step) <= _NEGLIGIBLE_STEP * t or (is_bracketed and high - low <= _CLOSED_BRACKET * t):
                return sign * t, curvature
            if abs(step) <= _LAST_STEP * t and abs(slope - target) <= _LAST_STEP * target:
                return sign * (t + step), curvature
            proposal = t + step
            if iteration > _DOUBLE_AFTER and high == np.inf and step > _STILL_MOVING * t:
                proposal = max(proposal, 2 * t)
        if high - low <= _EMPTY_BRACKET * low:
            break
        is_stalled = iteration > _BISECT_AFTER and iteration % 2 == 1 and high < np.inf
        if is_stalled or not low < proposal < high:
            # Bisect on the log scale. Without a lower end, shrink by a factor that grows with each iteration.
            proposal = math.sqrt(low) * math.sqrt(high) if low > 0 else high / (2 + iteration**2)
        t = proposal
    return np.nan, np.nan


@kernel
def _log_normal_tail(r: float, correction: float) -> float:
    """log(1 - Phi(r) + phi(r) * correction), or NaN where that is not positive."""
    log_density = -0.5 * r * r - LOG_ROOT_TWO_PI
    if r < _ASYMPTOTIC_FROM:
        normal_tail = 0.5 * math.erfc(r / math.sqrt(2.0))
        tail = normal_tail + math.exp(log_density) * correction
        return math.log(tail) if tail > 0 else np.nan
    # Mills's ratio is (1 - Phi(r)) / phi(r) = (1 - 1/r^2 + 3/r^4 - 15/r^6 + ...) / r.
    q = 1 / (r * r)
    higher_orders = 1 - 7 * q * (1 - 9 * q * (1 - 11 * q))
    mills = (1 - q * (1 - 3 * q * (1 - 5 * q * higher_orders))) / r
    tail_over_density = mills + correction
    return log_density + math.log(tail_over_density) if tail_over_density > 0 else np.nan


@kernel
def log_normal_tails(z: np.ndarray) -> np.ndarray:
    """log(1 - Phi(z)), for a vector z.

    The smaller of the two tails is computed, and the other is its complement, so both keep their digits.
    """
    out = np.empty(z.size)
    for i in range(z.size):
        depth = abs(z[i])
        log_outer = _log_normal_tail(depth, 0.0) if depth != np.inf else -np.inf
        out[i] = log_outer if z[i] >= 0 else math.log1p(-math.exp(log_outer))
    return out


@kernel
def normal_quantiles(log_tails: np.ndarray) -> np.ndarray:
    """The z >= 0 with log(1 - Phi(z)) = log_tails, by Newton's method."""
    out = np.empty(log_tails.size)
    for i in range(out.size):
        # The start is from Abramowitz and Stegun's 26.2.23, within 5e-4. Each step squares the error.
        t = math.sqrt(-2 * log_tails[i])
        numerator = 2.515517 + t * (0.802853 + t * 0.010328)
        denominator = 1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
        z = t - numerator / denominator
        for _ in range(3):
            log_tail = _log_normal_tail(max(z, 0.0), 0.0)
            # The log tail's slope is -1 over Mills's ratio.
            mills = math.exp(log_tail + 0.5 * z * z + LOG_ROOT_TWO_PI)
            step = (log_tail - log_tails[i]) * mills
            z = max(z, 0.0) + step
            if abs(step) < 1e-7:
                break
        out[i] = 0.0 if z < 1e-15 else z
    return out


@strict_leaf_kernel
def _central_coordinates(series: np.ndarray, t: float, sign: float) -> tuple[float, float, float]:
    """r, u and 1/u - 1/r from a cumulant series, with the cancellation at t = 0 done on paper. `sign` is that of s.

    Write r = |t| R and u = |t| U. Then U^2 = sum_k kappa_k t^(k-2) / (k - 2)!, and R^2 is the same sum with the
    factor 2 / k on each term. Both start with kappa_2, so `gap` = (R^2 - U^2) / t is a series too, and

        1/u - 1/r = sign * gap / (R U (R + U)).
    """
    r_squared = u_squared = series[2]
    gap = 0.0
    power = 1.0  # t^(k - 3) / (k - 2)!
    for k in range(3, ORDER + 1):
        term = series[k] * power
        r_squared += 2 * term * t / k
        u_squared += term * t
        gap += term * (2 / k - 1)
        power *= t / (k - 1)
    r_over_t = np.sqrt(r_squared)
    u_over_t = np.sqrt(u_squared)
    correction = sign * gap / (r_over_t * u_over_t * (r_over_t + u_over_t))
    return abs(t) * r_over_t, abs(t) * u_over_t, correction


@kernel
def tail_formula(r: float, u: float, correction: float, barndorff: bool) -> float:
    """The log tail away from zero, or NaN outside (0, 1). r^2 = 2 (t s - K), u^2 = t^2 K'', correction = 1/u - 1/r.

    Lugannani and Rice's is 1 - Phi(r) + phi(r) correction, and Barndorff-Nielsen's is 1 - Phi(r + log(u / r) / r).
    """
    if barndorff:
        # u / r = 1 - u * correction, which keeps log(u / r) / r exact near zero.
        shift = math.log1p(-u * correction) / r if r > 0 else -correction
        log_tail = _log_normal_tail(r + shift, 0.0)
    else:
        log_tail = _log_normal_tail(r, correction)
    return log_tail if log_tail < 0 else np.nan


@kernel
def outer_tail(
    terms: Terms, series: np.ndarray, s: float, start: float, reach: float, barndorff: bool
) -> tuple[float, float, float, float]:
    """The log tail away from zero (the upper one if s >= 0), the saddlepoint t, K''(t) and r.

    t is NaN when no root exists; the tail alone is NaN when the formula leaves (0, 1).

    Parameters
    ----------
    terms, series
        The sum: some terms one by one, and the cumulants of the others.
    s, start
        The observed sum, and a guess at its saddlepoint.
    reach
        A bound on every term's |weight| times its law's scale.
    barndorff
        Whether to use Barndorff-Nielsen's formula, and not Lugannani and Rice's.
    """
    a, first, second, table_of, copies = terms
    if a.size and abs(start) * reach < _CENTRAL:
        # Near the centre 1/u - 1/r cancels, so all the terms join the series, for `_central_coordinates`.
        whole_series = series.copy()
        add_cumulants(terms, whole_series, 1.0)
        normal_root = s / whole_series[2]
        if abs(normal_root) * reach < 2 * _CENTRAL:
            series = whole_series
            terms = Terms(a[:0], first, second, table_of[:0], copies[:0])

    if s != 0:
        t, curvature = find_root(terms, series, s, start)
    else:
        t, curvature = 0.0, series[2]
    if math.isnan(t):
        return np.nan, np.nan, np.nan, np.nan

    if terms.weights.size == 0:
        sign = -1.0 if s < 0 else 1.0
        r, u, correction = _central_coordinates(series, t, sign)
    else:
        r = np.sqrt(2 * (t * s - cgf_value(terms, series, t)))
        u = abs(t) * np.sqrt(curvature)
        correction = 1 / u - 1 / r
    return tail_formula(r, u, correction, barndorff), t, curvature, r
