"""Counting and listing the bits of 64-bit words."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pyspacrt.kernels.jit import leaf_kernel

_PLACES = np.array([np.argsort([not byte >> k & 1 for k in range(8)], kind="stable") for byte in range(256)], np.uint32)
"""Each byte's bits that are set, and then the others."""
_DENSE = 2
"""From this many bits a word on, a table is quicker than a loop whose ends are mispredicted."""


@intrinsic
def trailing_zeros(context: Any, word: Any) -> Any:
    return types.uint64(types.uint64), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def count_ones(context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def _store_eight(_: Any, out: Any, place: Any, table: Any, row: Any, first: Any) -> Any:
    """out[place : place + 8] = first + table[row], as one vector of 32-bit numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        """Emit the LLVM instructions."""
        out_array, place_index, table_array, row_index, first_number = arguments
        out_start = context.make_array(signature.args[0])(context, builder, out_array).data
        table_start = context.make_array(signature.args[2])(context, builder, table_array).data
        eight = ir.VectorType(ir.IntType(32), 8)

        row_address = builder.gep(builder.bitcast(table_start, eight.as_pointer()), [row_index])
        row_values = builder.load(row_address, align=4)
        # A number is broadcast by putting it in lane 0, and shuffling that lane into all.
        narrowed = builder.trunc(first_number, eight.element)
        in_lane_zero = builder.insert_element(eight(ir.Undefined), narrowed, eight.element(0))
        in_all_lanes = builder.shuffle_vector(in_lane_zero, in_lane_zero, eight(None))

        out_address = builder.bitcast(builder.gep(out_start, [place_index]), eight.as_pointer())
        builder.store(builder.add(row_values, in_all_lanes), out_address, align=4)

    return types.void(out, types.int64, table, types.int64, types.int64), generate


@leaf_kernel
def list_bits(words: np.ndarray, out: np.ndarray) -> int:
    """Put the places of the bits that are set in `out`, which needs room for eight more. Returns their number."""
    total = 0
    for k in range(words.size):
        total += count_ones(words[k])
    count = 0
    if total >= _DENSE * words.size:
        for k in range(words.size):
            word = words[k]
            for shift in range(0, 64, 8):
                byte = word >> np.uint64(shift) & np.uint64(255)
                _store_eight(out, count, _PLACES, np.int64(byte), 64 * k + shift)
                count += count_ones(byte)
        return total
    for k in range(words.size):
        word = words[k]
        while word:
            out[np.uint64(count)] = np.uint64(64 * k) + trailing_zeros(word)
            count += 1
            word &= word - np.uint64(1)
    return total
