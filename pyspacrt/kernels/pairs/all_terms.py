"""spaCRT for one pair: S = sum a_i (X_i - p_i), with a gene's residuals a and a target's probabilities p."""

import numpy as np

from pyspacrt.kernels.elementary import bits_of, cos_sin_turns, exp
from pyspacrt.kernels.jit import inline, kernel, leaf_kernel, vector_kernel
from pyspacrt.kernels.pairs.pair_sums import Entries
from pyspacrt.kernels.tails.cgf import ORDER, Terms, cgf_slopes, count_terms, largest_magnitude
from pyspacrt.kernels.tails.series import (
    THIRD_ABSOLUTE,
    TOLERANCE,
    VARIANCE,
    Scales,
    bernoulli_series,
    checked_tail,
    large_rows,
)
from pyspacrt.kernels.vectors import dot

OUTCOME = np.dtype(
    [
        ("statistic", float),
        ("variance", float),
        ("third", float),  # sum |a|^3 v
        ("log_tail", float),  # away from zero; NaN if the fast path declines
        ("tilted_skew", float),  # these two only where the score is large
        ("damping", float),
        ("cumulant_3", float),  # these three only from a summary
        ("cumulant_4", float),
        ("error", float),  # in log p, from the mean's and the variance's alone
    ]
)
"""What a fast path finds for a pair."""
_MERGING_SHIFT, _MERGED_BINS = 47, 32 * 24
"""32 bins to an octave, over 24 octaves. Their weights are within 1.6% of their middle."""
_UNLIKELY = 0.05
"""Under this, terms whose probabilities differ have the law of those with their mean, to about 0.1%."""
_CROWDED_SHARE = 0.04
"""A bin's two terms have false atoms. With this share of a single event, they move the tail by up to 3%."""
LARGE_SCORE = 3.0
"""Of z^2. Only past it can a smooth sum's p-value be in doubt, so only there is its damping found."""


@kernel
def direct_terms(work: np.ndarray, first: int, last: int) -> Terms:
    """A stretch of the terms in `work`, which is 3 x terms: their weights, variances and probabilities."""
    return count_terms(work[0, first:last], work[1, first:last], work[2, first:last])


@inline
def keep_term(work: np.ndarray, k: int, weight: float, chance: float) -> None:
    """Make a Bernoulli term the k-th of `work`."""
    work[0, k] = weight
    work[1, k] = chance * (1 - chance)
    work[2, k] = chance


@vector_kernel
def direct_moments(work: np.ndarray, count: int) -> tuple[float, float, float]:
    """sum a^2 v, sum a p and sum |a|^3 v, over the first `count` terms of `work`."""
    a = work[0]
    v = work[1]
    p = work[2]
    variance = mean = third = 0.0
    for k in range(count):
        variance += a[k] * a[k] * v[k]
        third += abs(a[k]) * a[k] * a[k] * v[k]
        mean += a[k] * p[k]
    return variance, mean, third


@leaf_kernel
def tilted_skew(terms: Terms, series: np.ndarray, t: float) -> float:
    """About the Lyapunov ratio of Bernoulli terms and their series, under the tilt t."""
    a, variance, chance = terms.weights, terms.first[0], terms.second[0]
    total = series[THIRD_ABSOLUTE]
    if t * series[3] > 0:  # The tilt is towards the long side.
        power = 1.0
        for k in range(4, ORDER + 1):
            power *= t / (k - 3)
            total += abs(series[k] * power)
    for i in range(a.size):
        growth = exp(min(t * a[i], 300.0))
        tilted_variance = variance[i] * growth / (1 + chance[i] * (growth - 1)) ** 2
        total += abs(a[i]) ** 3 * tilted_variance
    return total / cgf_slopes(terms, series, t)[1] ** 1.5


@kernel
def _one_pair(
    a: np.ndarray,
    p: np.ndarray,
    treated_sum: float,
    rough_variance: float,
    barndorff: bool,
    work: np.ndarray,
    out: np.void,
) -> float:
    """Fill one OUTCOME, and return the saddlepoint. `treated_sum` is sum a X, and `work` is space of 3 x cells.

    It takes one pass over the cells, unless the first guess at which of them are small proves wrong.
    """
    series = np.zeros(ORDER + 1)
    largest = largest_magnitude(a)
    rough_score = abs(treated_sum) + 0.3 * np.sqrt(rough_variance)
    cutoff = min(largest, 0.25 * rough_variance / rough_score)  # so that |t a| is about 1/4 at most
    out["log_tail"] = np.nan
    for _ in range(4):
        s = treated_sum - bernoulli_series(a, p, cutoff, series)
        count = 0
        if cutoff < largest:
            rows, cutoff = large_rows(a, cutoff)
            count = rows.size
            for k in range(count):
                keep_term(work, k, a[np.uint64(rows[k])], p[np.uint64(rows[k])])
        direct_variance, _, direct_third = direct_moments(work, count)
        variance = direct_variance + series[VARIANCE]
        out["statistic"] = s
        out["variance"] = variance
        out["third"] = series[THIRD_ABSOLUTE] + direct_third
        if not variance > 0:
            return np.nan
        terms = direct_terms(work, 0, count)
        scales = Scales(1.0, largest, variance)
        log_tail, t, error = checked_tail(terms, series, s, s / variance, cutoff, scales, barndorff)
        if error <= TOLERANCE:
            out["log_tail"], out["tilted_skew"] = log_tail, tilted_skew(terms, series, t)
            return t
        cutoff = min(cutoff / 2, 0.3 / abs(t)) if abs(t) > 0 else cutoff / 8
    return np.nan


