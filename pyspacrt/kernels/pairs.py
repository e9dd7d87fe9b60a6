"""spaCRT for many pairs of residuals `a` and Bernoulli probabilities `p`.

A pair's outcome is a row: S, V, sum |a|^3 v, and the log tail away from zero (NaN if the fast path declines).
"""

import numpy as np

from pyspacrt.kernels.cgf import ORDER, add_cumulants, count_cumulants
from pyspacrt.kernels.elementary import cos_sin_turns, exp
from pyspacrt.kernels.jit import inline, kernel, leaf_kernel, use_wide_vectors, vector_kernel
from pyspacrt.kernels.saddlepoint import find_root
from pyspacrt.kernels.series import TOLERANCE, bernoulli_remainder, bernoulli_series, checked_tail, large_rows

ALWAYS_DIRECT = 32
"""A gene's largest residuals stay out of the matrix products, where their powers would swamp the rest."""
FOLD_SUMS = 9
_SINGLE_ROUNDING, _SINGLE_TOLERANCE = 1e-7, 4e-7


@kernel
def scatter_counts(cells: np.ndarray, counts: np.ndarray, position: np.ndarray, out: np.ndarray) -> None:
    """Add one gene's entries to a dense vector; cells whose position is -1 are not in use."""
    for k in range(cells.size):
        place = position[np.uint64(cells[k])]
        if place >= 0:
            out[np.uint64(place)] += counts[k]


@vector_kernel
def residuals_and_totals(y: np.ndarray, mean: np.ndarray, a: np.ndarray, out: np.ndarray) -> None:
    """a = y - mean, and the sums of 1{y > 0}, y, mean, y^2, y mean and mean^2."""
    s0 = s1 = s2 = s3 = s4 = s5 = 0.0
    for i in range(y.size):
        a[i] = y[i] - mean[i]
        s0 += 1.0 if y[i] > 0 else 0.0
        s1 += y[i]
        s2 += mean[i]
        s3 += y[i] * y[i]
        s4 += y[i] * mean[i]
        s5 += mean[i] * mean[i]
    for k, total in enumerate((s0, s1, s2, s3, s4, s5)):
        out[k] = total


