"""The saddlepoint approximation of spaCRT (Niu et al.) for one pair, from a pass over all of its cells.

S = sum_i a_i (X_i - p_i), with independent X_i ~ Bernoulli(p_i), has the cumulant generating function

    K(t) = sum_i log(1 - p_i + p_i exp(t a_i)) - t a_i p_i.

Terms whose |t a_i| is small enter K through a Taylor series in their first eight cumulants (`kernels.tails.series`).
The few others are *listed*, and summed directly. So the search for the saddlepoint K'(t) = s needs no further pass over
the cells. See "Approximations in a scan" in docs/tails.md.

This module also has what `summarised` shares with that route: the record of a pair's outcome, and the two diagnostics
by which the ladder judges a saddlepoint.
"""

import numpy as np

from pyspacrt.kernels.elementary import cos_sin_turns, exp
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
        ("statistic", float),  # s, the observed S
        ("variance", float),  # sum a^2 v
        ("third", float),  # sum |a|^3 v, the numerator of the Lyapunov ratio
        ("log_tail", float),  # of the tail away from zero; NaN if the route declines
        ("tilted_skew", float),  # see `tilted_skew`; it may be left at 0 unless z^2 > LARGE_SCORE
        ("damping", float),  # see `count_damping`; 0 unless z^2 > LARGE_SCORE
        ("cumulant_3", float),  # Only `summarised` fills this and the next two.
        ("cumulant_4", float),
        ("error", float),  # in log p, from the errors of the mean and the variance alone
    ]
)
"""What a fast route finds for a pair."""
LARGE_SCORE = 3.0
"""Only where z^2 exceeds this can a smooth sum's p-value need checking, so only there is its damping found."""

_LARGEST_EXPONENT = 300.0
"""t a is capped here, so that the square of exp(t a) stays finite."""
_FIRST_ARGUMENT = 0.25
"""The first cutoff between the series and the listed terms aims to keep |t a| in the series under this."""
_LATER_ARGUMENT = 0.3
"""A later cutoff, which has the last attempt's saddlepoint to go by, aims to keep it under this."""
_CENTRING_ALLOWANCE = 0.3
"""The first guess at |s| is |sum a X| plus this many standard deviations, since sum a p is not yet known."""
_BLIND_SHRINKAGE = 8
"""Where an attempt gave no saddlepoint to go by, the cutoff is divided by this."""
_MOST_ATTEMPTS = 4
"""After so many cutoffs the route declines the pair."""


@kernel
def direct_terms(work: np.ndarray, first: int, last: int) -> Terms:
    """The listed terms from `first` to `last`, in the form that the saddlepoint kernels take.

    `work` is 3 x terms: their weights a, variances v and probabilities p.
    """
    weights = work[0, first:last]
    variances = work[1, first:last]
    chances = work[2, first:last]
    return count_terms(weights, variances, chances)


@inline
def keep_term(work: np.ndarray, k: int, weight: float, chance: float) -> None:
    """Make a Bernoulli term the k-th of `work`, in the layout of `direct_terms`."""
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
    """The approximate Lyapunov ratio of a Bernoulli sum under the tilt t:  sum |a|^3 v(t) / K''(t)^1.5.

    A listed term's tilted variance is v(t) = v exp(t a) / (1 - p + p exp(t a))^2. The terms in the `series` enter with
    their untilted sum of |a|^3 v. If the tilt is towards their long tail, the growth of their third cumulant is added,
    as the sum over k >= 4 of |kappa_k t^(k - 3)| / (k - 3)!.
    """
    a = terms.weights
    variance = terms.first[0]
    chance = terms.second[0]
    total = series[THIRD_ABSOLUTE]
    is_towards_long_tail = t * series[3] > 0
    if is_towards_long_tail:
        power = 1.0
        for k in range(4, ORDER + 1):
            power *= t / (k - 3)
            total += abs(series[k] * power)
    for i in range(a.size):
        growth = exp(min(t * a[i], _LARGEST_EXPONENT))
        tilted_variance = variance[i] * growth / (1 + chance[i] * (growth - 1)) ** 2
        total += abs(a[i]) ** 3 * tilted_variance
    curvature = cgf_slopes(terms, series, t)[1]
    return total / curvature**1.5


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
    """Fill one OUTCOME but for its damping, and return the saddlepoint, or NaN if the route declines.

    `a` and `p` have a value for each term, `treated_sum` is sum a X, and `work` is scratch space of 3 x terms.
    `barndorff` asks for Barndorff-Nielsen's formula in place of Lugannani and Rice's.

    The terms with |a| up to a cutoff go into the series. The right cutoff depends on the saddlepoint, so it is guessed
    from t = s / `rough_variance`. That takes one pass over the cells, unless the series' error shows it to be too high.
    """
    series = np.zeros(ORDER + 1)
    largest = largest_magnitude(a)
    rough_statistic = abs(treated_sum) + _CENTRING_ALLOWANCE * np.sqrt(rough_variance)
    cutoff = min(largest, _FIRST_ARGUMENT * rough_variance / rough_statistic)
    out["log_tail"] = np.nan
    for _ in range(_MOST_ATTEMPTS):
        # Split the terms between the series and the list.
        null_mean = bernoulli_series(a, p, cutoff, series)
        s = treated_sum - null_mean
        n_listed = 0
        if cutoff < largest:
            rows, cutoff = large_rows(a, cutoff)
            n_listed = rows.size
            for k in range(n_listed):
                row = np.uint64(rows[k])
                keep_term(work, k, a[row], p[row])

        listed_variance, _, listed_third = direct_moments(work, n_listed)
        variance = listed_variance + series[VARIANCE]
        out["statistic"] = s
        out["variance"] = variance
        out["third"] = series[THIRD_ABSOLUTE] + listed_third
        if not variance > 0:
            return np.nan

        terms = direct_terms(work, 0, n_listed)
        scales = Scales(1.0, largest, variance)
        log_tail, t, error = checked_tail(terms, series, s, s / variance, cutoff, scales, barndorff)
        if error <= TOLERANCE:
            out["log_tail"] = log_tail
            out["tilted_skew"] = tilted_skew(terms, series, t)
            return t
        has_saddlepoint = abs(t) > 0
        cutoff = min(cutoff / 2, _LATER_ARGUMENT / abs(t)) if has_saddlepoint else cutoff / _BLIND_SHRINKAGE
    return np.nan


