"""The product of a sparse matrix of genotypes with dense tables of the samples, for several traits at once.

With g a variant's values, x a sample's covariates and w a trait's weights, the product gives
    sum g^k t   for k = 1, 2, 3 and each of the trait's four fields t,
    sum g w     within each level of the covariates' widest factor, and
    sum g w x   for their other columns.
The traits share x, and w x is formed in registers, so each trait's own weighted fit costs one multiply-add a column.

As in a dense matrix product, all the variants take one stretch of the samples while that is in the cache. The inner
loops are written in vector instructions, because numba would keep their running sums in memory.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pyspacrt.kernels.jit import kernel, leaf_kernel

SCORE, MEMBER, INFORMATION, EXTRA = range(4)
FIELDS = 4
"""A table's row has each field for all its traits in turn. INFORMATION is the weight w."""
TRAITS_AT_ONCE = 4
"""A table has this many traits, or one. With three vectors of columns, their sums fill twelve registers."""
_VECTOR_BYTES = 32
ROW_BYTES = 3 * _VECTOR_BYTES
"""The covariates' rows are padded to a multiple of this."""
_CACHE_BYTES = 1 << 18
_FIELDS_OF_POWER = (SCORE, MEMBER, INFORMATION), (MEMBER, INFORMATION, EXTRA), (MEMBER, INFORMATION)
"""Those that the scorers use. Another's sum may be left at 0."""
_WORD = ir.IntType(64)


class Products(NamedTuple):
    powers: np.ndarray
    """Variants x 3 x (FIELDS x traits)."""
    by_level: np.ndarray
    """Variants x levels x traits."""
    by_column: np.ndarray
    """Variants x traits x columns."""


