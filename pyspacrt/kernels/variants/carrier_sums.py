"""Sums of a table's rows over each variant's carriers. The table is samples x columns, and g is a carrier's value.

The result is variants x 4 x columns: the sums of g x, g^2 x and g^3 x over those with a call, and of x over those
without. From lists of carriers, squares and cubes are summed for the first four columns only.

The inner loops are written in vector instructions, because numba would keep their running sums in memory.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pyspacrt.kernels.jit import kernel, leaf_kernel, use_wide_vectors

LANES = 16
"""Tables have a multiple of this many columns."""
LINEAR, SQUARE, CUBE, MISSING = range(4)

_LOW_BITS = np.uint64(0x5555555555555555)
_ONE = np.uint64(1)
_WORD, _ROW, _LEADING = ir.IntType(64), ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.DoubleType(), 4)


def _lanes_at(builder: Any, array: Any, row: Any, column: Any, kind: Any = _ROW) -> Any:
    """A pointer to the vector that starts at array[row, column]."""
    place = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
    return builder.bitcast(builder.gep(array.data, [place]), kind.as_pointer())


def _accumulate(builder: Any, total: Any, term: Any) -> None:
    builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)


@intrinsic
def _add_listed_rows(typing: Any, table: Any, column: Any, rows: Any, values: Any, out: Any) -> Any:
    """Add LANES columns of table[rows], with the four weightings, to `out`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        table, rows, values, out = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2, 3, 4)
        )
        column = arguments[1]
        kinds = {LINEAR: _ROW, SQUARE: _LEADING, CUBE: _LEADING, MISSING: _ROW}
        targets = {k: _lanes_at(builder, out, _WORD(k), column, kind) for k, kind in kinds.items()}
        sums = {k: cgutils.alloca_once_value(builder, builder.load(address, align=8)) for k, address in targets.items()}

        def leading(lanes: Any) -> Any:
            return builder.shuffle_vector(lanes, lanes, ir.VectorType(ir.IntType(32), 4)([0, 1, 2, 3]))

        with cgutils.for_range(builder, rows.nitems) as loop:
            g = builder.load(builder.gep(values.data, [loop.index]))
            sample = builder.zext(builder.load(builder.gep(rows.data, [loop.index])), _WORD)
            row = builder.load(_lanes_at(builder, table, sample, column), align=8)
            with builder.if_else(builder.fcmp_unordered("uno", g, g), likely=False) as (missing, called):
                with missing:
                    _accumulate(builder, sums[MISSING], row)
                with called:
                    spread = builder.insert_element(_ROW(ir.Undefined), g, _WORD(0))
                    spread = builder.shuffle_vector(spread, spread, ir.VectorType(ir.IntType(32), LANES)(None))
                    weighted = builder.fmul(spread, row)
                    squared = builder.fmul(leading(spread), leading(weighted))
                    _accumulate(builder, sums[LINEAR], weighted)
                    _accumulate(builder, sums[SQUARE], squared)
                    _accumulate(builder, sums[CUBE], builder.fmul(leading(spread), squared, flags=["contract"]))
        for k, target in targets.items():
            builder.store(builder.load(sums[k]), target, align=8)

    return types.void(table, types.int64, rows, values, out), generate