@leaf_kernel
def count_damping(a: np.ndarray, entries: Entries, target: int, t: float, work: np.ndarray) -> float:
    """How far a pair's sum is from the integer lattice, as the least -log |phi(w)| for w = 2 pi, 4 pi and 6 pi.

    phi is the sum's characteristic function under the tilt t. Were the residuals whole counts, |phi| would be 1 at
    those frequencies, and the tail would have steps that the saddlepoint misses. To first order,

        -log |phi(w)| = sum_i v_i(t) (1 - cos(w a_i)).

    A cell is treated with the probability p, so the target's cells estimate that sum with 1 - p in place of v. The
    tilt multiplies v by about exp(t a), which is counted only where it lessens the damping.

    `a` has the gene's residuals in all rows, and `work` has room for the target's cells.
    """
    at_2_pi = at_4_pi = at_6_pi = 0.0
    span = slice(entries.ends[target], entries.ends[target + 1])
    rows = entries.rows[span]
    chances = entries.chances[span]
    for i in range(rows.size):
        work[i] = a[np.uint64(rows[i])]
    for i in range(rows.size):
        cosine = cos_sin_turns(work[i])[0]
        variance = (1 - chances[i]) * exp(min(t * work[i], 0.0))
        # The double-angle and triple-angle formulas give the other two cosines.
        at_2_pi += variance * (1 - cosine)
        at_4_pi += variance * (2 - 2 * cosine * cosine)
        at_6_pi += variance * (1 - cosine * (4 * cosine * cosine - 3))
    return min(at_2_pi, at_4_pi, at_6_pi)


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
    """Fill `out` with an OUTCOME for one target and each of these `genes`, from all of the pair's terms.

    `residuals` is genes x rows, and `treated_sums` has each pair's sum a X. `chances` has the target's probability in
    each shared cell, and then any `added_chances` of its entries.
    """
    n_shared = entries.n_shared
    rows = entries.rows[entries.ends[target] : entries.ends[target + 1]]
    a = np.empty(chances.size)
    work = np.empty((3, chances.size))
    for k in range(genes.size):
        # Put the gene's residuals in the order of `chances`.
        by_row = residuals[genes[k]]
        for i in range(n_shared):
            a[i] = by_row[i]
        for i in range(chances.size - n_shared):
            a[n_shared + i] = by_row[np.uint64(rows[i])]

        # The variance of S if every cell had the same probability.
        mean_square = dot(a, a) / a.size
        treated_share = rows.size / a.size
        rough_variance = mean_square * rows.size * (1 - treated_share)

        outcome = out[k]
        t = _one_pair(a, chances, treated_sums[k], rough_variance, barndorff, work, outcome)
        is_large = outcome["statistic"] ** 2 > LARGE_SCORE * outcome["variance"]
        if is_large and not np.isnan(t):
            outcome["damping"] = count_damping(by_row, entries, target, t, work[0])
