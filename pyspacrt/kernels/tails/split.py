"""A sum as a few large terms, listed, and the rest as cumulants; and the search for its saddlepoint in that form.

    K(t) = sum over the listed terms of K_i(t a_i)  +  sum_{k = 2..8} kappa_k t^k / k!

A term may join the series only while |t a_i| is small, so the split depends on the tilt t, and is made again when a
search moves further out. Both the saddlepoints and the exact tails of a block work from this form (docs/tails.md).
"""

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
from pyspacrt.kernels.tails.series import REMAINDER, VARIANCE, large_rows

OVERSHOOT = 1.5
"""The first tilt that `split_at_root` tries is this multiple of the normal approximation's saddlepoint, s / V."""
_LARGEST_FIRST_TILT = 4
"""But it is at most this over the sum's standard deviation."""
_NO_ROOT_BEYOND = 1e7
"""If K' is still under s at this |t a| * reach, there is taken to be no root."""


class Sum(NamedTuple):
    """All the terms of one sum, or of several end to end."""

    terms: Terms
    cumulants: np.ndarray
    """Each table's series (see `kernels.tails.series`), as tables x 9. Count terms need none."""
    reach: float
    """The law's cumulant series converges for |t a| < pi / reach."""


class Split(NamedTuple):
    """One sum, as its large terms and the cumulant series of the others."""

    listed: Terms
    series: np.ndarray
    cutoff: float
    """No |weight| in the series is larger."""


class Fineness(NamedTuple):
    """How closely a split follows its sum. Both are values of |t a| * reach."""

    small: float
    """A term under this joins the series."""
    bin_width: float
    """Terms of one table are merged in bins of this width."""


@kernel
def stretch(whole: Sum, first: int, last: int, sign: float) -> Sum:
    """The sum of the terms first:last, with a copy of their weights times `sign`."""
    terms = whole.terms
    weights = terms.weights[first:last].copy()
    for i in range(weights.size):
        weights[i] *= sign
    if terms.table_of.size:
        table_of = terms.table_of[first:last]
        copies = terms.copies[first:last]
        chosen = Terms(weights, terms.first, terms.second, table_of, copies)
    else:
        variances = terms.first[0, first:last]
        shapes = terms.second[0, first:last]
        chosen = count_terms(weights, variances, shapes)
    return Sum(chosen, whole.cumulants, whole.reach)


@kernel
def split(whole: Sum, cutoff: float, width: float) -> Split:
    """Terms with |weight| <= `cutoff` join the series. Of the others, a table's are merged in bins of `width`.

    Count terms are listed as they are, and the split's cutoff is then the largest weight that did join the series.
    The series' REMAINDER is filled in too, for `series.truncation_error`.
    """
    terms = whole.terms
    series = np.zeros(ORDER + 1)
    rows, largest_small = large_rows(terms.weights, cutoff)
    if terms.table_of.size:
        _add_table_series(terms, whole.cumulants, cutoff, series)
        return Split(_merged(whole, rows, width, series), series, cutoff)

    variances = terms.first[0]
    shapes = terms.second[0]
    series[REMAINDER] = add_count_cumulants(terms.weights, variances, shapes, cutoff, whole.reach, series, 1.0)
    listed = np.empty((3, rows.size))
    for k in range(rows.size):
        row = rows[k]
        listed[0, k] = terms.weights[row]
        listed[1, k] = variances[row]
        listed[2, k] = shapes[row]
    return Split(count_terms(listed[0], listed[1], listed[2]), series, largest_small)


@kernel
def split_for(whole: Sum, t: float, fineness: Fineness) -> Split:
    """A split that has this fineness at all tilts up to t."""
    unit_weight = 1 / (t * whole.reach)  # at which |t a| * reach is 1
    return split(whole, fineness.small * unit_weight, fineness.bin_width * unit_weight)


@vector_kernel
def _add_table_series(terms: Terms, cumulants: np.ndarray, cutoff: float, series: np.ndarray) -> None:
    """series[k] += sum_i copies_i a_i^k kappa_k(table_i), for k from 2 to 8 and |a_i| <= cutoff; and its REMAINDER.

    `cumulants` is as in `Sum`. Below, x_k is copies * a^k.
    """
    remainder = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
    for i in range(terms.weights.size):
        weight = terms.weights[i]
        x = weight if abs(weight) <= cutoff else 0.0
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
    """The terms in `rows`, with those of one table and one bin of weights replaced by copies of their mean weight.

    That loses Var W times the weights' sum of squares about their mean, which is added to the series' variance.
    """
    terms = whole.terms
    slots = np.full(2 * rows.size + 1, -1)  # A hash table from (bin, table) to the merged term; -1 is empty.
    bins = np.empty(rows.size, np.int64)
    tables = np.empty(rows.size, np.int32)
    means = np.zeros(rows.size)
    copies = np.zeros(rows.size)
    count = 0
    for row in rows:
        weight = terms.weights[row]
        table = terms.table_of[row]
        its_bin = np.int64(np.rint(weight / width))

        # Find the merged term by linear probing, or start a new one.
        slot = (its_bin * 1_000_003 + table * 7919) % slots.size
        while slots[slot] >= 0 and (bins[slots[slot]] != its_bin or tables[slots[slot]] != table):
            slot = (slot + 1) % slots.size
        if slots[slot] < 0:
            slots[slot] = count
            bins[count] = its_bin
            tables[count] = table
            count += 1
        k = slots[slot]

        # Welford's update of the mean and the sum of squares.
        added = terms.copies[row]
        share = added / (copies[k] + added)
        deviation = weight - means[k]
        series[VARIANCE] += whole.cumulants[table, VARIANCE] * copies[k] * share * deviation**2
        means[k] += share * deviation
        copies[k] += added
    return Terms(means[:count], terms.first, terms.second, tables[:count], copies[:count])


@kernel
def log_chernoff(parts: Split, t: float, s: float) -> float:
    """Chernoff's bound: K(t) - t s, which is at least log P(S >= s) for every t >= 0."""
    return cgf_value(parts.listed, parts.series, t) - t * s


@kernel
def split_at_root(whole: Sum, s: float, sd: float, floor: float, fineness: Fineness) -> tuple[Split, float, float]:
    """A split that holds at the root of K'(t) = s > 0, a tilt beyond that root, and a bound on the log tail.

    `sd` is the sum's standard deviation. Rare, large terms make s / V far larger than the root, so the search starts
    from a modest tilt and doubles it. It ends early if the bound is under `floor`. The tilt is infinite if there is
    no root.
    """
    tilt = min(OVERSHOOT * s / sd**2, _LARGEST_FIRST_TILT / sd)
    parts = split_for(whole, tilt, fineness)
    log_bound = 0.0
    while cgf_slopes(parts.listed, parts.series, tilt)[0] < s:
        log_bound = log_chernoff(parts, tilt, s)
        if log_bound < floor:
            break
        tilt *= 2
        if tilt * largest_magnitude(whole.terms.weights) * whole.reach > _NO_ROOT_BEYOND:
            return parts, np.inf, log_bound
        if tilt * parts.cutoff * whole.reach > fineness.small:
            parts = split_for(whole, tilt, fineness)
    return parts, tilt, log_bound
