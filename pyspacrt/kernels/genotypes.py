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

from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel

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


@vector_kernel
def rebase_calls(words: np.ndarray, n: int) -> np.ndarray:
    """Invert, in place, the .bed records whose commonest code is 3, so that 0 is every variant's base.

    Returns which were inverted. The codes 0, 1, 2 and 3 mean two A1 alleles, missing, one and none.
    """
    inverted = np.empty(words.shape[0], np.bool_)
    for j in range(words.shape[0]):
        record, ones = words[j], 0
        for k in range(record.size):
            ones += _count_ones(record[k])
        inverted[j] = ones >= n
        for k in range(record.size if ones >= n else 0):
            record[k] = ~record[k]
        if n % 32:
            record[-1] &= (_ONE << np.uint64(2 * (n % 32))) - _ONE
    return inverted


@vector_kernel
def rebase_alt_counts(words: np.ndarray, n: int) -> np.ndarray:
    """Swap, in place, the codes 0 and 2 of the records where 2 is the commoner. Returns which were swapped."""
    swapped = np.empty(words.shape[0], np.bool_)
    for j in range(words.shape[0]):
        record, high, low = words[j], 0, 0
        for k in range(record.size):
            high += _count_ones(record[k] & ~_LOW_BITS & ~(record[k] << _ONE))
            low += _count_ones(record[k] & _LOW_BITS)
        swapped[j] = 2 * high > n - low
        for k in range(record.size if swapped[j] else 0):
            record[k] ^= (~record[k] & _LOW_BITS) << _ONE
        if n % 32:
            record[-1] &= (_ONE << np.uint64(2 * (n % 32))) - _ONE
    return swapped


@vector_kernel
def pack_calls(eights: np.ndarray, record: np.ndarray) -> None:
    """Eight one-byte calls, with -9 for missing, become sixteen bits. The low bits of -9 are the code 3."""
    for k in range(record.size):
        calls = eights[k] & np.uint64(0x0303030303030303)
        calls = (calls | calls >> np.uint64(6)) & np.uint64(0x000F000F000F000F)
        calls = (calls | calls >> np.uint64(12)) & np.uint64(0x000000FF000000FF)
        record[k] = calls | calls >> np.uint64(24)


@kernel
def pack_carriers(rows: np.ndarray, calls: np.ndarray, record: np.ndarray) -> None:
    """As `pack_calls`, from the samples whose call is not 0."""
    record[:] = 0
    for k in range(rows.size):
        record[rows[k] >> 5] |= np.uint64(calls[k] & 3) << np.uint64(2 * (rows[k] & 31))