class _Vectors:
    """Builds instructions on vectors of one floating-point type."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        self._element = context.get_value_type(signature.args[0].dtype)
        self._bytes = signature.args[0].dtype.bitwidth // 8
        self.lanes = _VECTOR_BYTES // self._bytes

    def item(self, array: Any, place: Any) -> Any:
        return self.builder.load(self.builder.gep(array.data, [place]))

    def index(self, array: Any, place: Any) -> Any:
        return self.builder.zext(self.item(array, place), _WORD)

    def place(self, row: Any, width: Any, column: Any) -> Any:
        return self.builder.add(self.builder.mul(row, width), column)

    def _address(self, array: Any, place: Any, offset: int, lanes: int) -> Any:
        first = self.builder.gep(array.data, [self.builder.add(place, _WORD(offset))])
        return self.builder.bitcast(first, ir.VectorType(self._element, lanes).as_pointer())

    def load(self, array: Any, place: Any, offset: int, lanes: int) -> Any:
        return self.builder.load(self._address(array, place, offset, lanes), align=self._bytes)

    def store(self, vector: Any, array: Any, place: Any, offset: int) -> None:
        self.builder.store(vector, self._address(array, place, offset, vector.type.count), align=self._bytes)

    def add_to(self, vector: Any, array: Any, place: Any, offset: int) -> None:
        self.store(self.builder.fadd(self.load(array, place, offset, vector.type.count), vector), array, place, offset)

    def spread(self, value: Any, lanes: int) -> Any:
        vector = self.builder.insert_element(ir.VectorType(self._element, lanes)(ir.Undefined), value, _WORD(0))
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), lanes)(None))

    def new_sum(self, lanes: int) -> Any:
        return cgutils.alloca_once_value(self.builder, ir.VectorType(self._element, lanes)(None))

    def multiply_add(self, total: Any, left: Any, right: Any) -> None:
        product = self.builder.fmul(left, right, flags=["contract"])
        self.builder.store(self.builder.fadd(self.builder.load(total), product, flags=["contract"]), total)


def _power_adder(traits: int, has_levels: bool) -> Any:
    """An intrinsic that adds some carriers to one variant's `powers` and `by_level`, and leaves g w in `weighted`."""

    def generate(*details: Any) -> None:
        vectors = _Vectors(*details)
        builder, (table, level, rows, values, weighted, powers, by_level) = vectors.builder, vectors.arguments
        width = FIELDS * traits
        lanes = min(vectors.lanes, width)
        sums = {
            (power, first): vectors.new_sum(lanes)
            for power, fields in enumerate(_FIELDS_OF_POWER)
            for first in sorted({field * traits // lanes * lanes for field in fields})
        }
        with cgutils.for_range(builder, rows.nitems) as loop:
            sample, value = vectors.index(rows, loop.index), vectors.item(values, loop.index)
            row = builder.mul(sample, _WORD(width))
            g = vectors.spread(value, lanes)
            square = builder.fmul(g, g)
            of_power = g, square, builder.fmul(square, g)
            for (power, first), total in sums.items():
                vectors.multiply_add(total, of_power[power], vectors.load(table, row, first, lanes))
            product = builder.fmul(
                vectors.spread(value, traits), vectors.load(table, row, INFORMATION * traits, traits)
            )
            vectors.store(product, weighted, builder.mul(loop.index, _WORD(traits)), 0)
            if has_levels:
                vectors.add_to(product, by_level, builder.mul(vectors.index(level, sample), _WORD(traits)), 0)
        for (power, first), total in sums.items():
            vectors.add_to(builder.load(total), powers, _WORD(power * width), first)

    @intrinsic
    def add(_: Any, table: Any, level: Any, rows: Any, values: Any, weighted: Any, powers: Any, by_level: Any) -> Any:
        return types.void(table, level, rows, values, weighted, powers, by_level), generate

    return add


def _column_adder(traits: int, count: int) -> Any:
    """An intrinsic that adds some carriers to `count` vectors of one variant's `by_column`, from `first` on."""

    def generate(*details: Any) -> None:
        vectors = _Vectors(*details)
        builder, (columns, first, rows, weighted, by_column) = vectors.builder, vectors.arguments
        lanes, width = vectors.lanes, builder.extract_value(columns.shape, 1)
        sums = [[vectors.new_sum(lanes) for _ in range(count)] for _ in range(traits)]
        with cgutils.for_range(builder, rows.nitems) as loop:
            row = vectors.place(vectors.index(rows, loop.index), width, first)
            covariates = [vectors.load(columns, row, k * lanes, lanes) for k in range(count)]
            for trait, of_trait in enumerate(sums):
                weight = vectors.item(weighted, vectors.place(loop.index, _WORD(traits), _WORD(trait)))
                for total, x in zip(of_trait, covariates, strict=True):
                    vectors.multiply_add(total, vectors.spread(weight, lanes), x)
        for trait, of_trait in enumerate(sums):
            for k, total in enumerate(of_trait):
                vectors.add_to(builder.load(total), by_column, vectors.place(_WORD(trait), width, first), k * lanes)

    @intrinsic
    def add(_: Any, columns: Any, first: Any, rows: Any, weighted: Any, by_column: Any) -> Any:
        return types.void(columns, types.int64, rows, weighted, by_column), generate

    return add


_powers_of_one, _powers_and_levels_of_one = _power_adder(1, False), _power_adder(1, True)
_powers_of_several, _powers_and_levels_of_several = (_power_adder(TRAITS_AT_ONCE, has) for has in (False, True))
_columns_of_one, _twice_the_columns_of_one = _column_adder(1, 3), _column_adder(1, 6)
_columns_of_several = _column_adder(TRAITS_AT_ONCE, 3)


@kernel
def carrier_sums(carriers: tuple, table: np.ndarray, level: np.ndarray, levels: int, columns: np.ndarray) -> Products:
    """`carriers` are ends, rows and values, as in `CarrierLists` but without NaN. All the floats have one type."""
    count, traits = carriers[0].size - 1, table.shape[1] // FIELDS
    out = Products(
        np.zeros((count, 3, table.shape[1]), table.dtype),
        np.zeros((count, levels, traits), table.dtype),
        np.zeros((count, traits, columns.shape[1]), table.dtype),
    )
    stretch = max(_CACHE_BYTES // (table.itemsize * (table.shape[1] + columns.shape[1])), 64)
    weighted = np.empty((stretch, traits), table.dtype)
    _add_stretches(carriers, table, level, columns, weighted, carriers[0][:-1].copy(), out)
    for j in range(count if levels == 1 else 0):
        for trait in range(traits):
            out.by_level[j, 0, trait] = out.powers[j, 0, INFORMATION * traits + trait]
    return out


@leaf_kernel
def _add_stretches(
    carriers: tuple,
    table: np.ndarray,
    level: np.ndarray,
    columns: np.ndarray,
    weighted: np.ndarray,
    done: np.ndarray,
    out: Products,
) -> None:
    """`done` is each variant's next carrier. A stretch has as many samples as `weighted` has rows."""
    ends, rows, values = carriers
    stretch = len(weighted)
    # A list this short gains nothing from the cache, and is taken whole.
    short = min(4 * (len(table) // stretch), stretch)
    for limit in range(stretch, len(table) + stretch, stretch):
        for j in range(done.size):
            first, last = done[j], min(ends[j + 1], done[j] + stretch)
            if first == last:
                continue
            if ends[j + 1] - ends[j] > short:
                last = _first_at_or_above(rows, first, last, limit)
            _add_carriers(rows[first:last], values[first:last], table, level, columns, weighted, out, j)
            done[j] = last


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
def _add_carriers(
    rows: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    level: np.ndarray,
    columns: np.ndarray,
    weighted: np.ndarray,
    out: Products,
    j: int,
) -> None:
    powers, by_level, by_column = out.powers[j], out.by_level[j], out.by_column[j]
    step, width = ROW_BYTES // table.itemsize, columns.shape[1]
    if table.shape[1] == FIELDS:
        if len(by_level) > 1:
            _powers_and_levels_of_one(table, level, rows, values, weighted, powers, by_level)
        else:
            _powers_of_one(table, level, rows, values, weighted, powers, by_level)
        first = 0
        while first + 2 * step <= width:
            _twice_the_columns_of_one(columns, first, rows, weighted, by_column)
            first += 2 * step
        if first < width:
            _columns_of_one(columns, first, rows, weighted, by_column)
        return
    if len(by_level) > 1:
        _powers_and_levels_of_several(table, level, rows, values, weighted, powers, by_level)
    else:
        _powers_of_several(table, level, rows, values, weighted, powers, by_level)
    first = 0
    while first < width:
        _columns_of_several(columns, first, rows, weighted, by_column)
        first += step
