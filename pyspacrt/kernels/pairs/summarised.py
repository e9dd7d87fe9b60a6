"""spaCRT for pairs whose shared cells are summarised, so that a pair costs no pass over those cells.

A pair is a gene and a target. Its sum is S = sum_i a_i (X_i - p_i) over cells, where a is the gene's residual and X is
Bernoulli(p), with p the cell's fitted probability of having the target. Below, v = p (1 - p), an a is also called a
*weight*, and a p a *chance*. The *shared* cells are in every target's test. A target's own cells may be *added* to
those, and may *replace* some of them; `screen.pair_tests.shared_rows` says when.

Cumulants add over independent terms. So the cumulant generating function of a pair's sum is

    K(t) = sum_{k = 2..8} kappa_k t^k / k!  +  the K(t) of the unsummarised terms,

where `screen.pair_tests.low_rank` has estimated the shared cells' kappa_k, each with an error. The *unsummarised* terms
are of two kinds: the shared cells with a gene's largest |a| (its *outliers*), and a target's added cells.
`series_pairs` finds the saddlepoint tail from that K. For the pairs that it declines, `binned_terms` lays out the
shared cells as bins of similar residuals. See "Approximations in a scan" in docs/tails.md.

One pair's *summary* is a vector: the cumulants 1 to 8, then sum |a|^3 v, then sum a^8 times a bound on the ninth
cumulant of X, which controls the series' remainder. The first cumulant is sum a p, the mean before centring. Cumulant k
is at index k - 1 there, but at index k in a *series* of `kernels.tails.series`.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import exp
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel
from pyspacrt.kernels.pairs.all_terms import LARGE_SCORE, count_damping, direct_terms, keep_term, tilted_skew
from pyspacrt.kernels.pairs.merging import put_bin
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
"""So many of a gene's largest residuals stay out of the summary, and keep their exact probabilities."""
MOST_SHIFT = 2
"""Weighting a bin's cells by v may move their mean residual by at most this many of the bin's standard deviations."""

_LARGEST_ARGUMENT = 2.0
"""The largest |t a| of a term in the series."""
_REMAINDER_GROWTH = 3.0
"""Up to there, the series' remainder is at most this many times the bound of `kernels.tails.series`."""
_LISTED_FROM = 1.4
"""Once |t a| may pass this, the largest unsummarised terms leave the series, and are summed directly."""
_LEAST_VARIANCE_TO_ERROR = 10
"""Unless a pair's variance is this many times its error, the summary cannot even tell the variance."""
_SUMMARY_MEAN = 0
_SUMMARY_VARIANCE = 1
_SUMMARY_THIRD_ABSOLUTE = ORDER
_SUMMARY_REMAINDER = ORDER + 1
"""These four are positions in a summary."""


class Genes(NamedTuple):
    """Some genes' residuals, with the outliers among the shared cells set aside."""

    residuals: np.ndarray
    """Genes x cells: the shared cells, outliers included, and then any added cells. A cell's index is its *row*."""
    outlier_values: np.ndarray
    """Genes x OUTLIERS, as are the next two."""
    outlier_rows: np.ndarray
    outlier_batches: np.ndarray
    """Each outlier's batch, which picks its intercept in a target's logistic fit."""
    outlier_columns: np.ndarray
    """Genes x covariates x OUTLIERS: those cells' columns of the design."""
    largest_summarised: np.ndarray
    """For each gene, the largest |residual| that is left in the summary."""


class Pairs(NamedTuple):
    """Each field has an entry for each pair."""

    gene: np.ndarray
    """Its row in `Genes`."""
    target: np.ndarray
    """Its target's number in the screen."""
    place: np.ndarray
    """Its target's position in the summaries."""


