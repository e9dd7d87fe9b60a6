"""Saddlepoint tails for a block of sums, with the measures that show whether each can be trusted.

Each sum is split into listed terms and a cumulant series (`split`), and its tail comes with a bound on the error that
this adds (`series.checked_tail`). The saddlepoint formula itself is poor if a few terms decide the sum, or if the sum
is nearly on a lattice. So this also reports the Lyapunov ratio, before and after tilting, and how small the
characteristic function phi is at the frequencies where a lattice's would return to 1. `tails.ladder` judges those.

Both measures under the tilt treat the sum as compound Poisson: independent *jumps* of the sizes x_i, which occur at the
rates d_i. Such a sum has |phi(w)| = exp(-sum d (1 - cos w x)), and the variance sum d x^2. See docs/tails.md.
"""

import math

import numpy as np

from pyspacrt.kernels.elementary import cos_sin_turns, exp
from pyspacrt.kernels.jit import kernel, vector_kernel
from pyspacrt.kernels.tails.cgf import largest_magnitude
from pyspacrt.kernels.tails.series import THIRD_ABSOLUTE, VARIANCE, Scales, checked_tail
from pyspacrt.kernels.tails.split import OVERSHOOT, Fineness, Sum, split_at_root, stretch

SADDLEPOINT = np.dtype(
    [
        ("log_tail", float),  # away from zero; NaN where the formula fails
        ("log_mirror", float),  # of the opposite tail, beyond minus the observed sum
        ("error", float),  # in the log of either; infinite without a root
        ("argument", float),  # the largest |t a| at which a term's law was needed
        ("largest_tilt", float),  # the largest |t x| of a jump, at the observed sum's root
        ("skew", float),  # the Lyapunov ratio
        ("tilted_skew", float),  # the same at that root; infinite unless the terms are binomial or Poisson
        ("damping", float),  # as `lattice_damping`, at that root
    ]
)

IN_THIRD, IN_FOURTH, SOURCE_WEIGHT = range(3)
"""These are the places in a sum's `cumulant_errors`, which arise where its terms stand in for others: the estimated
errors in its third and fourth cumulants, and the weight of the terms that those come from, or 0 if that is not
known."""

_LARGEST_EXPONENT = 300.0
"""t a is capped at this, so that the square of exp(t a) stays finite."""
_NEAR_FROM = 0.6
_NEAR_TO = 1.15
"""Between these multiples of the jumps' variance-weighted mean size, a jump counts towards the typical one."""
_LEAST_Z = 1e-12
"""A smaller |z| is raised to this, since the root search needs s > 0."""


@vector_kernel
def jumps(whole: Sum, t: float) -> tuple[np.ndarray, np.ndarray]:
    """Each term's jump size x and rate d, such that |phi(w)| <= exp(-sum d (1 - cos w x)) under the tilt t.

    That is a bound for counts. For a table it is an estimate: the table is taken as a count law with its variance and
    its third absolute moment, whose rate the tilt lowers by the factor exp(-|t x|).
    """
    terms = whole.terms
    a = terms.weights
    sizes = np.empty(a.size)
    rates = np.empty(a.size)
    if terms.table_of.size:
        for i in range(a.size):
            table = terms.table_of[i]
            variance = whole.cumulants[table, VARIANCE]
            jump = whole.cumulants[table, THIRD_ABSOLUTE] / variance if variance > 0 else 1.0
            sizes[i] = a[i] * jump
            rates[i] = terms.copies[i] * variance / (jump * jump)
        for i in range(a.size):
            rates[i] *= exp(-abs(t * sizes[i]))
        return sizes, rates

    v = terms.first[0]
    g = terms.second[0]
    for i in range(a.size):
        exp_u = exp(min(t * a[i], _LARGEST_EXPONENT))
        # The tilt multiplies the term's variance by this. For a binomial or Poisson term, that variance is the rate.
        factor = exp_u / (1 + g[i] * (exp_u - 1)) ** 2
        # A negative binomial has -log |phi| = (variance / c) log(1 + c (1 - cos w a)), with c = `overdispersion`. That
        # is at least the rate below times 1 - cos(w a m), for any whole m, since log(1 + x) >= x / (1 + x / 2).
        overdispersion = max(-2 * g[i] * (1 - g[i]) * factor, 0.0)
        multiple = max(np.floor(math.sqrt(overdispersion) / 2), 1.0)
        sizes[i] = a[i] * multiple
        rates[i] = v[i] * factor / (multiple * multiple + overdispersion) if v[i] > 0 else 0.0
    return sizes, rates


