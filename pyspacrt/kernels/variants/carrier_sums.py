"""The product of a sparse matrix of genotypes with dense tables of the samples, for several traits at once.

With g a variant's values, x a sample's covariates and w a trait's weights, the product gives
    sum g^k t   for k = 1, 2, 3 and each of the trait's fields t,
    sum g w     within each level of the covariates' widest factor, and
    sum g w x   for their other columns.
A score test needs no more than these; see `gwas.scoring.projector`. The traits share x, and w x is formed in registers,
so each trait's own weighted fit costs one multiply-add a column.

As in a dense matrix product, all the variants take one *stretch* of consecutive samples while that is in the cache. A
stretch is summed in the tables' precision, and the stretches in double precision. A variant's sums do not depend on the
other variants, to the last bit.

`table_layout` describes the arrays, and `carrier_loops` has the innermost loops.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.instructions import CACHE_LINE, VECTOR_BYTES, prefetch
from pyspacrt.kernels.jit import inline_leaf, kernel, leaf_kernel
from pyspacrt.kernels.variants.carrier_loops import (
    TRAITS_AT_ONCE,
    PowerArguments,
    powers_and_levels_of_several,
    powers_and_three_of_one,
    powers_and_two_of_one,
    powers_levels_and_three_of_one,
    powers_levels_and_two_of_one,
    powers_of_several,
    three_of_one,
    three_of_several,
    two_of_one,
    two_of_several,
)
from pyspacrt.kernels.variants.table_layout import FIELDS, LONE_FIELDS, POWERS, Products, Tables

_CACHE_BYTES = 300_000
"""One stretch of the tables has this many bytes, so that it stays in the cache while the variants read it."""
_SHORTEST_STRETCH = 64
_FEW_CARRIERS_A_STRETCH = 12
"""A variant with at most about this many carriers in each stretch gains nothing from the cache, and is taken whole."""
_PREFETCH_ABOVE = 4
"""The next stretch of the tables is prefetched if the mean sample carries over this many of the variants."""
_PREFETCHED_CARRIERS = 64
"""This many carriers of the next variant's list are prefetched, so that its turn does not begin with a wait."""
_SEARCH_STEP = 16
"""The search for a stretch's end passes over this many carriers at a time."""


class _Workspace(NamedTuple):
    """Buffers for one variant's carriers in one stretch."""

    values: np.ndarray
    """Their genotypes, with 0 for a missing call."""
    weighted: np.ndarray
    """g w, as carriers x lanes."""
    missing: np.ndarray
    """The samples without a call."""
    ones: np.ndarray
    """Stands for the genotypes in the sums over those samples."""


@kernel
def _new_sums(variants: int, tables: Tables) -> Products:
    """Zeros, in the shapes that these tables need."""
    groups, _, width = tables.fields.shape
    lanes = 1 if width == LONE_FIELDS else width // FIELDS
    return Products(
        np.zeros((variants, groups, POWERS, width)),
        np.zeros((variants, groups, tables.levels, lanes), tables.fields.dtype),
        np.zeros((variants, groups * lanes, tables.columns.shape[1])),
    )