@vector_kernel
def count_codes(words: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Records x the codes 1, 2 and 3, among the samples whose low bit is set in `members`."""
    out = np.empty((words.shape[0], 3))
    for j in range(words.shape[0]):
        record, low, high, both = words[j], 0, 0, 0
        for k in range(record.size):
            first, second = record[k] & members[k], (record[k] >> _ONE) & members[k]
            low += _count_ones(first)
            high += _count_ones(second)
            both += _count_ones(first & second)
        out[j, 0], out[j, 1], out[j, 2] = low - both, high - both, both
    return out


@kernel
def carrier_totals(members: np.ndarray, ends: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each variant, the sum of the members' values (row 0), and how many of them are missing (row 1)."""
    out = np.zeros((2, ends.size - 1))
    for j in range(ends.size - 1):
        total = missing = 0.0
        for k in range(ends[j], ends[j + 1]):
            value = values[k] if members[rows[k]] else 0.0
            total += 0.0 if np.isnan(value) else value
            missing += np.isnan(value)
        out[0, j], out[1, j] = total, missing
    return out


@kernel
def count_allele(calls: np.ndarray, allele: int) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's copies of an allele, with a haploid call counted twice, and whether it is haploid.

    A row of `calls` is one or two allele numbers (-1 is missing, -2 is absent) and then the phase, as htslib has them.
    """
    counts, is_haploid = np.empty(calls.shape[0]), np.empty(calls.shape[0], np.bool_)
    for i in range(counts.size):
        first, second = calls[i, 0], calls[i, -2]
        is_haploid[i] = first >= 0 and (second == -2 or calls.shape[1] == 2)
        second = first if is_haploid[i] else second
        counts[i] = np.nan if first < 0 or second < 0 else (first == allele) + (second == allele)
    return counts, is_haploid


@leaf_kernel
def list_calls(
    words: np.ndarray, first_row: int, by_code: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> np.int64:
    """List the carriers in a stretch of a rebased record. Returns their number."""
    count = np.uint64(0)
    for k in range(words.size):
        word = words[k]
        pending = (word | (word >> _ONE)) & _LOW_BITS
        while pending:
            bit = _trailing_zeros(pending)
            rows[count] = np.uint64(first_row + 32 * k) + (bit >> _ONE)
            values[count] = by_code[(word >> bit) & np.uint64(3)]
            count += _ONE
            pending &= pending - _ONE
    return np.int64(count)


@leaf_kernel
def unpack_dosages(dosages: np.ndarray, missing: float, rows: np.ndarray, values: np.ndarray) -> tuple[int, float]:
    """List the carriers, given one value a sample, with NaN or `missing` for none. Returns their number and the base.

    The base is NaN if a value is not in [0, 2].
    """
    balance = invalid = 0
    for i in range(dosages.size):
        balance += (dosages[i] == 2) - (dosages[i] == 0)
        invalid += ((dosages[i] < 0) | (dosages[i] > 2.001)) & (dosages[i] != missing)
    base, count = 2.0 if balance > 0 else 0.0, 0
    for start in range(0, dosages.size, 64):
        stretch, carriers = dosages[start : start + 64], 0
        for i in range(stretch.size):
            carriers += stretch[i] != base
        for i in range(stretch.size if carriers else 0):
            rows[np.uint64(count)] = start + i
            values[np.uint64(count)] = np.nan if stretch[i] == missing else stretch[i] - base
            count += stretch[i] != base
    return count, np.nan if invalid else base


@intrinsic
def _add_rows(typing: Any, table: Any, column: Any, rows: Any, values: Any, out: Any) -> Any:
    """out[k] += LANES columns of table[rows], weighted by g (k = 0), g^2 (k = 1) and whether g is missing (k = 2).

    The squares are kept for the first four columns only.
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

        def leading(lanes: Any) -> Any:
            return builder.shuffle_vector(lanes, lanes, ir.VectorType(ir.IntType(32), 4)([0, 1, 2, 3]))

        def add(k: int, term: Any) -> None:
            builder.store(builder.fadd(builder.load(sums[k]), term, flags=["contract"]), sums[k])

        targets = [row_of(out, word(k)) for k in range(3)]
        targets[1] = builder.bitcast(targets[1], ir.VectorType(ir.DoubleType(), 4).as_pointer())
        sums = [cgutils.alloca_once_value(builder, builder.load(target, align=8)) for target in targets]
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
                    add(1, builder.fmul(leading(lanes), leading(weighted), flags=["contract"]))
        for k in range(3):
            builder.store(builder.load(sums[k]), targets[k], align=8)

    return types.void(table, types.int64, rows, values, out), generate


@kernel
def _stretch(table: np.ndarray) -> int:
    """All the variants take this many rows of the table in turn, while those are in the cache."""
    return 32 * max(1, 1024 // table.shape[1])


@kernel
def call_sums(table: np.ndarray, words: np.ndarray, by_code: np.ndarray) -> np.ndarray:
    """`carrier_sums` straight from rebased records, so that no long list of carriers passes through memory."""
    out, stretch = np.zeros((words.shape[0], 3, table.shape[1])), _stretch(table)
    rows, values = np.empty(stretch, np.uint32), np.empty(stretch)
    for start in range(0, table.shape[0], stretch):
        _add_calls(table, words, start, by_code, rows, values, out)
    return out


@leaf_kernel
def _add_calls(
    table: np.ndarray,
    words: np.ndarray,
    start: int,
    by_code: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    for j in range(words.shape[0]):
        count = list_calls(words[j, start // 32 : (start + rows.size) // 32], start, by_code[j], rows, values)
        for column in range(0, table.shape[1] if count else 0, LANES):
            _add_rows(table, column, rows[:count], values[:count], out[j])


@kernel
def carrier_sums(table: np.ndarray, ends: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Variants x 3 x columns: the sums of `_add_rows` over each variant's carriers."""
    out, done = np.zeros((ends.size - 1, 3, table.shape[1])), ends[:-1].copy()
    stretch = _stretch(table)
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
