"""The saddlepoints of a block of sums, with what shows whether each can be trusted."""

import math

import numpy as np

from pyspacrt.kernels.elementary import cos_sin_turns, exp
from pyspacrt.kernels.jit import kernel, vector_kernel
from pyspacrt.kernels.tails.cgf import largest_magnitude
from pyspacrt.kernels.tails.series import THIRD_ABSOLUTE, VARIANCE, Scales, checked_tail
from pyspacrt.kernels.tails.split import Fineness, Sum, split_at_root, stretch

SADDLEPOINT = np.dtype(
    [
        ("log_tail", float),  # away from zero; NaN where the formula fails
        ("log_mirror", float),  # beyond the observed sum's mirror image
        ("error", float),  # in the log of either; infinite without a root
        ("argument", float),  # the largest |t a| at which a term's law was needed
        ("largest_tilt", float),  # of a term, at the observed sum's root
        ("skew", float),
        ("tilted_skew", float),  # at that root; infinite unless the terms are binomial or Poisson
        ("damping", float),
    ]
)


@vector_kernel
def jumps(whole: Sum, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Sizes x and rates d with |phi(w)| <= exp(-sum d (1 - cos w x)) under the tilt t.

    That is a bound for counts. A table is taken as a count law with its variance and its third absolute moment.
    """
    terms = whole.terms
    a = terms.weights
    sizes, rates = np.empty(a.size), np.empty(a.size)
    if terms.table_of.size:
        for i in range(a.size):
            variance = whole.cumulants[terms.table_of[i], VARIANCE]
            jump = whole.cumulants[terms.table_of[i], THIRD_ABSOLUTE] / variance if variance > 0 else 1.0
            sizes[i] = a[i] * jump
            rates[i] = terms.copies[i] * variance / (jump * jump)
        for i in range(a.size):
            rates[i] *= exp(-abs(t * sizes[i]))
        return sizes, rates
    v = terms.first[0]
    g = terms.second[0]
    for i in range(a.size):
        grown = exp(min(t * a[i], 300.0))
        scale = grown / (1 + g[i] * (grown - 1)) ** 2
        # A negative binomial has -log |phi| = (variance / d) log(1 + d (1 - cos w a)), with this d. That is at least
        # the rate below times 1 - cos(w a m), for any whole m, since log(1 + x) >= x / (1 + x / 2).
        overdispersion = max(-2 * g[i] * (1 - g[i]) * scale, 0.0)
        multiple = max(np.floor(math.sqrt(overdispersion) / 2), 1.0)
        sizes[i] = a[i] * multiple
        rates[i] = v[i] * scale / (multiple * multiple + overdispersion) if v[i] > 0 else 0.0
    return sizes, rates


@vector_kernel
def lattice_damping(sizes: np.ndarray, rates: np.ndarray, step: float) -> float:
    """-log |phi| at the first three frequencies where jumps that are multiples of `step` would leave it at 1."""
    once = twice = thrice = 0.0
    for i in range(sizes.size):
        cosine = cos_sin_turns(sizes[i] / step)[0]
        once += rates[i] * (1 - cosine)
        twice += rates[i] * (2 - 2 * cosine * cosine)
        thrice += rates[i] * (1 - cosine * (4 * cosine * cosine - 3))
    return min(once, twice, thrice)


@vector_kernel
def _typical_jump(sizes: np.ndarray, rates: np.ndarray) -> float:
    """The mean of the jumps near the variance-weighted mean. For a rare variant, that is one copy of the allele."""
    second = third = 0.0
    for i in range(sizes.size):
        second += rates[i] * sizes[i] ** 2
        third += rates[i] * abs(sizes[i]) ** 3
    mean = third / second
    near = weighted = 0.0
    for i in range(sizes.size):
        rate = rates[i] if 0.6 * mean <= abs(sizes[i]) <= 1.15 * mean else 0.0
        near += rate
        weighted += rate * abs(sizes[i])
    return weighted / near if near > 0 else mean


@vector_kernel
def spread_and_skew(whole: Sum, third_moments: np.ndarray) -> tuple[float, float]:
    """The standard deviation, and the Lyapunov ratio from each term's E |W - EW|^3."""
    terms = whole.terms
    a = terms.weights
    variance = third = 0.0
    for i in range(a.size):
        third += abs(a[i]) * a[i] * a[i] * third_moments[i]
    if terms.table_of.size:
        for i in range(a.size):
            variance += a[i] * a[i] * terms.copies[i] * whole.cumulants[terms.table_of[i], VARIANCE]
    else:
        for i in range(a.size):
            variance += a[i] * a[i] * terms.first[0, i]
    return math.sqrt(variance), third / variance**1.5


@vector_kernel
def _skew_of_jumps(sizes: np.ndarray, rates: np.ndarray) -> float:
    second = third = 0.0
    for i in range(sizes.size):
        second += rates[i] * sizes[i] ** 2
        third += rates[i] * abs(sizes[i]) ** 3
    return third / second**1.5


@kernel
def smoothness(whole: Sum, t: float) -> tuple[float, float, float]:
    """Under the tilt t: the sum's skew, its damping, and the largest tilt of a term. See `ladder.is_smooth`."""
    sizes, rates = jumps(whole, t)
    # A negative binomial's jumps are larger than its weights, and only bound its phi.
    are_jumps_exact = whole.terms.table_of.size == 0 and whole.reach == 1
    skew = _skew_of_jumps(sizes, rates) if are_jumps_exact else np.inf
    damping = lattice_damping(sizes, rates, _typical_jump(sizes, rates))
    return skew, damping, abs(t) * largest_magnitude(sizes)


@kernel
def _upper_tail(
    whole: Sum, s: float, sd: float, floor: float, fineness: Fineness, barndorff: bool
) -> tuple[float, float, float]:
    """As `checked_tail`, for s > 0. A tail that is surely under `floor` is minus infinity."""
    parts, limit, bound = split_at_root(whole, s, sd, floor, fineness)
    if bound < floor:
        return -np.inf, limit, 0.0
    if limit == np.inf:
        return np.nan, 0.0, np.inf
    scales = Scales(whole.reach, largest_magnitude(whole.terms.weights), sd * sd)
    return checked_tail(parts.listed, parts.series, s, limit / 1.5, parts.cutoff, scales, barndorff)


@kernel
def _doubted(doubts: np.ndarray, t: float) -> float:
    """What errors in the third and fourth cumulants change in K(t)."""
    return doubts[0] * t**3 / 6 + doubts[1] * t**4 / 24


@kernel
def block_saddlepoints(
    block: Sum,
    third_moments: np.ndarray,
    spans: np.ndarray,
    z: np.ndarray,
    doubts: np.ndarray,
    mirror_gap: float,
    fineness: Fineness,
    barndorff: bool,
    out: np.ndarray,
) -> None:
    """Fill a SADDLEPOINT for each sum: the terms from spans[j, 0] to spans[j, 1], observed at z[j] of its spread.

    doubts[j] are the errors in its third and fourth cumulants. The mirror image's tail is left out where its bound is
    `mirror_gap` under the observed tail, in logs, and always if that is infinite.
    """
    for j in range(z.size):
        first, last = spans[j, 0], spans[j, 1]
        sign = -1.0 if z[j] < 0 else 1.0
        whole = stretch(block, first, last, sign)
        sd, skew = spread_and_skew(whole, third_moments[first:last])
        s = max(abs(z[j]), 1e-12) * sd
        log_tail, t, error = _upper_tail(whole, s, sd, -np.inf, fineness, barndorff)
        log_mirror, furthest = -np.inf, t
        error += _doubted(doubts[j], t)
        if mirror_gap < np.inf and error < np.inf:
            floor = (log_tail if log_tail == log_tail else -z[j] * z[j] / 2) - mirror_gap
            mirrored = stretch(block, first, last, -sign)
            log_mirror, u, mirror_error = _upper_tail(mirrored, s, sd, floor, fineness, barndorff)
            mirror_error += _doubted(doubts[j], u)
            error += mirror_error * (math.exp(log_mirror - log_tail) if log_mirror < log_tail else 1.0)
            furthest = max(t, u) if log_mirror > -np.inf else t
        found = out[j]
        found["log_tail"] = log_tail
        found["log_mirror"] = log_mirror
        found["error"] = error
        found["argument"] = furthest * largest_magnitude(whole.terms.weights)
        found["skew"] = skew
        found["tilted_skew"], found["damping"], found["largest_tilt"] = smoothness(whole, t)
