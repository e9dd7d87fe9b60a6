"""spaCRT for pairs whose shared cells are summarised: as cumulants, or as bins of like weights.

The *loose* terms are outside the summary: a gene's few largest residuals, and a target's cells that are not shared.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import exp
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel
from pyspacrt.kernels.pairs.all_terms import LARGE_SCORE, count_damping, direct_terms, keep_term, put_bin, tilted_skew
from pyspacrt.kernels.pairs.pair_sums import Entries
from pyspacrt.kernels.tails.cgf import ORDER, largest_magnitude
from pyspacrt.kernels.tails.series import (
    REMAINDER,
    SERIES_LIMIT,
    THIRD_ABSOLUTE,
    VARIANCE,
    Scales,
    bernoulli_series,
    checked_tail,
)

OUTLIERS = 16
"""So many of a gene's largest residuals keep their own probabilities, since one cell's is the least well summarised."""
_LARGEST_ARGUMENT, _REMAINDER_GROWTH = 2.0, 3.0
"""Of |t a| in the series. Up to there its remainder is at most three times the bound of `kernels.tails.series`."""
_LISTED_FROM = 1.4
"""Loose terms are summed directly once |t a| may pass this."""


class Genes(NamedTuple):
    """Each field has a row for each gene."""

    residuals: np.ndarray
    outlier_values: np.ndarray
    outlier_rows: np.ndarray
    outlier_batches: np.ndarray
    outlier_columns: np.ndarray
    """Genes x covariates x OUTLIERS."""
    floors: np.ndarray
    """The largest residual in the summary."""


class Pairs(NamedTuple):
    """Each field has a row for each pair."""

    gene: np.ndarray
    target: np.ndarray
    place: np.ndarray
    """Its target's, in the summaries."""


@leaf_kernel
def _gather_loose(
    genes: Genes, gene: int, entries: Entries, target: int, beta: np.ndarray, weights: np.ndarray, chances: np.ndarray
) -> int:
    """Put a pair's loose terms in `weights` and `chances`, and return their number. `beta` is the target's fit."""
    columns = genes.outlier_columns[gene]
    first_slope = beta.size - 1 - columns.shape[0]
    for k in range(OUTLIERS):
        weights[k] = genes.outlier_values[gene, k]
        chances[k] = beta[np.uint64(genes.outlier_batches[gene, k])]  # the linear predictor, for now
    for j in range(columns.shape[0]):
        slope = beta[first_slope + j]
        for k in range(OUTLIERS):
            chances[k] += slope * columns[j, k]
    for k in range(OUTLIERS):
        odds = exp(chances[k])
        chances[k] = odds / (1 + odds)
    a = genes.residuals[gene]
    if a.size == entries.n_shared:
        return OUTLIERS
    first, last = entries.ends[target], entries.ends[target + 1]
    rows, added = entries.rows[first:last], entries.added_chances[first:last]
    more_weights, more_chances = weights[OUTLIERS:], chances[OUTLIERS:]
    for i in range(rows.size):
        chance = added[i]
        more_weights[i] = a[np.uint64(rows[i])] if chance else 0.0
        more_chances[i] = chance
    return OUTLIERS + rows.size


@leaf_kernel
def _take_out_replaced(
    genes: Genes, gene: int, entries: Entries, target: int, loose: np.ndarray, work: np.ndarray, summary: np.ndarray
) -> None:
    """Remove the shared cells that the target's entries stand in for, from the outliers or else from the summary."""
    span = slice(entries.ends[target], entries.ends[target + 1])
    rows = entries.replaced_rows[span]
    a = genes.residuals[gene]
    weights, series = work[0, : rows.size], work[1]
    for i in range(rows.size):
        weights[i] = a[np.uint64(rows[i])]
    for k in range(OUTLIERS):
        found = 0  # 1 + the outlier's place among the rows. A search without a branch can use vectors.
        for i in range(rows.size):
            found = max(found, (i + 1) * (rows[i] == genes.outlier_rows[gene, k]))
        if found:
            weights[found - 1] = loose[1, k] = 0.0
    summary[0] -= bernoulli_series(weights, entries.replaced_chances[span], np.inf, series)
    summary[ORDER] -= series[THIRD_ABSOLUTE]
    for k in range(2, ORDER + 1):
        summary[k - 1] -= series[k]


