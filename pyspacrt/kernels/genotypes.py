"""Genotypes as lists of carriers, and sums over them.

A variant is a base value (0 or 2, whichever is commoner) and the samples that differ from it, with their
differences; NaN marks a missing call.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pyspacrt.kernels.jit import kernel, vector_kernel

LANES = 16
"""Tables have a multiple of this many columns."""
_LOW_BITS = np.uint64(0x5555555555555555)
_ONE = np.uint64(1)


@intrinsic
def _trailing_zeros(context: Any, word: Any) -> Any:
    return types.uint64(types.uint64), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def _count_ones(context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@kernel
def unpack_bed(words: np.ndarray, n: int, rows: np.ndarray, values: np.ndarray) -> tuple[int, float]:
    """List one .bed record's carriers. Its codes 0, 1, 2, 3 mean two A1 alleles, missing, one and none."""
    balance = 0
    for k in range(words.size):
        balance += _count_ones(words[k])
    flip = ~np.uint64(0) if balance >= n else np.uint64(0)
    differences = (0.0, 1.0, np.nan, 2.0) if flip else (0.0, np.nan, -1.0, -2.0)
    count = 0
    for k in range(words.size):
        word = words[k] ^ flip
        if 32 * k + 32 > n:
            word &= (_ONE << np.uint64(2 * (n - 32 * k))) - _ONE
        pending = (word | (word >> _ONE)) & _LOW_BITS
        while pending:
            bit = _trailing_zeros(pending)
            rows[np.uint64(count)] = np.uint64(32 * k) + (bit >> _ONE)
            values[np.uint64(count)] = differences[(word >> bit) & np.uint64(3)]
            count += 1
            pending &= pending - _ONE
    return count, 0.0 if flip else 2.0


@vector_kernel
def unpack_dosages(
    dosages: np.ndarray, missing: float, rows: np.ndarray, values: np.ndarray
) -> tuple[int, float]:
    """The same from one value a sample, with NaN or `missing` for none. The base is NaN if one is not in [0, 2]."""
    balance = invalid = 0
    for i in range(dosages.size):
        balance += (dosages[i] == 2) - (dosages[i] == 0)
        invalid += ((dosages[i] < 0) | (dosages[i] > 2.001)) & (dosages[i] != missing)
    base, count = 2.0 if balance > 0 else 0.0, 0
    for i in range(dosages.size):
        rows[np.uint64(count)] = i
        values[np.uint64(count)] = np.nan if dosages[i] == missing else dosages[i] - base
        count += dosages[i] != base
    return count, np.nan if invalid else base


@intrinsic
def _add_rows(typing: Any, table: Any, column: Any, rows: Any, values: Any, out: Any) -> Any:
    """out[k] += LANES columns of table[rows], weighted by g (k = 0), g^2 (k = 1) and whether g is missing (k = 2).

    It is written in vector instructions because numba would keep the running sums in memory.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        arrays = [context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2, 3, 4)]
        table, rows, values, out = arrays
        vector, word = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(64)
        width = builder.extract_value(table.shape, 1)

        def row_of(array: Any, row: Any) -> Any:
            place = builder.add(builder.mul(row, width), arguments[1])
            return builder.bitcast(builder.gep(array.data, [place]), vector.as_pointer())

        def add(k: int, term: Any) -> None:
            builder.store(builder.fadd(builder.load(sums[k]), term, flags=["contract"]), sums[k])

        sums = [
            cgutils.alloca_once_value(builder, builder.load(row_of(out, word(k)), align=8)) for k in range(3)
        ]
        with cgutils.for_range(builder, rows.nitems) as loop:
            g = builder.load(builder.gep(values.data, [loop.index]))
            row = builder.load(
                row_of(table, builder.zext(builder.load(builder.gep(rows.data, [loop.index])), word)), align=8
            )
            with builder.if_else(builder.fcmp_unordered("uno", g, g), likely=False) as (missing, called):
                with missing:
                    add(2, row)
                with called:
                    lanes = builder.insert_element(vector(ir.Undefined), g, word(0))
                    lanes = builder.shuffle_vector(lanes, lanes, ir.VectorType(ir.IntType(32), LANES)(None))
                    weighted = builder.fmul(lanes, row)
                    add(0, weighted)
                    add(1, builder.fmul(lanes, weighted, flags=["contract"]))
        for k in range(3):
            builder.store(builder.load(sums[k]), row_of(out, word(k)), align=8)

    return types.void(table, types.int64, rows, values, out), generate


@kernel
def carrier_sums(table: np.ndarray, ends: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Variants x 3 x columns: the sums of `_add_rows` over each variant's carriers."""
    out, done = np.zeros((ends.size - 1, 3, table.shape[1])), ends[:-1].copy()
    # All the variants take a stretch of the table while it is in the cache.
    stretch = max(1, 32768 // table.shape[1])
    for limit in range(stretch, table.shape[0] + stretch, stretch):
        for j in range(done.size):
            low, high = done[j], min(ends[j + 1], done[j] + stretch)
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if rows[middle] < limit else (low, middle)
            for column in range(0, table.shape[1] if low > done[j] else 0, LANES):
                _add_rows(table, column, rows[done[j] : low], values[done[j] : low], out[j])
            done[j] = low
    return out
