"""A sum as a few large terms, listed, and the rest as cumulants; and its saddlepoint in that form."""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.jit import kernel, vector_kernel
from pyspacrt.kernels.tails.cgf import (
    ORDER,
    Terms,
    add_count_cumulants,
    cgf_slopes,
    cgf_value,
    count_terms,
    largest_magnitude,
)
from pyspacrt.kernels.tails.series import REMAINDER, large_rows


class Sum(NamedTuple):
    """All the terms of one sum, or of several end to end."""

    terms: Terms
    cumulants: np.ndarray
    """Tables x the places of a series. Count terms need none."""
    reach: float
    """The law's cumulant series converges for |t a| < pi / reach."""


class Split(NamedTuple):
    listed: Terms
    series: np.ndarray
    cutoff: float
    """No weight in the series is larger."""


class Fineness(NamedTuple):
    """How closely a split follows its sum. Both are values of |t a| * reach."""

    small: float
    """A term under this joins the series."""
    alike: float
    """Terms of one table that differ by less are merged."""


@kernel
def stretch(whole: Sum, first: int, last: int, sign: float) -> Sum:
    """These terms, with their weights times `sign`."""
    terms = whole.terms
    weights = terms.weights[first:last].copy()
    for i in range(weights.size):
        weights[i] *= sign
    if terms.table_of.size:
        chosen = Terms(weights, terms.first, terms.second, terms.table_of[first:last], terms.copies[first:last])
    else:
        chosen = count_terms(weights, terms.first[0, first:last], terms.second[0, first:last])
    return Sum(chosen, whole.cumulants, whole.reach)


@kernel
def split(whole: Sum, cutoff: float, width: float) -> Split:
    """Terms with |weight| <= `cutoff` join the series. Of the others, a table's are merged in bins of `width`."""
    terms = whole.terms
    series = np.zeros(ORDER + 1)
    rows, largest_small = large_rows(terms.weights, cutoff)
    if terms.table_of.size:
        _add_table_series(terms, whole.cumulants, cutoff, series)
        return Split(_merged(whole, rows, width, series), series, cutoff)
    variances, shapes = terms.first[0], terms.second[0]
    series[REMAINDER] = add_count_cumulants(terms.weights, variances, shapes, cutoff, whole.reach, series, 1.0)
    listed = np.empty((3, rows.size))
    for k in range(rows.size):
        listed[0, k] = terms.weights[rows[k]]
        listed[1, k] = variances[rows[k]]
        listed[2, k] = shapes[rows[k]]
    return Split(count_terms(listed[0], listed[1], listed[2]), series, largest_small)


@kernel
def split_for(whole: Sum, t: float, fineness: Fineness) -> Split:
    """One that holds for tilts up to t."""
    unit = 1 / (t * whole.reach)
    return split(whole, fineness.small * unit, fineness.alike * unit)


@vector_kernel
def _add_table_series(terms: Terms, cumulants: np.ndarray, cutoff: float, series: np.ndarray) -> None:
    remainder = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
    for i in range(terms.weights.size):
        x = terms.weights[i] if abs(terms.weights[i]) <= cutoff else 0.0
        table = np.uint64(terms.table_of[i])
        x2 = terms.copies[i] * x * x
        x4 = x2 * x * x
        x6 = x4 * x * x
        s2 += cumulants[table, 2] * x2
        s3 += cumulants[table, 3] * x2 * x
        s4 += cumulants[table, 4] * x4
        s5 += cumulants[table, 5] * x4 * x
        s6 += cumulants[table, 6] * x6
        s7 += cumulants[table, 7] * x6 * x
        s8 += cumulants[table, 8] * x6 * x * x
        remainder += cumulants[table, REMAINDER] * x6 * x * x
    for k, total in enumerate((remainder, s2, s3, s4, s5, s6, s7, s8)):
        series[REMAINDER + k] += total


@kernel
def _merged(whole: Sum, rows: np.ndarray, width: float, series: np.ndarray) -> Terms:
    """Each bin of a table's terms becomes copies of their mean. The variance that this loses joins the series."""
    terms = whole.terms
    slots = np.full(2 * rows.size + 1, -1)  # a hash table of the bins
    bins = np.empty(rows.size, np.int64)
    tables = np.empty(rows.size, np.int32)
    means = np.zeros(rows.size)
    copies = np.zeros(rows.size)
    count = 0
    for row in rows:
        weight = terms.weights[row]
        table = terms.table_of[row]
        place = np.int64(np.rint(weight / width))
        slot = (place * 1_000_003 + table * 7919) % slots.size
        while slots[slot] >= 0 and (bins[slots[slot]] != place or tables[slots[slot]] != table):
            slot = (slot + 1) % slots.size
        if slots[slot] < 0:
            slots[slot], bins[count], tables[count] = count, place, table
            count += 1
        k = slots[slot]
        share = terms.copies[row] / (copies[k] + terms.copies[row])
        series[2] += whole.cumulants[table, 2] * copies[k] * share * (weight - means[k]) ** 2
        means[k] += share * (weight - means[k])
        copies[k] += terms.copies[row]
    return Terms(means[:count], terms.first, terms.second, tables[:count], copies[:count])


@kernel
def log_chernoff(parts: Split, t: float, s: float) -> float:
    """K(t) - t s, which bounds log P(S >= s) for every t >= 0."""
    return cgf_value(parts.listed, parts.series, t) - t * s


@kernel
def split_at_root(whole: Sum, s: float, sd: float, floor: float, fineness: Fineness) -> tuple[Split, float, float]:
    """A split that holds at the root of K'(t) = s > 0, a tilt beyond that root, and a bound on the log tail.

    Rare jumps make s / V far too large, so the search works outwards. It ends early if the bound is under `floor`.
    The tilt is infinite if there is no root.
    """
    limit = min(1.5 * s / sd**2, 4 / sd)
    parts = split_for(whole, limit, fineness)
    bound = 0.0
    while cgf_slopes(parts.listed, parts.series, limit)[0] < s:
        bound = log_chernoff(parts, limit, s)
        if bound < floor:
            break
        limit *= 2
        if limit * largest_magnitude(whole.terms.weights) * whole.reach > 1e7:
            return parts, np.inf, bound
        if limit * parts.cutoff * whole.reach > fineness.small:
            parts = split_for(whole, limit, fineness)
    return parts, limit, bound
