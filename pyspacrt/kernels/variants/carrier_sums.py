"""The product of a sparse matrix of genotypes with dense tables of the samples, for several traits at once.

With g a variant's values, x a sample's covariates and w a trait's weights, the product gives
    sum g^k t   for k = 1, 2, 3 and each of the trait's fields t,
    sum g w     within each level of the covariates' widest factor, and
    sum g w x   for their other columns.
The traits share x, and w x is formed in registers, so each trait's own weighted fit costs one multiply-add a column.

As in a dense matrix product, all the variants take one stretch of the samples while that is in the cache. A stretch is
summed in the tables' precision, and the stretches in double precision. A variant's sums do not depend on the other
variants, to the last bit.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pyspacrt.kernels.instructions import CACHE_LINE, VECTOR_BYTES, WORD, Vectors, prefetch
from pyspacrt.kernels.jit import inline_leaf, kernel, leaf_kernel

SCORE, MEMBER, INFORMATION, EXTRA, CASE = range(5)
FIELDS, LONE_FIELDS = 5, 8
"""INFORMATION is the weight w. One trait's fields are padded to the second number, and fill vectors themselves. With
several traits, each field is a vector of them."""
_FITTED_AT_ONCE = 4
"""The sums of three vectors of columns, for so many traits, fill twelve of the sixteen registers."""
_CACHE_BYTES = 300_000
_FIELDS_OF_POWER = (SCORE, MEMBER, INFORMATION, CASE), (MEMBER, INFORMATION, EXTRA), (INFORMATION,)
"""Those that the scorers use. Another's sum may be left at 0."""


class Tables(NamedTuple):
    """Their floats are all of one type."""

    fields: np.ndarray
    """Groups x samples x (FIELDS x lanes), where a group is a vector of traits. Or 1 x samples x LONE_FIELDS."""
    traits: int
    level: np.ndarray
    levels: int
    columns: np.ndarray
    """Samples x columns, in two or more whole vectors. They are taken two or three vectors at a time."""


class Products(NamedTuple):
    """A group has one lane if the table has one trait."""

    powers: np.ndarray
    """Variants x groups x 3 x the width of `fields`."""
    by_level: np.ndarray
    """Variants x groups x levels x lanes. It stays in the tables' precision, and with one level at 0."""
    by_column: np.ndarray
    """Variants x (groups x lanes) x columns."""