@kernel
def carrier_sums(carriers: tuple, tables: Tables, steps: np.ndarray) -> tuple[Products, Products, bool]:
    """The module's product, for the variants whose `ends`, `rows` and `values` (see `CarrierLists`) are `carriers`.

    Variant j's `by_column` takes only one in every steps[j] of its carriers, which must be 1 for a single trait.

    Returns the sums over the samples with a call; the same sums with g = 1 over the samples without one, from which
    the caller can impute any value; and whether any call is missing.
    """
    called = _new_sums(steps.size, tables)
    missing = _new_sums(steps.size, tables)

    groups, _, width = tables.fields.shape
    bytes_a_sample = tables.fields.itemsize * (groups * width + tables.columns.shape[1])
    stretch = max(_CACHE_BYTES // bytes_a_sample, _SHORTEST_STRETCH)
    lanes = called.by_level.shape[3]
    dtype = tables.fields.dtype
    space = _Workspace(
        np.empty(stretch, dtype),
        np.empty(stretch * lanes, dtype),
        np.empty(stretch + 1, np.uint32),
        np.ones(stretch, dtype),
    )

    ends = carriers[0]
    next_carrier = ends[:-1].copy()
    has_missing = _add_stretches(carriers, tables, steps, space, next_carrier, called, missing)
    return called, missing, has_missing


@leaf_kernel
def _add_stretches(
    carriers: tuple,
    tables: Tables,
    steps: np.ndarray,
    space: _Workspace,
    next_carrier: np.ndarray,
    called: Products,
    missing: Products,
) -> bool:
    """Add every variant's carriers to `called` and `missing`, one stretch of the samples at a time.

    `next_carrier` has each variant's first entry that is not yet added, and is advanced. Returns whether any call is
    missing.
    """
    ends, rows, values = carriers
    n = tables.level.size
    variants = next_carrier.size
    stretch = space.values.size
    short_list = min(_FEW_CARRIERS_A_STRETCH * (n // stretch), stretch)
    has_missing = False
    for limit in range(stretch, n + stretch, stretch):
        for j in range(variants):
            first = next_carrier[j]
            last = min(ends[j + 1], first + stretch)
            if ends[-1] > _PREFETCH_ABOVE * n:
                # Each variant asks for its share of the next stretch.
                share_start = limit + stretch * j // variants
                share_end = limit + stretch * (j + 1) // variants
                _prefetch_stretch(tables, share_start, share_end)
            if first == last:
                continue
            if ends[j + 1] - ends[j] > short_list:
                # A long list stops at the end of this stretch.
                last = _first_at_or_above(rows, first, last, limit)
                if j + 1 < variants:
                    upcoming = next_carrier[j + 1]
                    _prefetch_items(rows, upcoming, upcoming + _PREFETCHED_CARRIERS)
                    _prefetch_items(values, upcoming, upcoming + _PREFETCHED_CARRIERS)
            next_carrier[j] = last

            if _copy_calls(values[first:last], space.values):
                has_missing = True
                missing_count = _list_missing(rows[first:last], values[first:last], space.missing)
                uncalled = space.missing[:missing_count]
                _add_carriers(uncalled, space.ones, tables, np.int64(0), np.int64(1), space, missing, j)
            # The sampled carriers are counted from the start of the variant's list, and not of the stretch.
            skipped = (ends[j] - first) % steps[j] if steps[j] > 1 else 0
            _add_carriers(rows[first:last], space.values, tables, skipped, steps[j], space, called, j)
    return has_missing


@leaf_kernel
def _prefetch_items(array: np.ndarray, first: int, last: int) -> None:
    """Ask for the items from `first` to `last` of the flattened array to be brought into the cache."""
    for byte in range(first * array.itemsize, last * array.itemsize, CACHE_LINE):
        prefetch(array, byte)


@leaf_kernel
def _prefetch_stretch(tables: Tables, first: int, last: int) -> None:
    """Prefetch the tables' rows for the samples from `first` to `last`."""
    groups, n, width = tables.fields.shape
    for group in range(groups):
        group_start = group * n
        _prefetch_items(tables.fields, (group_start + first) * width, (group_start + last) * width)
    column_count = tables.columns.shape[1]
    _prefetch_items(tables.columns, first * column_count, last * column_count)


@leaf_kernel
def _first_at_or_above(rows: np.ndarray, first: int, last: int, limit: int) -> int:
    """The first place from `first` on where the rising `rows` reach `limit`, or else `last`.

    The search works outwards from `first`, so that it touches only what is about to be read.
    """
    while first + _SEARCH_STEP <= last and rows[np.uint64(first + _SEARCH_STEP - 1)] < limit:
        first += _SEARCH_STEP
    below = 0
    for place in range(first, min(first + _SEARCH_STEP, last)):
        below += rows[np.uint64(place)] < limit
    return first + below


@leaf_kernel
def _copy_calls(values: np.ndarray, out: np.ndarray) -> bool:
    """Copy the genotypes to `out`, with 0 for a missing call. Returns whether there is one."""
    total = 0.0  # Any NaN makes it NaN.
    for k in range(values.size):
        total += values[k]
        out[k] = 0.0 if np.isnan(values[k]) else values[k]
    return np.isnan(total)


@leaf_kernel
def _list_missing(rows: np.ndarray, values: np.ndarray, out: np.ndarray) -> np.int64:
    """Write the samples without a call to `out`, and return their number."""
    count = np.uint64(0)
    for k in range(rows.size):
        # Every sample is written, and the next overwrites it unless it counts. That needs no branch.
        out[count] = rows[k]
        count += np.uint64(np.isnan(values[k]))
    return np.int64(count)


@inline_leaf
def _takes_two(columns: np.ndarray, first: int) -> bool:
    """Whether the next step from column `first` takes two vectors, and not three, so that none is left alone."""
    bytes_left = (columns.shape[1] - first) * columns.itemsize
    return bytes_left == 2 * VECTOR_BYTES or bytes_left == 4 * VECTOR_BYTES


@inline_leaf
def _after_step(columns: np.ndarray, first: int) -> int:
    """The column at which the step after the one from `first` starts."""
    vectors = 2 if _takes_two(columns, first) else 3
    lanes = VECTOR_BYTES // columns.itemsize
    return first + vectors * lanes


@inline_leaf
def _add_carriers(
    rows: np.ndarray,
    values: np.ndarray,
    tables: Tables,
    skipped: int,
    step: int,
    space: _Workspace,
    out: Products,
    j: int,
) -> None:
    """Add the carriers with these samples (`rows`) and genotypes (`values`) to variant j's sums in `out`.

    For several traits, the columns take every `step`-th carrier, after the first few that are `skipped`.
    """
    columns = tables.columns
    lanes = out.by_level.shape[3]
    for group in range(len(tables.fields)):
        arguments = PowerArguments(
            tables.fields[group],
            tables.level,
            columns,
            rows,
            values,
            space.weighted,
            out.powers[j, group],
            out.by_level[j, group],
            out.by_column[j],
        )
        if lanes == 1:
            _add_for_one_trait(arguments, tables.levels > 1)
            return
        if tables.levels > 1:
            powers_and_levels_of_several(*arguments)
        else:
            powers_of_several(*arguments)

        # That left g w in the workspace. Now add g w x, for a few traits and a few vectors of columns at a time.
        traits_in_group = min(lanes, tables.traits - group * lanes)
        for lane in range(0, traits_in_group, TRAITS_AT_ONCE):
            sampled_rows = rows[skipped:]
            weighted = space.weighted[skipped * lanes :]
            by_column = out.by_column[j, group * lanes + lane :]
            first = np.int64(0)
            while first < columns.shape[1]:
                if _takes_two(columns, first):
                    two_of_several(columns, first, sampled_rows, step, weighted, lane, by_column)
                else:
                    three_of_several(columns, first, sampled_rows, step, weighted, lane, by_column)
                first = _after_step(columns, first)


@inline_leaf
def _add_for_one_trait(arguments: PowerArguments, has_levels: bool) -> None:
    """Add the carriers for a single trait. One loop takes its fields and its first columns; others take the rest."""
    columns = arguments.columns
    first = np.int64(0)
    if _takes_two(columns, first) and has_levels:
        powers_levels_and_two_of_one(*arguments)
    elif _takes_two(columns, first):
        powers_and_two_of_one(*arguments)
    elif has_levels:
        powers_levels_and_three_of_one(*arguments)
    else:
        powers_and_three_of_one(*arguments)

    step = np.int64(1)
    lane = np.int64(0)
    first = _after_step(columns, first)
    while first < columns.shape[1]:
        if _takes_two(columns, first):
            two_of_one(columns, first, arguments.rows, step, arguments.weighted, lane, arguments.by_column)
        else:
            three_of_one(columns, first, arguments.rows, step, arguments.weighted, lane, arguments.by_column)
        first = _after_step(columns, first)
