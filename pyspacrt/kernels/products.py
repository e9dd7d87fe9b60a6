"""spaCRT for many genes against many targets. Cumulant k of a pair is sum_i a_i^k kappa_k(p_i), a matrix product."""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.cgf import ORDER, add_cumulants, count_cumulants
from pyspacrt.kernels.jit import inline, kernel, use_wide_vectors, vector_kernel
from pyspacrt.kernels.pairs import direct_moments, direct_terms, keep_term
from pyspacrt.kernels.saddlepoint import find_root
from pyspacrt.kernels.series import (
    REMAINDER,
    THIRD_ABSOLUTE,
    TOLERANCE,
    VARIANCE,
    Scales,
    bernoulli_remainder,
    checked_tail,
)

ALWAYS_DIRECT = 32
"""A gene's largest residuals stay out of the matrix products, where their powers would swamp the rest."""
_SINGLE_ROUNDING, _SINGLE_TOLERANCE = 1e-7, 4e-7


class Products(NamedTuple):
    """One target's sums over the cells, for each gene."""

    means: np.ndarray
    """sum a p."""
    series: np.ndarray
    """Genes x a series, as `kernels.series` lays it out."""


class LargeResiduals(NamedTuple):
    """Each gene's largest residuals, in falling order of size."""

    values: np.ndarray
    """Genes x places, padded with zeros."""
    cells: np.ndarray
    floors: np.ndarray
    """For each gene, a bound on the size of all its other residuals."""


@inline
def _single(value: float) -> np.float32:
    """Flushed to zero early enough that no product is subnormal, which is slow on many processors."""
    return np.float32(value if abs(value) > 1e-18 else 0.0)


@vector_kernel
def weight_powers(a: np.ndarray, start: int, double: np.ndarray, single: np.ndarray) -> None:
    """The genes' side of the products, for the cells from `start` on. a is genes x cells, and at most 1 in size.

    `double` (2 x genes x cells) gets a and a^2. `single` (8 x genes x cells) gets |a|^3, a^8, and then a^3 to a^8.
    """
    use_wide_vectors()
    for g in range(a.shape[0]):
        part = a[g, start : start + double.shape[2]]
        first = double[0, g]
        second = double[1, g]
        for i in range(part.size):
            first[i], second[i] = part[i], part[i] * part[i]
        # Few outputs a loop, or the compiler will not prove that they do not overlap.
        r0 = single[0, g]
        r3 = single[2, g]
        r4 = single[3, g]
        r5 = single[4, g]
        for i in range(part.size):
            x = part[i]
            x2 = part[i] * part[i]
            r0[i], r3[i], r4[i], r5[i] = (_single(abs(x) * x2), _single(x * x2), _single(x2 * x2), _single(x * x2 * x2))
        r1 = single[1, g]
        r6 = single[5, g]
        r7 = single[6, g]
        r8 = single[7, g]
        for i in range(part.size):
            x = part[i]
            x2 = part[i] * part[i]
            x6 = x2 * x2 * x2
            r1[i], r6[i], r7[i], r8[i] = _single(x6 * x2), _single(x6), _single(x6 * x), _single(x6 * x2)


@vector_kernel
def target_cumulants(p: np.ndarray, rows: np.ndarray, start: int, double: np.ndarray, single: np.ndarray) -> None:
    """The targets' side, laid out as in `weight_powers`, for these `rows` of p (targets x cells).

    `double` gets p and v = p (1 - p). `single` gets v, the bound on the remainder, and then the cumulants 3 to 8.
    """
    use_wide_vectors()
    for g in range(rows.size):
        part = p[rows[g], start : start + double.shape[2]]
        first = double[0, g]
        second = double[1, g]
        for i in range(part.size):
            first[i], second[i] = part[i], part[i] * (1 - part[i])
        r0 = single[0, g]
        r3 = single[2, g]
        r4 = single[3, g]
        r5 = single[4, g]
        for i in range(part.size):
            v = part[i] * (1 - part[i])
            k3, k4, k5, _, _, _ = count_cumulants(v, part[i])
            r0[i], r3[i], r4[i], r5[i] = _single(v), _single(k3), _single(k4), _single(k5)
        r1 = single[1, g]
        r6 = single[5, g]
        r7 = single[6, g]
        r8 = single[7, g]
        for i in range(part.size):
            v = part[i] * (1 - part[i])
            _, _, _, k6, k7, k8 = count_cumulants(v, part[i])
            r1[i], r6[i], r7[i], r8[i] = (_single(bernoulli_remainder(v)), _single(k6), _single(k7), _single(k8))


