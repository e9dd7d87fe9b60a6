"""spaCRT for one pair: S = sum a_i (X_i - p_i), with a gene's residuals a and a target's probabilities p."""

import numpy as np

from pyspacrt.kernels.cgf import ORDER, Terms, count_terms
from pyspacrt.kernels.elementary import cos_sin_turns, exp
from pyspacrt.kernels.jit import inline, kernel, vector_kernel
from pyspacrt.kernels.series import (
    THIRD_ABSOLUTE,
    TOLERANCE,
    VARIANCE,
    Scales,
    bernoulli_series,
    checked_tail,
    large_rows,
)

OUTCOME = np.dtype(
    [
        ("statistic", float),
        ("variance", float),
        ("third", float),  # sum |a|^3 v
        ("log_tail", float),  # away from zero; NaN if the fast path declines
        ("tilted_skew", float),  # these two only against shared controls, and only for large scores
        ("damping", float),
    ]
)
"""What a fast path finds for a pair."""


@kernel
def direct_terms(work: np.ndarray, first: int, last: int) -> Terms:
    """A stretch of the terms in `work`, which is 3 x terms: their weights, variances and probabilities."""
    return count_terms(work[0, first:last], work[1, first:last], work[2, first:last])


@inline
def keep_term(work: np.ndarray, k: int, weight: float, chance: float) -> None:
    """Make a Bernoulli term the k-th of `work`."""
    work[0, k], work[1, k], work[2, k] = weight, chance * (1 - chance), chance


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


@kernel
def one_pair(
    a: np.ndarray,
    largest: float,
    p: np.ndarray,
    treated_sum: float,
    rough_variance: float,
    barndorff: bool,
    work: np.ndarray,
    out: np.void,
) -> None:
    """Fill one OUTCOME. `largest` is max |a|, `treated_sum` is sum a X, and `work` is space of 3 x cells.

    It takes one pass over the cells, unless the first guess at which of them are small proves wrong.
    """
    series = np.zeros(ORDER + 1)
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
            return
        terms = direct_terms(work, 0, count)
        scales = Scales(1.0, largest, variance)
        log_tail, t, error = checked_tail(terms, series, s, s / variance, cutoff, scales, barndorff)
        if error <= TOLERANCE:
            out["log_tail"] = log_tail
            return
        cutoff = min(cutoff / 2, 0.3 / abs(t)) if abs(t) > 0 else cutoff / 8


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
