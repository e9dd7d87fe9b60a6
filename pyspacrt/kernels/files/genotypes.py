"""Genotypes as lists of carriers.

A variant is a base value (0 or 2, whichever more samples are near) and the samples that differ from it, with their
differences; NaN marks a missing call.
"""

from typing import Any

import numpy as np

from pyspacrt.kernels.files.bits import list_bits
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel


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
def count_allele(calls: np.ndarray, allele: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Each sample's copies of an allele, with a haploid call counted twice; whether it is haploid; and how many calls
    have one allele and lack the other. Those half calls count as missing.

    A row of `calls` is one or two allele numbers (-1 is missing, -2 is absent) and then the phase, as htslib has them.
    """
    counts = np.empty(calls.shape[0])
    is_haploid = np.empty(calls.shape[0], np.bool_)
    halves = 0
    for i in range(counts.size):
        first = calls[i, 0]
        second = calls[i, -2]
        halves += min(first, second) == -1 and max(first, second) >= 0
        is_haploid[i] = first >= 0 and (second == -2 or calls.shape[1] == 2)
        second = first if is_haploid[i] else second
        counts[i] = np.nan if first < 0 or second < 0 else (first == allele) + (second == allele)
    return counts, is_haploid, halves


@leaf_kernel
def list_chosen(lists: tuple, variants: np.ndarray, fills: np.ndarray, out: tuple) -> None:
    """Fill the rows and values of `out`, whose ends are given. Each variant's fill stands in for its missing calls."""
    for j in range(variants.size):
        source = slice(lists[0][variants[j]], lists[0][variants[j] + 1])
        target = slice(out[0][j], out[0][j + 1])
        rows, values, new_rows, new_values = lists[1][source], lists[2][source], out[1][target], out[2][target]
        fill = fills[j]
        for k in range(rows.size):
            new_rows[k] = rows[k]
            new_values[k] = fill if np.isnan(values[k]) else values[k]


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


@vector_kernel
def unpack_dosages(
    dosages: np.ndarray, one: Any, missing: Any, rows: np.ndarray, values: np.ndarray
) -> tuple[int, float]:
    """List the carriers, given a number a sample in which `one` is one copy, with NaN or `missing` for no call.

    Returns their number and the base, which is NaN if a dosage is not in [0, 2]. `rows` needs room for eight more.
    """
    balance, invalid = _survey(dosages, dosages.dtype.type(one), dosages.dtype.type(missing))
    base = dosages.dtype.type(2 * one if balance > 0 else 0)
    differs = np.zeros(-(-dosages.size // 64), np.uint64)
    for k in range(differs.size):
        stretch, word = dosages[64 * k : 64 * k + 64], np.uint64(0)
        for i in range(stretch.size):
            word |= np.uint64(stretch[i] != base) << np.uint64(i)
        differs[k] = word
    count = list_bits(differs, rows)
    for k in range(count):
        dosage = dosages[rows[k]]
        values[k] = np.nan if dosage == missing else (dosage - base) / one
    return count, np.nan if invalid else base / one
