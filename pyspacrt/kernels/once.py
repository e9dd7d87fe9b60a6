"""spaCRT against control cells that all targets share, with each gene fitted once, on those cells.

A target's cells are its *entries*. The control cells' part of a pair's cumulants comes from a matrix product, and
these kernels add the entries' part.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.cgf import ORDER, Terms, add_cumulants, largest_magnitude
from pyspacrt.kernels.elementary import exp
from pyspacrt.kernels.jit import kernel, leaf_kernel, use_wide_vectors, vector_kernel
from pyspacrt.kernels.pair_sums import FOLD_SUMS, sum_for_fold
from pyspacrt.kernels.pairs import count_damping, direct_terms, keep_term
from pyspacrt.kernels.products import ALWAYS_DIRECT, LargeResiduals, Products, taken_out
from pyspacrt.kernels.saddlepoint import outer_tail
from pyspacrt.kernels.series import REMAINDER, THIRD_ABSOLUTE, VARIANCE, bernoulli_series, large_rows, truncation_error

TOLERANCE = 2e-4
"""The error in log p that a series may add."""
_LARGEST_ARGUMENT = 1.3
"""Of |t a| in a series. Past `kernels.series.SERIES_LIMIT` its remainder grows, at most threefold up to here."""
EXPRESSING, RESIDUAL_SUM, ENTRY_SUMS = range(FOLD_SUMS, FOLD_SUMS + 3)
"""A target's sums are those of `sum_for_fold`, then these two; the last is the number of them all."""


class TargetEntries(NamedTuple):
    """One target's cells."""

    residuals: np.ndarray
    """Genes x the entries of all targets."""
    first: int
    """Where this target's entries start."""
    chances: np.ndarray
    """Its probability in each of them, or 0 in one that is a control cell too."""
    units: np.ndarray
    """For each gene, what its residuals are divided by."""
    treated_sums: np.ndarray
    """For each gene, the sum of its residuals in these cells."""


@vector_kernel
def predict(groups: np.ndarray, columns: np.ndarray, beta: np.ndarray, out: np.ndarray) -> None:
    """exp(linear predictor) for rows outside a design, from their groups and columns (covariates x rows) in it."""
    use_wide_vectors()
    first_slope = beta.size - 1 - columns.shape[0]
    for start in range(0, out.size, 2048):
        part, own = out[start : start + 2048], groups[start : start + 2048]
        for i in range(part.size):
            part[i] = beta[np.uint64(own[i])]
        for j in range(columns.shape[0]):
            x = columns[j, start : start + 2048]
            slope = beta[first_slope + j]
            for i in range(part.size):
                part[i] += slope * x[i]
        for i in range(part.size):
            part[i] = exp(min(part[i], 60.0))


@kernel
def with_rows(columns: np.ndarray, places: np.ndarray, added: np.ndarray) -> np.ndarray:
    """`np.insert` along the second axis, for rising `places`."""
    out = np.empty((columns.shape[0], columns.shape[1] + places.size))
    for j in range(columns.shape[0]):
        start = 0
        for k in range(places.size + 1):
            stop = places[k] if k < places.size else columns.shape[1]
            source = columns[j, start:stop]
            target = out[j, start + k : stop + k]
            for i in range(source.size):
                target[i] = source[i]
            if k < places.size:
                out[j, stop + k], start = added[j, k], stop
    return out


@leaf_kernel
def summarise_entries(
    y: np.ndarray, mean: np.ndarray, chances: np.ndarray, ends: np.ndarray, residuals: np.ndarray, out: np.ndarray
) -> None:
    """One gene's residual in each entry, and in `out` (targets x ENTRY_SUMS) each target's sums."""
    use_wide_vectors()
    for k in range(ends.size - 1):
        first = ends[k]
        last = ends[k + 1]
        counts = y[first:last]
        fitted = mean[first:last]
        own = residuals[first:last]
        sum_for_fold(counts, fitted, chances[first:last], out[k])
        nonzero = total = 0.0
        for i in range(counts.size):
            own[i] = counts[i] - fitted[i]
            nonzero += 1.0 if counts[i] > 0 else 0.0
            total += counts[i] - fitted[i]
        out[k, EXPRESSING], out[k, RESIDUAL_SUM] = nonzero, total


@leaf_kernel
def _gather(
    values: np.ndarray, cells: np.ndarray, p: np.ndarray, entries: np.ndarray, scale: float, loose: np.ndarray
) -> None:
    """The terms outside the products: a gene's largest control residuals, then the target's entries."""
    weights, chances = loose[0], loose[1]
    for k in range(ALWAYS_DIRECT):
        weights[k], chances[k] = values[k], p[np.uint64(cells[k])]
    own = weights[ALWAYS_DIRECT:]
    for i in range(entries.size):
        own[i] = entries[i] * scale