@vector_kernel
def lattice_damping(sizes: np.ndarray, rates: np.ndarray, step: float) -> float:
    """The least -log |phi| at the frequencies 2 pi k / step, for k = 1, 2 and 3.

    It is 0 if all the jumps are multiples of `step`, and large if they are far enough from that lattice to blur it.
    """
    first = second = third = 0.0
    for i in range(sizes.size):
        cosine, _ = cos_sin_turns(sizes[i] / step)
        # 1 - cos(k x), by the double- and triple-angle formulas.
        first += rates[i] * (1 - cosine)
        second += rates[i] * (2 - 2 * cosine * cosine)
        third += rates[i] * (1 - cosine * (4 * cosine * cosine - 3))
    return min(first, second, third)


@vector_kernel
def _typical_jump(sizes: np.ndarray, rates: np.ndarray) -> float:
    """The likely step of a lattice: the mean size of the jumps that are near the variance-weighted mean size.

    For a rare variant, that is one copy of the allele.
    """
    variance = third_moment = 0.0
    for i in range(sizes.size):
        variance += rates[i] * sizes[i] ** 2
        third_moment += rates[i] * abs(sizes[i]) ** 3
    mean_size = third_moment / variance

    total_rate = total_size = 0.0
    for i in range(sizes.size):
        size = abs(sizes[i])
        rate = rates[i] if _NEAR_FROM * mean_size <= size <= _NEAR_TO * mean_size else 0.0
        total_rate += rate
        total_size += rate * size
    return total_size / total_rate if total_rate > 0 else mean_size


@vector_kernel
def sd_and_lyapunov_ratio(whole: Sum, third_moments: np.ndarray) -> tuple[float, float]:
    """The sum's standard deviation sd, and its Lyapunov ratio, sum |a_i|^3 third_moments[i] / sd^3.

    `third_moments` has each term's E |W - EW|^3, times its copies.
    """
    terms = whole.terms
    a = terms.weights
    variance = third_moment = 0.0
    for i in range(a.size):
        third_moment += abs(a[i]) * a[i] * a[i] * third_moments[i]
    if terms.table_of.size:
        for i in range(a.size):
            variance += a[i] * a[i] * terms.copies[i] * whole.cumulants[terms.table_of[i], VARIANCE]
    else:
        for i in range(a.size):
            variance += a[i] * a[i] * terms.first[0, i]
    return math.sqrt(variance), third_moment / variance**1.5


@vector_kernel
def _skew_of_jumps(sizes: np.ndarray, rates: np.ndarray) -> float:
    """The Lyapunov ratio of a compound Poisson sum: sum d |x|^3 / (sum d x^2)^1.5."""
    variance = third_moment = 0.0
    for i in range(sizes.size):
        variance += rates[i] * sizes[i] ** 2
        third_moment += rates[i] * abs(sizes[i]) ** 3
    return third_moment / variance**1.5


@kernel
def smoothness(whole: Sum, t: float) -> tuple[float, float, float]:
    """Under the tilt t: the Lyapunov ratio, the `lattice_damping`, and the largest |t x|. See `ladder.is_smooth`."""
    sizes, rates = jumps(whole, t)
    # A negative binomial's jumps are larger than its weights, and only bound its phi.
    are_jumps_exact = whole.terms.table_of.size == 0 and whole.reach == 1
    skew = _skew_of_jumps(sizes, rates) if are_jumps_exact else np.inf
    step = _typical_jump(sizes, rates)
    damping = lattice_damping(sizes, rates, step)
    largest_tilt = abs(t) * largest_magnitude(sizes)
    return skew, damping, largest_tilt