@leaf_kernel
def _unscale(
    summaries: np.ndarray,
    errors: np.ndarray,
    gene: int,
    place: int,
    unit: float,
    summary: np.ndarray,
    doubts: np.ndarray,
) -> None:
    """Fill one pair's `summary` and its `doubts`, which are kept in multiples of `unit`."""
    power = 1.0
    for k in range(ORDER):
        power *= unit
        summary[k] = summaries[k, gene, place] * power
        doubts[k] = errors[k, gene, place] * power
    summary[ORDER] = summaries[ORDER, gene, place] * unit**3
    summary[ORDER + 1] = summaries[ORDER + 1, gene, place] * power


@leaf_kernel
def _add_summary(summary: np.ndarray, series: np.ndarray) -> None:
    """`summary` has the cumulants 1 to 8, then sum |a|^3 v, and then the bound on the remainder."""
    for k in range(2, ORDER + 1):
        series[k] += summary[k - 1]
    series[THIRD_ABSOLUTE] += summary[ORDER]
    series[REMAINDER] += summary[ORDER + 1]


@leaf_kernel
def _summary_error(errors: np.ndarray, t: float, sd: float, orders: int) -> float:
    """What errors in the first cumulants change in log p: K(t) itself, and near the centre the scale of one sd."""
    total, power = 0.0, 1.0
    for k in range(orders):
        power *= (abs(t) + 1 / sd) / (k + 1)
        total += errors[k] * power
    return total


@leaf_kernel
def _keep_large(weights: np.ndarray, chances: np.ndarray, cutoff: float, work: np.ndarray) -> int:
    """Put the terms above the cutoff in `work`, and return their number."""
    count = 0
    for i in range(weights.size):
        if abs(weights[i]) > cutoff:
            keep_term(work, count, weights[i], chances[i])
            count += 1
    return count


@kernel
def series_pairs(
    genes: Genes,
    entries: Entries,
    coefficients: np.ndarray,
    pairs: Pairs,
    summaries: np.ndarray,
    errors: np.ndarray,
    treated_sums: np.ndarray,
    tolerance: float,
    out: np.ndarray,
) -> None:
    """Each pair's OUTCOME. Both `summaries` and the `errors` of their cumulants are places x genes x targets.

    A gene's are in units of its floor.
    """
    loose = np.empty((2, OUTLIERS + genes.residuals.shape[1]))
    work = np.empty((3, loose.shape[1]))
    series = np.zeros(ORDER + 1)
    summary, doubts = np.empty(ORDER + 2), np.empty(ORDER)
    no_terms = direct_terms(work, 0, 0)
    for k in range(out.size):
        gene, target, outcome = pairs.gene[k], pairs.target[k], out[k]
        _unscale(summaries, errors, gene, pairs.place[k], genes.floors[gene], summary, doubts)
        count = _gather_loose(genes, gene, entries, target, coefficients[target], loose[0], loose[1])
        if entries.replaced_rows.size:
            _take_out_replaced(genes, gene, entries, target, loose, work, summary)
        weights, chances = loose[0, :count], loose[1, :count]
        loose_mean = bernoulli_series(weights, chances, np.inf, series)
        s = treated_sums[k] - summary[0] - loose_mean
        _add_summary(summary, series)
        variance = series[VARIANCE]
        outcome["statistic"] = s
        outcome["variance"] = variance
        outcome["third"] = series[THIRD_ABSOLUTE]
        outcome["log_tail"], outcome["error"] = np.nan, np.inf
        if not variance > 10 * doubts[1]:  # The summary cannot even tell the variance.
            outcome["variance"] = np.nan
            continue
        outcome["cumulant_3"], outcome["cumulant_4"] = series[3], series[4]
        sd = np.sqrt(variance)
        t = s / variance  # the first guess at the saddlepoint
        outcome["error"] = _summary_error(doubts, t, sd, 2)
        floor = genes.floors[gene]
        largest = cutoff = max(largest_magnitude(weights), floor)
        terms = no_terms
        if abs(t) * largest > _LISTED_FROM and largest > floor:
            # The largest loose terms leave the series, and are listed.
            cutoff = max(floor, _LISTED_FROM / 2 / abs(t))
            bernoulli_series(weights, chances, cutoff, series)
            _add_summary(summary, series)
            terms = direct_terms(work, 0, _keep_large(weights, chances, cutoff, work))
        # Where the series cannot hold the root search would only wander, so it is not begun.
        if t * cutoff < -_LARGEST_ARGUMENT or t * cutoff > np.expm1(_LARGEST_ARGUMENT):
            continue
        scales = Scales(SERIES_LIMIT / _LARGEST_ARGUMENT, largest, variance)
        log_tail, t, error = checked_tail(terms, series, s, t, cutoff, scales, False)
        if _REMAINDER_GROWTH * error + _summary_error(doubts, t, sd, ORDER) <= tolerance:
            outcome["log_tail"] = log_tail
            if s * s > LARGE_SCORE * variance:
                outcome["damping"] = count_damping(genes.residuals[gene], entries, target, t, loose[0])
                outcome["tilted_skew"] = tilted_skew(terms, series, t)


