"""Genotypes as packed calls and as lists of carriers.

A variant is a base value (0 or 2, whichever more samples are near) and the samples that differ from it, with their
differences; NaN marks a missing call.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel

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
        record = words[j]
        ones = 0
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
        record = words[j]
        high = 0
        low = 0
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


@vector_kernel
def count_codes(words: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Records x the codes 1, 2 and 3, among the samples whose low bit is set in `members`."""
    out = np.empty((words.shape[0], 3))
    for j in range(words.shape[0]):
        record = words[j]
        low = 0
        high = 0
        both = 0
        for k in range(record.size):
            first = record[k] & members[k]
            second = (record[k] >> _ONE) & members[k]
            low += _count_ones(first)
            high += _count_ones(second)
            both += _count_ones(first & second)
        out[j, 0], out[j, 1], out[j, 2] = low - both, high - both, both
    return out


@vector_kernel
def carrier_totals(members: np.ndarray, ends: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each variant, the sum of the members' values (row 0), and how many of them are missing (row 1)."""
    out = np.zeros((2, ends.size - 1))
    for j in range(ends.size - 1):
        carriers = rows[ends[j] : ends[j + 1]]
        dosages = values[ends[j] : ends[j + 1]]
        total = 0.0
        missing = 0
        for k in range(carriers.size):
            is_member = members[carriers[k]]
            is_missing = np.isnan(dosages[k])
            total += is_member * (0.0 if is_missing else dosages[k])
            missing += is_member & is_missing
        out[0, j], out[1, j] = total, missing
    return out


@kernel
def count_allele(calls: np.ndarray, allele: int) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's copies of an allele, with a haploid call counted twice, and whether it is haploid.

    A row of `calls` is one or two allele numbers (-1 is missing, -2 is absent) and then the phase, as htslib has them.
    """
    counts = np.empty(calls.shape[0])
    is_haploid = np.empty(calls.shape[0], np.bool_)
    for i in range(counts.size):
        first = calls[i, 0]
        second = calls[i, -2]
        is_haploid[i] = first >= 0 and (second == -2 or calls.shape[1] == 2)
        second = first if is_haploid[i] else second
        counts[i] = np.nan if first < 0 or second < 0 else (first == allele) + (second == allele)
    return counts, is_haploid


@vector_kernel
def count_carriers(words: np.ndarray) -> np.ndarray:
    """In each rebased record."""
    counts = np.empty(len(words), np.int64)
    for j in range(counts.size):
        count = 0
        for k in range(words.shape[1]):
            count += _count_ones((words[j, k] | (words[j, k] >> _ONE)) & _LOW_BITS)
        counts[j] = count
    return counts


@leaf_kernel
def list_chosen(
    lists: tuple,
    words: np.ndarray,
    by_code: np.ndarray,
    variants: np.ndarray,
    records: np.ndarray,
    fills: np.ndarray,
    out: tuple,
) -> None:
    """Fill the rows and values of `out`, whose ends are given, from rebased records or else from `lists`."""
    list_ends, list_rows, list_values = lists
    ends, rows, values = out
    for j in range(variants.size):
        count = np.uint64(ends[j])
        for k in range(ends[j + 1] - ends[j] if records[j] < 0 else 0):
            rows[ends[j] + k] = list_rows[list_ends[variants[j]] + k]
            values[ends[j] + k] = list_values[list_ends[variants[j]] + k]
        for k in range(words.shape[1] if records[j] >= 0 else 0):
            word = words[records[j], k]
            pending = (word | (word >> _ONE)) & _LOW_BITS
            while pending:
                bit = _trailing_zeros(pending)
                rows[count] = np.uint64(32 * k) + (bit >> _ONE)
                values[count] = by_code[records[j], (word >> bit) & np.uint64(3)]
                count += _ONE
                pending &= pending - _ONE
        for k in range(ends[j], ends[j + 1]):
            values[np.uint64(k)] = fills[j] if np.isnan(values[np.uint64(k)]) else values[np.uint64(k)]


@leaf_kernel
def _survey(dosages: np.ndarray, one: Any, missing: Any) -> tuple[int, int]:
    """How many more dosages lie above one copy than below it, and how many are impossible."""
    most = dosages.dtype.type(2.001 * one)
    above = below = invalid = np.int32(0)
    for i in range(dosages.size):
        dosage = dosages[i]
        above = np.int32(above + np.int32(dosage > one))
        below = np.int32(below + np.int32((dosage >= 0) & (dosage < one)))
        invalid = np.int32(invalid + np.int32(((dosage < 0) | (dosage > most)) & (dosage != missing)))
    return int(above - below), int(invalid)


@leaf_kernel
def unpack_dosages(
    dosages: np.ndarray, one: Any, missing: Any, rows: np.ndarray, values: np.ndarray
) -> tuple[int, float]:
    """List the carriers, given a number a sample in which `one` is one copy, with NaN or `missing` for no call.

    Returns their number and the base, which is NaN if a dosage is not in [0, 2].
    """
    balance, invalid = _survey(dosages, dosages.dtype.type(one), dosages.dtype.type(missing))
    base = dosages.dtype.type(2 * one if balance > 0 else 0)
    count = 0
    for start in range(0, dosages.size, 64):
        stretch = dosages[start : start + 64]
        pending = np.uint64(0)  # a bit for each carrier
        for i in range(stretch.size):
            pending |= np.uint64(stretch[i] != base) << np.uint64(i)
        while pending:
            bit = _trailing_zeros(pending)
            rows[np.uint64(count)] = np.uint64(start) + bit
            values[np.uint64(count)] = np.nan if stretch[bit] == missing else (stretch[bit] - base) / one
            count += 1
            pending &= pending - _ONE
    return count, np.nan if invalid else base / one