@leaf_kernel
def _gather_unsummarised(
    genes: Genes, gene: int, entries: Entries, target: int, beta: np.ndarray, weights: np.ndarray, chances: np.ndarray
) -> int:
    """Put a pair's unsummarised terms in `weights` and `chances`, the outliers first. Returns their number.

    `beta` is the target's logistic fit, as `kernels.fits.glm` lays it out: the batches' intercepts, the slopes, and one
    last value that is not a coefficient.
    """
    # The outliers' probabilities. Until the last of these loops, `chances` holds their log odds.
    columns = genes.outlier_columns[gene]
    first_slope = beta.size - 1 - columns.shape[0]
    for k in range(OUTLIERS):
        weights[k] = genes.outlier_values[gene, k]
        batch = np.uint64(genes.outlier_batches[gene, k])
        chances[k] = beta[batch]
    for j in range(columns.shape[0]):
        slope = beta[first_slope + j]
        for k in range(OUTLIERS):
            chances[k] += slope * columns[j, k]
    for k in range(OUTLIERS):
        odds = exp(chances[k])
        chances[k] = odds / (1 + odds)

    a = genes.residuals[gene]
    if a.size == entries.n_shared:  # No cells are added.
        return OUTLIERS

    # The target's entries, which are its treated cells. One that is a shared cell is counted already, so it has the
    # added probability 0, and gets the weight 0.
    first = entries.ends[target]
    last = entries.ends[target + 1]
    rows = entries.rows[first:last]
    added_chances = entries.added_chances[first:last]
    entry_weights = weights[OUTLIERS:]
    entry_chances = chances[OUTLIERS:]
    for i in range(rows.size):
        chance = added_chances[i]
        entry_weights[i] = a[np.uint64(rows[i])] if chance else 0.0
        entry_chances[i] = chance
    return OUTLIERS + rows.size


@leaf_kernel
def _take_out_replaced(
    genes: Genes,
    gene: int,
    entries: Entries,
    target: int,
    unsummarised: np.ndarray,
    work: np.ndarray,
    summary: np.ndarray,
) -> None:
    """Remove from a pair's sum the shared cells that the target's entries stand in for.

    One that is an outlier gets the probability 0 in `unsummarised` (2 x terms: weights and probabilities). The others'
    cumulants are subtracted from the `summary`. `work` is scratch space.
    """
    span = slice(entries.ends[target], entries.ends[target + 1])
    rows = entries.replaced_rows[span]
    a = genes.residuals[gene]
    weights = work[0, : rows.size]
    series = work[1]
    for i in range(rows.size):
        weights[i] = a[np.uint64(rows[i])]

    for k in range(OUTLIERS):
        found = 0  # 1 + the outlier's place among the rows. A search without a branch can use vectors.
        for i in range(rows.size):
            is_outlier = rows[i] == genes.outlier_rows[gene, k]
            found = max(found, (i + 1) * is_outlier)
        if found:
            weights[found - 1] = 0.0
            unsummarised[1, k] = 0.0

    summary[_SUMMARY_MEAN] -= bernoulli_series(weights, entries.replaced_chances[span], np.inf, series)
    summary[_SUMMARY_THIRD_ABSOLUTE] -= series[THIRD_ABSOLUTE]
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
    cumulant_errors: np.ndarray,
) -> None:
    """Fill one pair's `summary` and `cumulant_errors`, in the units of the residuals.

    `summaries` and `errors` are those of the residuals over `unit`, so a sum of k-th powers is multiplied by unit^k.
    """
    power = 1.0
    for k in range(ORDER):
        power *= unit
        summary[k] = summaries[k, gene, place] * power
        cumulant_errors[k] = errors[k, gene, place] * power
    summary[_SUMMARY_THIRD_ABSOLUTE] = summaries[_SUMMARY_THIRD_ABSOLUTE, gene, place] * unit**3
    summary[_SUMMARY_REMAINDER] = summaries[_SUMMARY_REMAINDER, gene, place] * power


@leaf_kernel
def _add_summary(summary: np.ndarray, series: np.ndarray) -> None:
    """Add the summarised terms to a series of other terms. A series has no mean, so that is left out."""
    for k in range(2, ORDER + 1):
        series[k] += summary[k - 1]
    series[THIRD_ABSOLUTE] += summary[_SUMMARY_THIRD_ABSOLUTE]
    series[REMAINDER] += summary[_SUMMARY_REMAINDER]