@kernel
def binned_terms(
    genes: Genes,
    gene: int,
    entries: Entries,
    coefficients: np.ndarray,
    targets: np.ndarray,
    bins: np.ndarray,
    sums: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The terms of one gene's pairs, end to end and as `put_bin` lays them out; and how many each pair has.

    `bins` has each bin's mean weight and their spread. `sums` is 3 x pairs x bins: of p, of v, and of v (a - mean).
    """
    room = targets.size * (OUTLIERS + 2 * bins.shape[1])
    if genes.residuals.shape[1] > entries.n_shared:  # Some cells are added.
        for target in targets:
            room += entries.ends[target + 1] - entries.ends[target]
    terms = np.empty((3, room))
    weights, chances, copies = terms[0], terms[1], terms[2]
    sizes = np.zeros(targets.size, np.int64)
    end = 0
    for k in range(targets.size):
        start = end
        count = _gather_loose(genes, gene, entries, targets[k], coefficients[targets[k]], weights[end:], chances[end:])
        for _ in range(count):
            copies[end] = 1.0
            end += 1
        for b in range(bins.shape[1]):
            mass, variance, spread = sums[0, k, b], sums[1, k, b], bins[1, b]
            if variance > 0:
                shift = sums[2, k, b] / variance  # from the plain mean to that weighted by v
                centre = bins[0, b] + min(max(shift, -2 * spread), 2 * spread)
                end = put_bin(terms, end, variance, 1 - variance / mass, centre, spread)
        sizes[k] = end - start
    return terms[:, :end], sizes


@vector_kernel
def binned_cumulants(terms: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """3 x pairs: the cumulants 2 to 4 of each pair's terms."""
    out = np.empty((3, ends.size - 1))
    for k in range(ends.size - 1):
        span = slice(ends[k], ends[k + 1])
        a, p, copies = terms[0, span], terms[1, span], terms[2, span]
        second = third = fourth = 0.0
        for i in range(a.size):
            v = p[i] - p[i] * p[i]
            square = copies[i] * v * a[i] * a[i]
            second += square
            third += square * a[i] * (1 - 2 * p[i])
            fourth += square * a[i] * a[i] * (1 - 6 * v)
        out[0, k], out[1, k], out[2, k] = second, third, fourth
    return out