@kernel
def treated_totals(
    y: np.ndarray, mean: np.ndarray, ends: np.ndarray, cells: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """The same sums over each target's cells."""
    out, work = np.empty((targets.size, 6)), np.empty((3, y.size))
    for k in range(targets.size):
        own = cells[ends[targets[k]] : ends[targets[k] + 1]]
        for m in range(own.size):
            work[0, m], work[1, m] = y[np.uint64(own[m])], mean[np.uint64(own[m])]
        residuals_and_totals(work[0, : own.size], work[1, : own.size], work[2, : own.size], out[k])
    return out


@kernel
def direct_terms(work: np.ndarray, first: int, last: int) -> tuple:
    """`work` has rows of weights, variances and probabilities."""
    size = last - first
    variances, chances = work[1, first:last].reshape(1, size), work[2, first:last].reshape(1, size)
    return work[0, first:last], variances, chances, np.empty(0, np.int32)


@inline
def keep_term(work: np.ndarray, k: int, weight: float, chance: float) -> None:
    work[0, k], work[1, k], work[2, k] = weight, chance * (1 - chance), chance


@vector_kernel
def _variance_and_mean(work: np.ndarray, count: int) -> tuple[float, float, float]:
    a, v, p = work[0], work[1], work[2]
    variance = mean = third = 0.0
    for k in range(count):
        variance += a[k] * a[k] * v[k]
        third += abs(a[k]) * a[k] * a[k] * v[k]
        mean += a[k] * p[k]
    return variance, mean, third


@kernel
def one_pair(
    a: np.ndarray,
    largest: float,
    p: np.ndarray,
    treated_sum: float,
    rough_variance: float,
    barndorff: bool,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """One pass over the cells, unless the first guess at which of them are small proves wrong."""
    series = np.zeros(ORDER + 1)
    cutoff = min(largest, 0.25 * rough_variance / (abs(treated_sum) + 0.3 * np.sqrt(rough_variance)))
    out[3] = np.nan
    for _ in range(4):
        s = treated_sum - bernoulli_series(a, p, cutoff, series)
        count = 0
        if cutoff < largest:
            rows, cutoff = large_rows(a, cutoff)
            count = rows.size
            for k in range(count):
                keep_term(work, k, a[np.uint64(rows[k])], p[np.uint64(rows[k])])
        variance, _, third = _variance_and_mean(work, count)
        variance += series[2]
        out[0], out[1], out[2] = s, variance, series[0] + third
        if not variance > 0:
            return
        scales = (1.0, largest, variance)
        log_tail, t, error = checked_tail(
            direct_terms(work, 0, count), series, s, s / variance, cutoff, scales, barndorff
        )
        if error <= TOLERANCE:
            out[3] = log_tail
            return
        cutoff = min(cutoff / 2, 0.3 / abs(t)) if abs(t) > 0 else cutoff / 8


@inline
def _single(value: float) -> np.float32:
    """Flushed to zero early enough that no product is subnormal, which is slow on many processors."""
    return np.float32(value if abs(value) > 1e-18 else 0.0)


@vector_kernel
def weight_powers(a: np.ndarray, start: int, double: np.ndarray, single: np.ndarray) -> None:
    """The genes' side of the matrix products, for a stretch of cells. |a| must not exceed 1."""
    use_wide_vectors()
    for g in range(a.shape[0]):
        part, first, second = a[g, start : start + double.shape[2]], double[0, g], double[1, g]
        for i in range(part.size):
            first[i], second[i] = part[i], part[i] * part[i]
        # Few outputs a loop, or the compiler will not prove that they do not overlap.
        r0, r3, r4, r5 = single[0, g], single[2, g], single[3, g], single[4, g]
        for i in range(part.size):
            x, x2 = part[i], part[i] * part[i]
            r0[i], r3[i], r4[i], r5[i] = (_single(abs(x) * x2), _single(x * x2), _single(x2 * x2), _single(x * x2 * x2))
        r1, r6, r7, r8 = single[1, g], single[5, g], single[6, g], single[7, g]
        for i in range(part.size):
            x, x2 = part[i], part[i] * part[i]
            x6 = x2 * x2 * x2
            r1[i], r6[i], r7[i], r8[i] = _single(x6 * x2), _single(x6), _single(x6 * x), _single(x6 * x2)


@vector_kernel
def target_cumulants(p: np.ndarray, rows: np.ndarray, start: int, double: np.ndarray, single: np.ndarray) -> None:
    """The targets' side: p and v in double precision; v, the remainder bound and cumulants 3 to 8 in single."""
    use_wide_vectors()
    for g in range(rows.size):
        part, first, second = p[rows[g], start : start + double.shape[2]], double[0, g], double[1, g]
        for i in range(part.size):
            first[i], second[i] = part[i], part[i] * (1 - part[i])
        r0, r3, r4, r5 = single[0, g], single[2, g], single[3, g], single[4, g]
        for i in range(part.size):
            v = part[i] * (1 - part[i])
            k3, k4, k5, _, _, _ = count_cumulants(v, part[i])
            r0[i], r3[i], r4[i], r5[i] = _single(v), _single(k3), _single(k4), _single(k5)
        r1, r6, r7, r8 = single[1, g], single[5, g], single[6, g], single[7, g]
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
    double: np.ndarray,
    single: np.ndarray,
    p: np.ndarray,
    large: tuple,
    treated_sums: np.ndarray,
    barndorff: bool,
    out: np.ndarray,
) -> None:
    """One target's pairs from their matrix products, with the cells that are too large moved to a direct sum.

    `large` lists each gene's largest residuals in falling order, their cells, and a bound on all the others.
    """
    values, cells, floors = large
    work, series = np.empty((3, values.shape[1])), np.zeros(ORDER + 1)
    for g in range(values.shape[0]):
        count = min(ALWAYS_DIRECT, values.shape[1])
        for k in range(count):
            keep_term(work, k, values[g, k], p[np.uint64(cells[g, k])])
        variance, mean, third = _variance_and_mean(work, count)
        s, variance = treated_sums[g] - double[g, 0] - mean, variance + double[g, 1]
        out[g, 0], out[g, 1], out[g, 2], out[g, 3] = s, variance, single[g, 0] + third, np.nan
        if not variance > 0:
            continue
        series[1], series[2] = single[g, 1], double[g, 1]
        for k in range(3, ORDER + 1):
            series[k] = single[g, k - 1]
        t = find_root(direct_terms(work, 0, count), series, s, s / variance)[0]
        subtracted, limit = 0.0, 0.38
        for _ in range(3 if t == t else 0):
            first = count
            while count < values.shape[1] and abs(t * values[g, count]) > limit:
                keep_term(work, count, values[g, count], p[np.uint64(cells[g, count])])
                count += 1
            cutoff = max(abs(values[g, count]) if count < values.shape[1] else 0.0, floors[g])
            add_cumulants(direct_terms(work, first, count), series, -1.0)
            remainder, size = taken_out(work, first, count, t)
            series[1] = max(series[1] - remainder, 0.0) + _SINGLE_ROUNDING * remainder
            subtracted += size
            scales = (1.0, abs(values[g, 0]), variance)
            log_tail, t, error = checked_tail(direct_terms(work, 0, count), series, s, t, cutoff, scales, barndorff)
            if error <= TOLERANCE:
                depth = max(np.sqrt(abs(t * s)), 1e-100)
                rounded = (subtracted + abs(t) ** 3 * single[g, 0] / 5) * (1 + 3 / depth**2 * (1 + 1 / depth))
                if _SINGLE_ROUNDING * rounded <= _SINGLE_TOLERANCE:
                    out[g, 3] = log_tail
                break
            limit /= 1.6


@leaf_kernel
def sum_for_fold(y: np.ndarray, mean: np.ndarray, p: np.ndarray, out: np.ndarray) -> None:
    """The fields of `screen.fold_change.TreatedSums`, from one target's cells and their probabilities p."""
    use_wide_vectors()
    observed = expected = y_y = y_mean = mean_mean = noise = other_mean = other_mean_mean = 0.0
    for i in range(y.size):
        weight = 1 - p[i]
        count, fitted = weight * y[i], weight * mean[i]
        observed += count
        expected += fitted
        y_y += count * count
        y_mean += count * fitted
        mean_mean += fitted * fitted
        noise += weight * fitted
        other_mean += p[i] * fitted
        other_mean_mean += p[i] * fitted * mean[i]
    out[0], out[1], out[2], out[3], out[4] = y.size, observed, expected, y_y, y_mean
    out[5], out[6], out[7], out[8] = mean_mean, noise, other_mean, other_mean_mean


@kernel
def fold_sums(
    y: np.ndarray, mean: np.ndarray, ends: np.ndarray, cells: np.ndarray, chances: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Fields x targets of `sum_for_fold`. Target k has `cells[ends[k] : ends[k + 1]]`, with those `chances`."""
    out = np.empty((targets.size, FOLD_SUMS))
    for k in range(targets.size):
        first, last = ends[targets[k]], ends[targets[k] + 1]
        counts, fitted = np.empty(last - first), np.empty(last - first)
        for m in range(last - first):
            counts[m], fitted[m] = y[np.uint64(cells[first + m])], mean[np.uint64(cells[first + m])]
        sum_for_fold(counts, fitted, chances[first:last], out[k])
    return out.T


@vector_kernel
def count_damping(a: np.ndarray, p: np.ndarray, t: float, unit: float) -> float:
    """-log |phi| at the frequencies where whole counts would make it 1, estimated from a target's own cells.

    Their residuals are `a * unit`, and t tilts `a`.
    """
    once = twice = thrice = 0.0
    for i in range(a.size):
        cosine = cos_sin_turns(a[i] * unit)[0]
        variance = (1 - p[i]) * exp(min(t * a[i], 0.0))
        once += variance * (1 - cosine)
        twice += variance * (2 - 2 * cosine * cosine)
        thrice += variance * (1 - cosine * (4 * cosine * cosine - 3))
    return min(once, twice, thrice)