@kernel
def _upper_tail(
    whole: Sum, s: float, sd: float, floor: float, fineness: Fineness, barndorff: bool
) -> tuple[float, float, float]:
    """log P(S >= s) for s > 0, the saddlepoint t, and the error bound of `checked_tail`.

    A log tail that is surely under `floor` is minus infinity. Without a root it is NaN, and its error is infinite.
    """
    parts, beyond_root, log_bound = split_at_root(whole, s, sd, floor, fineness)
    if log_bound < floor:
        return -np.inf, beyond_root, 0.0
    if beyond_root == np.inf:
        return np.nan, 0.0, np.inf
    scales = Scales(whole.reach, largest_magnitude(whole.terms.weights), sd * sd)
    start = beyond_root / OVERSHOOT
    return checked_tail(parts.listed, parts.series, s, start, parts.cutoff, scales, barndorff)


@kernel
def _error_in_cgf(cumulant_errors: np.ndarray, t: float) -> float:
    """What the errors in the third and fourth cumulants change in K(t), and so in the log tail.

    Cumulant k enters K(t) as kappa_k t^k / k!. At the saddlepoint, a small shift of t does not change K(t) - t s.
    """
    return cumulant_errors[IN_THIRD] * t**3 / 6 + cumulant_errors[IN_FOURTH] * t**4 / 24


@kernel
def block_saddlepoints(
    block: Sum,
    third_moments: np.ndarray,
    spans: np.ndarray,
    z: np.ndarray,
    cumulant_errors: np.ndarray,
    mirror_gap: float,
    fineness: Fineness,
    barndorff: bool,
    out: np.ndarray,
) -> None:
    """Fill `out` with a SADDLEPOINT record for each sum.

    Parameters
    ----------
    block
        The terms of all the sums, end to end.
    third_moments
        For each term, as for `sd_and_lyapunov_ratio`.
    spans
        Sums x 2. Sum j has the terms spans[j, 0]:spans[j, 1].
    z
        Each observed sum, in its standard deviations.
    cumulant_errors
        Sums x 3, at the places IN_THIRD, IN_FOURTH and SOURCE_WEIGHT.
    mirror_gap
        An outward test also needs the mirror image's tail, beyond -z. That is left out where its bound is this far
        under the observed tail, in logs, and always if this is infinite.
    fineness
        Which terms may join the series, or be merged.
    barndorff
        Whether to use Barndorff-Nielsen's formula, and not Lugannani and Rice's.
    """
    for j in range(z.size):
        # A lower tail is the upper one of the negated sum.
        first, last = spans[j, 0], spans[j, 1]
        sign = -1.0 if z[j] < 0 else 1.0
        whole = stretch(block, first, last, sign)
        sd, skew = sd_and_lyapunov_ratio(whole, third_moments[first:last])
        s = max(abs(z[j]), _LEAST_Z) * sd
        log_tail, t, error = _upper_tail(whole, s, sd, -np.inf, fineness, barndorff)
        error += _error_in_cgf(cumulant_errors[j], t)

        log_mirror = -np.inf
        furthest_tilt = t
        if mirror_gap < np.inf and error < np.inf:
            # If the formula failed, the exponent of the normal tail stands in for the observed one.
            log_observed = -z[j] * z[j] / 2 if math.isnan(log_tail) else log_tail
            floor = log_observed - mirror_gap
            mirrored = stretch(block, first, last, -sign)
            log_mirror, mirror_t, mirror_error = _upper_tail(mirrored, s, sd, floor, fineness, barndorff)
            mirror_error += _error_in_cgf(cumulant_errors[j], mirror_t)
            # Errors are relative, so that of a smaller tail counts only in proportion.
            mirror_share = math.exp(log_mirror - log_tail) if log_mirror < log_tail else 1.0
            error += mirror_error * mirror_share
            if log_mirror > -np.inf:
                furthest_tilt = max(t, mirror_t)

        tilted_skew, damping, largest_tilt = smoothness(whole, t)
        found = out[j]
        found["log_tail"] = log_tail
        found["log_mirror"] = log_mirror
        found["error"] = error
        found["argument"] = furthest_tilt * largest_magnitude(whole.terms.weights)
        found["largest_tilt"] = largest_tilt
        found["skew"] = skew
        found["tilted_skew"] = tilted_skew
        found["damping"] = damping