@leaf_kernel
def count_damping(a: np.ndarray, entries: Entries, target: int, t: float, work: np.ndarray) -> float:
    """-log |phi| under the tilt t, at the frequencies where whole counts would make it 1, from a target's own cells."""
    once = twice = thrice = 0.0
    span = slice(entries.ends[target], entries.ends[target + 1])
    rows, chances = entries.rows[span], entries.chances[span]
    for i in range(rows.size):
        work[i] = a[np.uint64(rows[i])]
    for i in range(rows.size):
        cosine = cos_sin_turns(work[i])[0]
        variance = (1 - chances[i]) * exp(min(t * work[i], 0.0))
        once += variance * (1 - cosine)
        twice += variance * (2 - 2 * cosine * cosine)
        thrice += variance * (1 - cosine * (4 * cosine * cosine - 3))
    return min(once, twice, thrice)


@kernel
def pairs_of_target(
    residuals: np.ndarray,
    genes: np.ndarray,
    chances: np.ndarray,
    entries: Entries,
    target: int,
    treated_sums: np.ndarray,
    barndorff: bool,
    out: np.ndarray,
) -> None:
    """One target's OUTCOME for each of these rows of `residuals` (genes x rows), from all of its terms.

    `chances` has its probability in each shared cell, and then any `added_chances` of its entries.
    """
    n = entries.n_shared
    rows = entries.rows[entries.ends[target] : entries.ends[target + 1]]
    a, work = np.empty(chances.size), np.empty((3, chances.size))
    for k in range(genes.size):
        whole = residuals[genes[k]]
        for i in range(n):
            a[i] = whole[i]
        for i in range(chances.size - n):
            a[n + i] = whole[np.uint64(rows[i])]
        rough_variance = dot(a, a) / a.size * rows.size * (1 - rows.size / a.size)
        t = _one_pair(a, chances, treated_sums[k], rough_variance, barndorff, work, out[k])
        is_large = out[k]["statistic"] ** 2 > LARGE_SCORE * out[k]["variance"]
        if is_large and not np.isnan(t):
            out[k]["damping"] = count_damping(whole, entries, target, t, work[0])


@leaf_kernel
def put_bin(terms: np.ndarray, end: int, variance: float, chance: float, centre: float, spread: float) -> int:
    """Append two terms with a bin's sum of v, and its mean and spread of weights, to `terms`. Returns their new end.

    `terms` has weights, probabilities and copies in its rows.
    """
    chance = min(max(chance, 1e-6), 0.99)
    copies = variance / 2 / (chance - chance * chance)
    for side in (-spread, spread):
        terms[0, end] = centre + side
        terms[1, end] = chance
        terms[2, end] = copies
        end += 1
    return end


@vector_kernel
def _rough_tilt(a: np.ndarray, p: np.ndarray, s: float, variance: float) -> float:
    """About the saddlepoint of the terms under one standard deviation, once larger ones have made up what they can."""
    sd, lesser_variance = np.sqrt(variance), 0.0
    for i in range(a.size):
        lesser_variance += a[i] * a[i] * (p[i] - p[i] * p[i]) if a[i] <= sd else 0.0
    if not 0 < lesser_variance < variance / 2:
        return s / variance
    left = s
    for i in range(a.size):
        if sd < a[i] < left + a[i] * p[i]:
            left -= a[i] * (1 - p[i])
    return max(s / variance, left / lesser_variance)


@kernel
def merged_terms(a: np.ndarray, p: np.ndarray, s: float, variance: float) -> np.ndarray:
    """A sum's terms as `put_bin` lays them out, with like weights merged. `s` is its observed value.

    These stay apart: terms that may be likely under the tilt, those over one standard deviation, and those of a bin
    that holds much of a sum of few events.
    """
    t, sd = _rough_tilt(a, p, s, variance), np.sqrt(variance)
    top = bits_of(largest_magnitude(a)) >> _MERGING_SHIFT
    apart = 2 * _MERGED_BINS + 2
    places = np.empty(a.size, np.uint16)
    moments = np.zeros((apart + 1, 4))  # each bin's sums of v, v p, v a and v a^2
    for i in range(a.size):
        depth = top - (bits_of(abs(a[i])) >> _MERGING_SHIFT)  # A float's leading bits are about its logarithm.
        is_apart = p[i] > _UNLIKELY or t * a[i] > 1 or a[i] > sd
        place = np.uint64(apart if is_apart else 2 * min(depth, _MERGED_BINS) + (a[i] < 0))
        places[i] = place
        v = p[i] - p[i] * p[i]
        moments[place, 0] += v
        moments[place, 1] += v * p[i]
        moments[place, 2] += v * a[i]
        moments[place, 3] += v * a[i] * a[i]

    terms = np.empty((3, a.size + 2 * apart))
    is_listed = np.zeros(apart + 1, np.bool_)
    is_listed[apart] = True
    events = moments[: 2 * _MERGED_BINS, 0].sum() + moments[apart, 0]  # The last two bins have weights of about 0.
    end = 0
    for k in range(apart):
        v = moments[k, 0]
        if v > 0:
            centre = moments[k, 2] / v
            spread = np.sqrt(max(moments[k, 3] / v - centre * centre, 0.0))
            is_crowded = k < 2 * _MERGED_BINS and v > _CROWDED_SHARE * events * max(events, 1.0)
            is_listed[k] = is_crowded and spread > 1e-6 * abs(centre)
            if not is_listed[k]:
                end = put_bin(terms, end, v, moments[k, 1] / v, centre, spread)
    for i in range(a.size):
        if is_listed[places[i]]:
            terms[0, end], terms[1, end], terms[2, end] = a[i], p[i], 1.0
            end += 1
    return terms[:, :end].copy()