def _power_adder(has_levels: bool, count: int) -> Any:
    """An intrinsic that adds some carriers to one group's `powers` and `by_level`, and leaves g w in `weighted`.

    A lone trait has registers to spare, and so takes its first `count` vectors of the columns in the same loop. For a
    group of several, `count` is 0.
    """
    is_lone = count > 0

    def generate(*details: Any) -> None:
        vectors = Vectors(*details)
        fields, level, columns, rows, values, weighted, powers, by_level, by_column = vectors.arguments
        builder, lanes = vectors.builder, vectors.lanes
        traits, width = (1, LONE_FIELDS) if is_lone else (lanes, FIELDS * lanes)
        sums = {
            (power, first): vectors.new_sum(lanes)
            for power, wanted in enumerate(_FIELDS_OF_POWER)
            for first in sorted({field * traits // lanes * lanes for field in wanted})
        }
        of_columns = [vectors.new_sum(lanes) for _ in range(count)]
        # What follows writes the machine code of one loop over the carriers, whose sums stay in registers.
        with cgutils.for_range(builder, rows.nitems) as loop:
            sample, value = vectors.index(rows, loop.index), vectors.item(values, loop.index)
            row = builder.mul(sample, WORD(width))
            g = vectors.spread(value, lanes)
            square = builder.fmul(g, g)
            of_power = g, square, builder.fmul(square, g)
            for (power, first), total in sums.items():
                vectors.multiply_add(total, of_power[power], vectors.load(fields, row, first, lanes))
            if is_lone:
                product = builder.fmul(
                    g, vectors.spread(vectors.item(fields, builder.add(row, WORD(INFORMATION))), lanes)
                )
                of_sample = builder.mul(sample, builder.extract_value(columns.shape, 1))
                for k, total in enumerate(of_columns):
                    vectors.multiply_add(total, product, vectors.load(columns, of_sample, k * lanes, lanes))
                product = vectors.first_lane(product)
            else:
                product = builder.fmul(g, vectors.load(fields, row, INFORMATION * traits, traits))
            vectors.store(product, weighted, builder.mul(loop.index, WORD(traits)), 0)
            if has_levels:
                vectors.add_to(product, by_level, builder.mul(vectors.index(level, sample), WORD(traits)), 0)
        # After the loop, the registers are added to the totals in double precision.
        for (power, first), total in sums.items():
            vectors.add_in_double(builder.load(total), powers, WORD(power * width), first)
        for k, total in enumerate(of_columns):
            vectors.add_in_double(builder.load(total), by_column, WORD(0), k * lanes)

    @intrinsic
    def add(_: Any, *arrays: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(arrays)), generate

    return add


def _column_adder(is_lone: bool, count: int) -> Any:
    """An intrinsic that adds every `step`-th carrier to `count` vectors of the columns, from `first` on.

    It does so for the traits from `lane` on, whose rows of `by_column` are given.
    """

    def generate(*details: Any) -> None:
        vectors = Vectors(*details)
        builder, (columns, first, rows, step, weighted, lane, by_column) = vectors.builder, vectors.arguments
        lanes, width = vectors.lanes, builder.extract_value(columns.shape, 1)
        traits, stride = (1, 1) if is_lone else (_FITTED_AT_ONCE, lanes)
        sums = [[vectors.new_sum(lanes) for _ in range(count)] for _ in range(traits)]
        with cgutils.for_range_slice(builder, WORD(0), rows.nitems, step) as (carrier, _):
            row = vectors.place(vectors.index(rows, carrier), width, first)
            covariates = [vectors.load(columns, row, k * lanes, lanes) for k in range(count)]
            for trait, of_trait in enumerate(sums):
                weight = vectors.item(weighted, vectors.place(carrier, WORD(stride), builder.add(lane, WORD(trait))))
                for total, x in zip(of_trait, covariates, strict=True):
                    vectors.multiply_add(total, vectors.spread(weight, lanes), x)
        for trait, of_trait in enumerate(sums):
            for k, total in enumerate(of_trait):
                start = vectors.place(WORD(trait), width, first)
                vectors.add_in_double(builder.load(total), by_column, start, k * lanes)

    @intrinsic
    def add(_: Any, *arguments: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(list(map(types.unliteral, arguments)))), generate

    return add


_powers_of_several, _powers_and_levels_of_several = _power_adder(False, 0), _power_adder(True, 0)
_powers_and_two_of_one, _powers_and_three_of_one = _power_adder(False, 2), _power_adder(False, 3)
_all_and_two_of_one, _all_and_three_of_one = _power_adder(True, 2), _power_adder(True, 3)
_two_of_one, _three_of_one = _column_adder(True, 2), _column_adder(True, 3)
_two_of_several, _three_of_several = _column_adder(False, 2), _column_adder(False, 3)


class _Space(NamedTuple):
    """For one variant's carriers in one stretch."""

    values: np.ndarray
    weighted: np.ndarray
    missing: np.ndarray
    ones: np.ndarray


@kernel
def _new_sums(count: int, tables: Tables) -> Products:
    groups, _, width = tables.fields.shape
    lanes = 1 if width == LONE_FIELDS else width // FIELDS
    return Products(
        np.zeros((count, groups, 3, width)),
        np.zeros((count, groups, tables.levels, lanes), tables.fields.dtype),
        np.zeros((count, groups * lanes, tables.columns.shape[1])),
    )


@kernel
def carrier_sums(carriers: tuple, tables: Tables, steps: np.ndarray) -> tuple[Products, Products, bool]:
    """The sums over those with a call; those of ones over the others; and whether there are any others.

    `carriers` are as in `CarrierLists`. Variant j's `by_column` takes only one in every steps[j] of its carriers,
    which must be 1 for a lone trait.
    """
    count, kind = steps.size, tables.fields.dtype
    called, missing = _new_sums(count, tables), _new_sums(count, tables)
    groups, _, width = tables.fields.shape
    stretch = max(_CACHE_BYTES // (tables.fields.itemsize * (groups * width + tables.columns.shape[1])), 64)
    weighted = np.empty(stretch * called.by_level.shape[3], kind)
    space = _Space(np.empty(stretch, kind), weighted, np.empty(stretch + 1, np.uint32), np.ones(stretch, kind))
    return called, missing, _add_stretches(carriers, tables, steps, space, carriers[0][:-1].copy(), called, missing)


@leaf_kernel
def _add_stretches(
    carriers: tuple,
    tables: Tables,
    steps: np.ndarray,
    space: _Space,
    done: np.ndarray,
    called: Products,
    missing: Products,
) -> bool:
    """`done` is each variant's next carrier. Returns whether any call is missing."""
    ends, rows, values = carriers
    n, stretch = tables.level.size, space.values.size
    # A list this short gains nothing from the cache, and is taken whole.
    short = min(12 * (n // stretch), stretch)
    has_missing = False
    for limit in range(stretch, n + stretch, stretch):
        for j in range(done.size):
            first, last = done[j], min(ends[j + 1], done[j] + stretch)
            if ends[-1] > 4 * n:
                _prefetch_stretch(tables, limit + stretch * j // done.size, limit + stretch * (j + 1) // done.size)
            if first == last:
                continue
            if ends[j + 1] - ends[j] > short:
                last = _first_at_or_above(rows, first, last, limit)
                if j + 1 < done.size:
                    _prefetch_items(rows, done[j + 1], done[j + 1] + 64)
                    _prefetch_items(values, done[j + 1], done[j + 1] + 64)
            done[j] = last
            if _copy_calls(values[first:last], space.values):
                has_missing = True
                lacking = _list_missing(rows[first:last], values[first:last], space.missing)
                _add_carriers(space.missing[:lacking], space.ones, tables, np.int64(0), np.int64(1), space, missing, j)
            skipped = (ends[j] - first) % steps[j] if steps[j] > 1 else 0
            _add_carriers(rows[first:last], space.values, tables, skipped, steps[j], space, called, j)
    return has_missing


@leaf_kernel
def _prefetch_items(array: np.ndarray, first: int, last: int) -> None:
    for byte in range(first * array.itemsize, last * array.itemsize, CACHE_LINE):
        prefetch(array, byte)


@leaf_kernel
def _prefetch_stretch(tables: Tables, first: int, last: int) -> None:
    """These samples' rows."""
    groups, n, width = tables.fields.shape
    for group in range(groups):
        _prefetch_items(tables.fields, (group * n + first) * width, (group * n + last) * width)
    _prefetch_items(tables.columns, first * tables.columns.shape[1], last * tables.columns.shape[1])


@leaf_kernel
def _first_at_or_above(rows: np.ndarray, first: int, last: int, limit: int) -> int:
    """A search outwards from `first`, which touches only what is about to be read."""
    while first + 16 <= last and rows[np.uint64(first + 15)] < limit:
        first += 16
    below = 0
    for place in range(first, min(first + 16, last)):
        below += rows[np.uint64(place)] < limit
    return first + below


@leaf_kernel
def _copy_calls(values: np.ndarray, out: np.ndarray) -> bool:
    """With 0 for a missing call. Returns whether there is one."""
    total = 0.0
    for k in range(values.size):
        total += values[k]
        out[k] = 0.0 if np.isnan(values[k]) else values[k]
    return np.isnan(total)


@leaf_kernel
def _list_missing(rows: np.ndarray, values: np.ndarray, out: np.ndarray) -> np.int64:
    count = np.uint64(0)
    for k in range(rows.size):
        out[count] = rows[k]
        count += np.uint64(np.isnan(values[k]))
    return np.int64(count)


@inline_leaf
def _takes_two(columns: np.ndarray, first: int) -> bool:
    """Whether the next step from this column takes two vectors, and not three, so that none is left alone."""
    left = (columns.shape[1] - first) * columns.itemsize
    return left == 2 * VECTOR_BYTES or left == 4 * VECTOR_BYTES


@inline_leaf
def _after_step(columns: np.ndarray, first: int) -> int:
    return first + (3 - _takes_two(columns, first)) * (VECTOR_BYTES // columns.itemsize)


@inline_leaf
def _add_carriers(
    rows: np.ndarray, values: np.ndarray, tables: Tables, skipped: int, step: int, space: _Space, out: Products, j: int
) -> None:
    """For several traits, the columns take every `step`-th carrier, after the first few that are `skipped`."""
    columns, weighted, lanes = tables.columns, space.weighted, out.by_level.shape[3]
    for group in range(len(tables.fields)):
        sums = out.powers[j, group], out.by_level[j, group], out.by_column[j]
        given = (tables.fields[group], tables.level, columns, rows, values, weighted, *sums)
        if lanes == 1:
            _add_for_one(given, tables.levels > 1)
            return
        if tables.levels > 1:
            _powers_and_levels_of_several(*given)
        else:
            _powers_of_several(*given)
        for lane in range(0, min(lanes, tables.traits - group * lanes), _FITTED_AT_ONCE):
            rest = rows[skipped:], step, weighted[skipped * lanes :], lane, out.by_column[j, group * lanes + lane :]
            first = np.int64(0)
            while first < columns.shape[1]:
                if _takes_two(columns, first):
                    _two_of_several(columns, first, *rest)
                else:
                    _three_of_several(columns, first, *rest)
                first = _after_step(columns, first)


@inline_leaf
def _add_for_one(given: tuple, has_levels: bool) -> None:
    """`given` are the arguments of `_power_adder`'s intrinsics."""
    columns, first = given[2], np.int64(0)
    if _takes_two(columns, first) and has_levels:
        _all_and_two_of_one(*given)
    elif _takes_two(columns, first):
        _powers_and_two_of_one(*given)
    elif has_levels:
        _all_and_three_of_one(*given)
    else:
        _powers_and_three_of_one(*given)
    rest = given[3], np.int64(1), given[5], np.int64(0), given[8]
    first = _after_step(columns, first)
    while first < columns.shape[1]:
        if _takes_two(columns, first):
            _two_of_one(columns, first, *rest)
        else:
            _three_of_one(columns, first, *rest)
        first = _after_step(columns, first)