@kernel
def finish_target(
    products: Products,
    p: np.ndarray,
    large: LargeResiduals,
    controls: np.ndarray,
    entries: TargetEntries,
    barndorff: bool,
    out: np.ndarray,
) -> None:
    """One target's OUTCOME for each gene, in that gene's own unit.

    p is the target's probability in each control cell. `controls` (genes x control cells) holds the residuals that went
    into the products. The *loose* terms are those outside the products, and `own` is their series.
    """
    values, cells, floors = large
    residuals, first, chances, units, treated_sums = entries
    loose = np.empty((2, ALWAYS_DIRECT + chances.size))
    series = np.zeros(ORDER + 1)
    own = np.zeros(ORDER + 1)
    weights = loose[0]
    loose_chances = loose[1]
    work = np.empty((3, p.size + loose.shape[1]))
    loose_chances[ALWAYS_DIRECT:] = chances
    no_terms = direct_terms(work, 0, 0)
    for g in range(values.shape[0]):
        _gather(values[g], cells[g], p, residuals[g, first : first + chances.size], 1 / units[g], loose)
        loose_mean = bernoulli_series(weights, loose_chances, np.inf, own)
        s = treated_sums[g] / units[g] - products.means[g] - loose_mean
        variance = products.series[g, VARIANCE] + own[VARIANCE]
        outcome = out[g]
        outcome["statistic"] = s
        outcome["variance"] = variance
        outcome["third"] = products.series[g, THIRD_ABSOLUTE] + own[THIRD_ABSOLUTE]
        outcome["log_tail"] = np.nan
        if not variance > 0:
            continue
        largest = largest_magnitude(weights)
        t = s / variance
        limit = _LARGEST_ARGUMENT / 1.1
        for _ in range(6):
            cutoff, terms = largest, no_terms
            for k in range(ORDER + 1):
                series[k] = products.series[g, k]
            if abs(t) * largest > limit:
                cutoff = limit / abs(t)
                if cutoff >= floors[g]:
                    count, top = _set_aside(values[g], cells[g], p, cutoff, series, work)
                else:
                    count, top = _list_large(controls[g], p, cutoff, series, work, 0)
                count, loose_top = _list_large(weights, loose_chances, cutoff, own, work, count)
                cutoff = max(top, loose_top, min(floors[g], cutoff))
                terms = direct_terms(work, 0, count)
            for k in range(ORDER + 1):
                series[k] += own[k]
            log_tail, root, curvature, _ = outer_tail(terms, series, s, t, largest, barndorff)
            error = 3 * truncation_error(series, root, cutoff, s, curvature)
            if error <= TOLERANCE and abs(root) * cutoff <= _LARGEST_ARGUMENT and curvature > 1e-6 * variance:
                outcome["log_tail"] = log_tail
                if s * s > 3 * variance:
                    outcome["tilted_skew"] = tilted_third(terms, series, root) / curvature**1.5
                    outcome["damping"] = count_damping(weights[ALWAYS_DIRECT:], chances, root, units[g])
                break
            t, limit = root if root == root else t, min(limit, abs(t) * cutoff) / 1.5


@kernel
def _set_aside(
    values: np.ndarray, cells: np.ndarray, p: np.ndarray, cutoff: float, series: np.ndarray, work: np.ndarray
) -> tuple[int, float]:
    """Move the listed controls above the cutoff from `series` to `work`. Returns their number and the next weight."""
    count, k = 0, ALWAYS_DIRECT
    while k < values.size and abs(values[k]) > cutoff:
        keep_term(work, count, values[k], p[np.uint64(cells[k])])
        count, k = count + 1, k + 1
    if count:
        add_cumulants(direct_terms(work, 0, count), series, -1.0)
        remainder = taken_out(work, 0, count, 0.0)[0]
        series[REMAINDER] = max(series[REMAINDER] - remainder, 0.0) + 1e-6 * remainder
    return count, abs(values[k]) if k < values.size else 0.0


@kernel
def _list_large(
    a: np.ndarray, p: np.ndarray, cutoff: float, series: np.ndarray, work: np.ndarray, count: int
) -> tuple[int, float]:
    """Add the terms above the cutoff to the `count` in `work`, and make `series` that of the others.

    Returns the new count, and the largest weight in the series.
    """
    rows, largest = large_rows(a, cutoff)
    bernoulli_series(a, p, cutoff, series)
    for k in range(rows.size):
        keep_term(work, count + k, a[np.uint64(rows[k])], p[np.uint64(rows[k])])
    return count + rows.size, largest


@vector_kernel
def tilted_third(terms: Terms, series: np.ndarray, t: float) -> float:
    """About the sum of |a|^3 v under tilt t."""
    a = terms.weights
    variance = terms.first[0]
    chance = terms.second[0]
    total = series[THIRD_ABSOLUTE]
    if t * series[3] > 0:  # The tilt is towards the long side.
        total = total + abs(t * series[4]) + abs(t * t * series[5]) / 2
    for i in range(a.size):
        growth = exp(min(t * a[i], 300.0))
        total += abs(a[i]) ** 3 * variance[i] * growth / (1 + chance[i] * (growth - 1)) ** 2
    return total