@vector_kernel
def taken_out(work: np.ndarray, first: int, last: int, t: float) -> tuple[float, float]:
    """These terms' share of the remainder bound, and a bound on their series from the cubic term on."""
    a, v = work[0, first:last], work[1, first:last]
    remainder = size = 0.0
    for k in range(a.size):
        u = abs(t * a[k])
        remainder += bernoulli_remainder(v[k]) * a[k] ** 8
        size += v[k] * u**3 / 6 * (1 + u / 3) ** 5
    return remainder, size


@kernel
def finish_pairs(
    products: Products, p: np.ndarray, large: LargeResiduals, treated_sums: np.ndarray, barndorff: bool, out: np.ndarray
) -> None:
    """One target's OUTCOME for each gene. Cells that are too large for the series are moved from it to a direct sum."""
    values, cells, floors = large
    listed = values.shape[1]
    work, series = np.empty((3, listed)), np.zeros(ORDER + 1)
    for g in range(values.shape[0]):
        count = min(ALWAYS_DIRECT, listed)
        for k in range(count):
            keep_term(work, k, values[g, k], p[np.uint64(cells[g, k])])
        for k in range(ORDER + 1):
            series[k] = products.series[g, k]
        direct_variance, direct_mean, direct_third = direct_moments(work, count)
        s = treated_sums[g] - products.means[g] - direct_mean
        variance = direct_variance + series[VARIANCE]
        outcome = out[g]
        outcome["statistic"] = s
        outcome["variance"] = variance
        outcome["third"] = series[THIRD_ABSOLUTE] + direct_third
        outcome["log_tail"] = np.nan
        if not variance > 0:
            continue
        t = find_root(direct_terms(work, 0, count), series, s, s / variance)[0]
        scales = Scales(1.0, abs(values[g, 0]), variance)
        subtracted, limit = 0.0, 0.38
        for _ in range(0 if np.isnan(t) else 3):
            first = count
            while count < listed and abs(t * values[g, count]) > limit:
                keep_term(work, count, values[g, count], p[np.uint64(cells[g, count])])
                count += 1
            cutoff = max(abs(values[g, count]) if count < listed else 0.0, floors[g])
            add_cumulants(direct_terms(work, first, count), series, -1.0)
            remainder, size = taken_out(work, first, count, t)
            series[REMAINDER] = max(series[REMAINDER] - remainder, 0.0) + _SINGLE_ROUNDING * remainder
            subtracted += size
            log_tail, t, error = checked_tail(direct_terms(work, 0, count), series, s, t, cutoff, scales, barndorff)
            if error <= TOLERANCE:
                if _rounding_error(subtracted, series[THIRD_ABSOLUTE], t, s) <= _SINGLE_TOLERANCE:
                    outcome["log_tail"] = log_tail
                break
            limit /= 1.6


@kernel
def _rounding_error(subtracted: float, third: float, t: float, s: float) -> float:
    """What single precision in the higher cumulants could change in log p. Near the centre, 1/u magnifies it."""
    depth = max(np.sqrt(abs(t * s)), 1e-100)
    size = subtracted + abs(t) ** 3 * third / 5
    return _SINGLE_ROUNDING * (size * (1 + 3 / depth**2 * (1 + 1 / depth)))