@leaf_kernel
def _third_absolute(series: np.ndarray, largest: float) -> float:
    """sum |a|^3 v, for weights up to `largest` in size.

    The summary has it from a shorter basis than the first four cumulants, and taking out the replaced cells can leave
    little but its error. Since |1 - 2p| and |1 - 6v| are at most 1, it is at least |kappa_3| and |kappa_4| / largest.
    """
    from_fourth = abs(series[4]) / largest if largest > 0 else 0.0
    return max(series[THIRD_ABSOLUTE], abs(series[3]), from_fourth)


@leaf_kernel
def _summary_error(errors: np.ndarray, t: float, sd: float, orders: int) -> float:
    """The error in log p from the errors e_k in the first `orders` cumulants:  sum_k e_k (|t| + 1 / sd)^k / k!.

    Here p is the tail probability. Far out, log p changes as K(t) does. Near the centre t vanishes, and what counts is
    an error on the scale of one standard deviation.
    """
    total = 0.0
    power = 1.0
    for k in range(orders):
        power *= (abs(t) + 1 / sd) / (k + 1)
        total += errors[k] * power
    return total


@leaf_kernel
def _keep_large(weights: np.ndarray, chances: np.ndarray, cutoff: float, work: np.ndarray) -> int:
    """List the terms whose |weight| is above the cutoff in `work`, and return their number."""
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
    """Fill `out` with each pair's OUTCOME: its moments, and its Lugannani-Rice tail where that can be trusted.

    `coefficients` has each target's logistic fit, and `treated_sums` each pair's sum a X. `summaries` is 10 x genes x
    targets, and the `errors` of their cumulants are 8 x genes x targets. Both are for residuals in units of the gene's
    `largest_summarised`. A tail is NaN if its estimated error in log p is over `tolerance`.

    That error has two parts: from ending the series at the eighth cumulant, and from the errors in the summary's
    cumulants. The field `error` is not that total, but what the errors in the mean and the variance alone give. Where
    the summary cannot even tell the variance, the field `variance` is NaN too, and `error` is infinite.
    """
    unsummarised = np.empty((2, OUTLIERS + genes.residuals.shape[1]))
    work = np.empty((3, unsummarised.shape[1]))
    series = np.zeros(ORDER + 1)
    summary = np.empty(ORDER + 2)
    cumulant_errors = np.empty(ORDER)
    no_terms = direct_terms(work, 0, 0)
    for k in range(out.size):
        gene = pairs.gene[k]
        target = pairs.target[k]
        outcome = out[k]
        largest_summarised = genes.largest_summarised[gene]

        # Collect the pair's terms in one series.
        _unscale(summaries, errors, gene, pairs.place[k], largest_summarised, summary, cumulant_errors)
        beta = coefficients[target]
        count = _gather_unsummarised(genes, gene, entries, target, beta, unsummarised[0], unsummarised[1])
        if entries.replaced_rows.size:
            _take_out_replaced(genes, gene, entries, target, unsummarised, work, summary)
        weights = unsummarised[0, :count]
        chances = unsummarised[1, :count]
        unsummarised_mean = bernoulli_series(weights, chances, np.inf, series)
        _add_summary(summary, series)

        # Its moments.
        s = treated_sums[k] - summary[_SUMMARY_MEAN] - unsummarised_mean
        variance = series[VARIANCE]
        outcome["statistic"] = s
        outcome["variance"] = variance
        largest = max(largest_magnitude(weights), largest_summarised)
        outcome["third"] = _third_absolute(series, largest)
        outcome["log_tail"] = np.nan
        outcome["error"] = np.inf
        if not variance > _LEAST_VARIANCE_TO_ERROR * cumulant_errors[_SUMMARY_VARIANCE]:
            outcome["variance"] = np.nan
            continue
        outcome["cumulant_3"] = series[3]
        outcome["cumulant_4"] = series[4]
        sd = np.sqrt(variance)
        t = s / variance  # the first guess at the saddlepoint
        outcome["error"] = _summary_error(cumulant_errors, t, sd, 2)

        # The largest unsummarised terms may have to leave the series. `cutoff` bounds the weights that stay.
        cutoff = largest
        terms = no_terms
        if abs(t) * largest > _LISTED_FROM and largest > largest_summarised:
            cutoff = max(largest_summarised, _LISTED_FROM / 2 / abs(t))
            bernoulli_series(weights, chances, cutoff, series)
            _add_summary(summary, series)
            n_listed = _keep_large(weights, chances, cutoff, work)
            terms = direct_terms(work, 0, n_listed)

        # Where the series cannot hold the root search would only wander, so it is not begun. For rare events of one
        # weight a, the saddlepoint times a is log(1 + the first guess times a). So the upper limit is the wider one.
        argument = t * cutoff
        if argument < -_LARGEST_ARGUMENT or argument > np.expm1(_LARGEST_ARGUMENT):
            continue

        # This reach makes `checked_tail` accept |t a| up to _LARGEST_ARGUMENT, and not just up to SERIES_LIMIT.
        reach = SERIES_LIMIT / _LARGEST_ARGUMENT
        scales = Scales(reach, largest, variance)
        log_tail, t, truncation_error = checked_tail(terms, series, s, t, cutoff, scales, False)
        error = _REMAINDER_GROWTH * truncation_error + _summary_error(cumulant_errors, t, sd, ORDER)
        if error <= tolerance:
            outcome["log_tail"] = log_tail
            if s * s > LARGE_SCORE * variance:
                outcome["damping"] = count_damping(genes.residuals[gene], entries, target, t, unsummarised[0])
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
    """The sums of one gene and each of these targets, with every bin of shared cells merged into two terms.

    `bins` is 2 x bins: the mean and the standard deviation of their residuals. `sums` is 3 x targets x bins: the sums
    over a bin's cells of p, of v, and of v (a - mean). The two terms are binomials (`merging.put_bin`). The
    unsummarised terms stay as they are. Replaced cells are not taken out, so there must be none.

    Returns the pairs' terms end to end, and the number of terms that each pair has. The terms are 3 x terms: the
    weights, the probabilities, and the *copies*, which are the binomials' numbers of draws.
    """
    n_bins = bins.shape[1]
    room = targets.size * (OUTLIERS + 2 * n_bins)
    has_added_cells = genes.residuals.shape[1] > entries.n_shared
    if has_added_cells:
        for target in targets:
            room += entries.ends[target + 1] - entries.ends[target]
    terms = np.empty((3, room))
    weights = terms[0]
    chances = terms[1]
    copies = terms[2]

    sizes = np.zeros(targets.size, np.int64)
    end = 0
    for k in range(targets.size):
        start = end
        beta = coefficients[targets[k]]
        count = _gather_unsummarised(genes, gene, entries, targets[k], beta, weights[end:], chances[end:])
        for _ in range(count):
            copies[end] = 1.0
            end += 1
        for b in range(n_bins):
            sum_of_p = sums[0, k, b]
            sum_of_v = sums[1, k, b]
            spread = bins[1, b]
            if sum_of_v > 0:
                shift = sums[2, k, b] / sum_of_v  # from the plain mean to that weighted by v
                most_shift = MOST_SHIFT * spread
                centre = bins[0, b] + min(max(shift, -most_shift), most_shift)
                chance = 1 - sum_of_v / sum_of_p  # A binomial's variance over its mean is 1 - p.
                end = put_bin(terms, end, sum_of_v, chance, centre, spread)
        sizes[k] = end - start
    return terms[:, :end], sizes


@vector_kernel
def binned_cumulants(terms: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The cumulants 2 to 4 of each pair's sum, as 3 x pairs. Pair k has the `terms` from `ends[k]` to `ends[k + 1]`.

    One copy of a term has the cumulants a^2 v, a^3 v (1 - 2 p) and a^4 v (1 - 6 v).
    """
    n_pairs = ends.size - 1
    out = np.empty((3, n_pairs))
    for k in range(n_pairs):
        span = slice(ends[k], ends[k + 1])
        a = terms[0, span]
        p = terms[1, span]
        copies = terms[2, span]
        second = third = fourth = 0.0
        for i in range(a.size):
            v = p[i] - p[i] * p[i]
            variance = copies[i] * v * a[i] * a[i]
            second += variance
            third += variance * a[i] * (1 - 2 * p[i])
            fourth += variance * a[i] * a[i] * (1 - 6 * v)
        out[0, k] = second
        out[1, k] = third
        out[2, k] = fourth
    return out