@intrinsic
def _add_masked_rows(typing: Any, table: Any, column: Any, masks: Any, out: Any, code: Any) -> Any:
    """Add LANES columns of the rows that `masks` marks to out[code].

    Bit 2 i of mask k marks row 32 k + i, and bit 2 i + 1 the row that is 32 x (the number of masks) further on.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        table, masks, out = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2, 3))
        column = arguments[1]
        second_half = builder.mul(masks.nitems, _WORD(32))
        target = _lanes_at(builder, out, arguments[4], column)
        total = cgutils.alloca_once_value(builder, builder.load(target, align=8))
        pending = cgutils.alloca_once(builder, _WORD)
        with cgutils.for_range(builder, masks.nitems) as loop:
            builder.store(builder.load(builder.gep(masks.data, [loop.index])), pending)
            test, body, done = (builder.append_basic_block() for _ in range(3))
            builder.branch(test)
            with builder.goto_block(test):
                mask = builder.load(pending)
                builder.cbranch(builder.icmp_unsigned("!=", mask, _WORD(0)), body, done)
            with builder.goto_block(body):
                bit = builder.cttz(mask, ir.IntType(1)(1))
                row = builder.add(builder.mul(loop.index, _WORD(32)), builder.lshr(bit, _WORD(1)))
                row = builder.add(row, builder.mul(builder.and_(bit, _WORD(1)), second_half))
                _accumulate(builder, total, builder.load(_lanes_at(builder, table, row, column), align=8))
                builder.store(builder.and_(mask, builder.sub(mask, _WORD(1))), pending)
                builder.branch(test)
            builder.position_at_end(done)
        builder.store(builder.load(total), target, align=8)

    return types.void(table, types.int64, masks, out, types.int64), generate


@kernel
def _stretch(table: np.ndarray) -> int:
    """All the variants take this many rows of the table in turn, while those are in the cache."""
    return 64 * max(1, 768 // table.shape[1])


@kernel
def code_sums(table: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Records x the codes 1, 2 and 3 x columns: the plain sum over the samples that have each code."""
    out = np.zeros((words.shape[0], 3, table.shape[1]))
    stretch = _stretch(table)
    masks = np.empty(stretch // 64, np.uint64)
    for start in range(0, table.shape[0], stretch):
        _add_stretch(table[start : start + stretch], words, start // 32, masks, out)
    return out


@leaf_kernel
def _add_stretch(rows: np.ndarray, words: np.ndarray, first_word: int, space: np.ndarray, out: np.ndarray) -> None:
    use_wide_vectors()
    size = (rows.shape[0] + 31) // 32
    masks = space[: (size + 1) // 2]
    for j in range(words.shape[0]):
        variant_words = words[j, first_word : first_word + size]
        for code in range(1, 4):
            if _mark_code(variant_words[: masks.size], variant_words[masks.size :], code, masks):
                for column in range(0, rows.shape[1], LANES):
                    _add_masked_rows(rows, column, masks, out[j], code - 1)


@leaf_kernel
def _mark_code(first: np.ndarray, second: np.ndarray, code: int, masks: np.ndarray) -> bool:
    """Two words make one mask, which halves the loops that end unpredictably. Returns whether any bit is set."""
    other_codes = ~(_LOW_BITS * np.uint64(code))
    found = np.uint64(0)
    for k in range(first.size):
        same = first[k] ^ other_codes
        masks[k] = same & (same >> _ONE) & _LOW_BITS
        found |= masks[k]
    for k in range(second.size):
        same = second[k] ^ other_codes
        masks[k] |= same & (same << _ONE) & ~_LOW_BITS
        found |= masks[k]
    return found != 0


@kernel
def carrier_sums(table: np.ndarray, ends: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From lists: variant j's carriers are rows[ends[j] : ends[j + 1]], in rising order, and NaN is no call."""
    out = np.zeros((ends.size - 1, 4, table.shape[1]))
    _add_lists(table, ends, rows, values, _stretch(table), ends[:-1].copy(), out)
    return out


@leaf_kernel
def _add_lists(
    table: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    stretch: int,
    done: np.ndarray,
    out: np.ndarray,
) -> None:
    for limit in range(stretch, table.shape[0] + stretch, stretch):
        for j in range(done.size):
            if done[j] == ends[j + 1]:
                continue
            # A short list gains nothing from the cache, and is taken whole.
            is_short = ends[j + 1] - ends[j] < 8 * (table.shape[0] // stretch)
            last = ends[j + 1] if is_short else done[j]
            while last < ends[j + 1] and rows[np.uint64(last)] < limit:
                last += 1
            for column in range(0, table.shape[1], LANES):
                _add_listed_rows(table, column, rows[done[j] : last], values[done[j] : last], out[j])
            done[j] = last
