"""PLINK's genotype records, decoded into lists of carriers (PGEN specification; a .bed record is one more layout).

A record starts with its hard calls, in one of the layouts below. Their phases and then dosages may follow. Calls are
two bits a sample: 0, 1 and 2 count the effect allele, and 3 is missing.

A *difference list* has its length; each group of 64's first sample; the groups' sizes in bytes; perhaps two bits for
each call; and then the steps from sample to sample. The length and the steps are in base 128, low digits first.

A function that reads a part of a record returns the place after it, or _DAMAGED.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.files.bits import count_ones, list_bits
from pyspacrt.kernels.jit import inline, kernel, leaf_kernel, strict_leaf_kernel

TWO_BITS, _ONE_BIT, LIKE_EARLIER, LIKE_EARLIER_INVERTED, _BESIDE_REF, _UNUSED = range(6)
"""Layouts, which are the low three bits of a record's type. From 4 on, a difference list departs from one call."""
LAYOUT, FURTHER_ALLELES, _PHASED, _DOSAGES = 0x07, 0x08, 0x10, 0x60
_LISTED_DOSAGES, ALL_DOSAGES = 0x20, 0x40
"""With both bits, the samples that have a dosage are marked in a bit array."""
BED = 0x100
"""Not of the format: the type that stands for a .bed record."""
ONE_COPY, NO_DOSAGE = 1 << 14, 0xFFFF
PADDING = 8
"""The bytes that must follow the last record, since a dosage is fetched before it is known to exist."""
_DAMAGED = -1
_GROUP = 64
_LOW_BITS = np.uint64(0x5555555555555555)
_VALUES_BY_BASE = np.array([[0, 1, 2, np.nan], [-2, -1, 0, np.nan]])
_ONE, _THREE = np.uint64(1), np.uint64(3)


class Records(NamedTuple):
    """Each one's span of `data`, and its type."""

    starts: np.ndarray
    ends: np.ndarray
    types: np.ndarray


class _Space(NamedTuple):
    """For one record at a time."""

    calls: np.ndarray
    """32 samples a word, in an even number of words."""
    has_dosage: np.ndarray
    """64 samples a word."""
    differs: np.ndarray
    """The same, for the samples that are to be listed."""
    samples: np.ndarray
    """Of a difference list. It has one entry for each sample of the file."""
    dosages: np.ndarray


@inline
def _number(data: np.ndarray, place: int, end: int) -> tuple[np.int64, int]:
    """The number there, or -1 if it is cut short; and the place after it."""
    value = np.int64(0)
    for shift in range(0, 35, 7):
        if place >= end:
            break
        digit = np.int64(data[np.uint64(place)])
        place += 1
        value |= (digit & 127) << shift
        if digit < 128:
            return value, place
    return np.int64(-1), place


@strict_leaf_kernel
def _read_list(data: np.ndarray, start: int, end: int, has_calls: bool, out: np.ndarray) -> tuple[int, int, int]:
    """Put a difference list's samples in `out`. Returns the place after it, its length, and the place of its calls."""
    n = out.size
    size, firsts = _number(data, start, end)
    if size <= 0 or size > n:
        return firsts if size == 0 else _DAMAGED, 0, 0
    width = 1 + (n >= 1 << 8) + (n >= 1 << 16) + (n >= 1 << 24)
    groups = (size + _GROUP - 1) // _GROUP
    calls = firsts + groups * (width + 1) - 1
    place = calls + (size + 3) // 4 * has_calls
    if place > end:
        return _DAMAGED, 0, 0
    row = np.int64(-1)
    for k in range(size):
        previous = row
        if k & (_GROUP - 1):
            step, place = _number(data, place, end)
            row += step
        else:
            row = np.int64(0)
            for byte in range(width):
                row |= np.int64(data[firsts + k // _GROUP * width + byte]) << 8 * byte
        if not previous < row < n:
            return _DAMAGED, 0, 0
        out[k] = row
    return place, size, calls


@inline
def _listed_call(data: np.ndarray, calls: int, k: int) -> np.uint64:
    return np.uint64(data[np.uint64(calls + (k >> 2))]) >> np.uint64(2 * (k & 3)) & _THREE


@leaf_kernel
def _read_bits(data: np.ndarray, start: int, end: int, count: int, words: np.ndarray) -> int:
    """Fill `words` with `count` bits, and zeros after them."""
    size = (count + 7) // 8
    if start + size > end:
        return _DAMAGED
    _fill(words[count // 64 :], np.uint64(0))
    source, target = data[start : start + size], words.view(np.uint8)
    for k in range(size):
        target[k] = source[k]
    _clear_beyond(words, count)
    return start + size


@leaf_kernel
def _fill(words: np.ndarray, value: np.uint64) -> None:
    """numba's own assignment to a slice does not use vectors."""
    for k in range(words.size):
        words[k] = value


@inline
def _clear_beyond(words: np.ndarray, count: int) -> None:
    if count % 64:
        words[count // 64] &= (_ONE << np.uint64(count % 64)) - _ONE
    _fill(words[(count + 63) // 64 :], np.uint64(0))


@inline
def _spread(bits: np.uint64) -> np.uint64:
    """Bit i of the low 32 becomes bit 2 i."""
    bits &= np.uint64(0xFFFFFFFF)
    bits = (bits | bits << np.uint64(16)) & np.uint64(0x0000FFFF0000FFFF)
    bits = (bits | bits << np.uint64(8)) & np.uint64(0x00FF00FF00FF00FF)
    bits = (bits | bits << np.uint64(4)) & np.uint64(0x0F0F0F0F0F0F0F0F)
    bits = (bits | bits << np.uint64(2)) & np.uint64(0x3333333333333333)
    return (bits | bits << _ONE) & _LOW_BITS


@inline
def _unlike(word: np.uint64, call: np.uint64) -> np.uint64:
    """A bit for each of a word's 32 calls that is not this one."""
    bits = word ^ _LOW_BITS * call
    bits = (bits | bits >> _ONE) & _LOW_BITS
    bits = (bits | bits >> _ONE) & np.uint64(0x3333333333333333)
    bits = (bits | bits >> np.uint64(2)) & np.uint64(0x0F0F0F0F0F0F0F0F)
    bits = (bits | bits >> np.uint64(4)) & np.uint64(0x00FF00FF00FF00FF)
    bits = (bits | bits >> np.uint64(8)) & np.uint64(0x0000FFFF0000FFFF)
    return (bits | bits >> np.uint64(16)) & np.uint64(0xFFFFFFFF)


@leaf_kernel
def _read_calls(data: np.ndarray, start: int, end: int, kind: int, space: _Space) -> int:
    """Fill `space.calls`. For a layout that departs from an earlier record, they hold that record's calls already."""
    calls, n, layout = space.calls, space.samples.size, kind & LAYOUT
    place = start
    if layout == TWO_BITS:
        place = _read_bits(data, start, end, 2 * n, calls)
        for k in range(calls.size if kind == BED else 0):
            # A .bed has 0, 1, 2 and 3 for two effect alleles, missing, one and none.
            high = calls[k] >> _ONE & _LOW_BITS
            calls[k] = (high ^ _LOW_BITS) << _ONE | (high ^ calls[k]) & _LOW_BITS
        _clear_beyond(calls, 2 * n)
        return place
    if layout == _ONE_BIT:
        # The first byte is 4 times the lower of the two common calls, plus the step to the other.
        place = _read_bits(data, start + 1, end, n, space.has_dosage)
        lower, step = np.uint64(data[start]) >> np.uint64(2) & _THREE, np.uint64(data[start]) & _THREE
        for k in range(space.has_dosage.size):
            calls[2 * k] = _LOW_BITS * lower + _spread(space.has_dosage[k]) * step
            calls[2 * k + 1] = _LOW_BITS * lower + _spread(space.has_dosage[k] >> np.uint64(32)) * step
    elif layout >= _BESIDE_REF:
        _fill(calls, _LOW_BITS * np.uint64(layout - _BESIDE_REF))
    if place == _DAMAGED or layout == _UNUSED:
        return _DAMAGED
    place, size, listed = _read_list(data, place, end, True, space.samples)
    for k in range(size):
        word, shift = space.samples[k] >> 5, np.uint64(2 * (space.samples[k] & 31))
        calls[word] = calls[word] & ~(_THREE << shift) | _listed_call(data, listed, k) << shift
    for k in range(calls.size if layout == LIKE_EARLIER_INVERTED else 0):
        calls[k] ^= (~calls[k] & _LOW_BITS) << _ONE
    _clear_beyond(calls, 2 * n)
    return place


@leaf_kernel
def _count_calls(calls: np.ndarray) -> tuple[int, int, int]:
    """How many are 1, 2 and missing."""
    low = high = both = 0
    for k in range(calls.size):
        low += count_ones(calls[k] & _LOW_BITS)
        high += count_ones(calls[k] & ~_LOW_BITS)
        both += count_ones(calls[k] & calls[k] >> _ONE & _LOW_BITS)
    return low - both, high - both, both


@leaf_kernel
def _past_phases(data: np.ndarray, place: int, end: int, heterozygous: int) -> int:
    """They are a flag and a bit for each heterozygote. With the flag, those say who has a bit in a second array."""
    size = heterozygous // 8 + 1
    if place + size > end:
        return _DAMAGED
    if not data[place] & 1:
        return place + size
    phased = -1
    for k in range(size):
        phased += count_ones(np.uint64(data[place + k]))
    return place + size + (phased + 7) // 8


@leaf_kernel
def _mark_dosages(data: np.ndarray, place: int, end: int, kind: int, space: _Space) -> int:
    """Fill `space.has_dosage`. Returns the place of the first dosage."""
    marks, n = space.has_dosage, space.samples.size
    if kind & _DOSAGES == _DOSAGES:
        place = _read_bits(data, place, end, n, marks)
    elif kind & _DOSAGES == ALL_DOSAGES:
        _fill(marks, ~np.uint64(0))
        _clear_beyond(marks, n)
    else:
        _fill(marks, np.uint64(0))
        place, size, _ = _read_list(data, place, end, False, space.samples)
        for sample in space.samples[:size]:
            marks[sample >> 6] |= _ONE << np.uint64(sample & 63)
    count = 0
    for k in range(marks.size):
        count += count_ones(marks[k])
    return place if place + 2 * count <= end else _DAMAGED


@leaf_kernel
def _list_samples(space: _Space, base: int, has_dosages: bool, rows: np.ndarray) -> int:
    """List those whose call is not `base`, or who have a dosage. Returns their number."""
    calls, differs = space.calls, space.differs
    halves = differs.view(np.uint32)
    for k in range(calls.size):
        halves[k] = _unlike(calls[k], np.uint64(base))
    for k in range(differs.size if has_dosages else 0):
        differs[k] |= space.has_dosage[k]
    _clear_beyond(differs, space.samples.size)
    return list_bits(differs, rows)


@leaf_kernel
def _list_calls(space: _Space, base: int, rows: np.ndarray, values: np.ndarray) -> int:
    """List the samples whose call is not `base`. Returns their number."""
    size, calls, by_call = _list_samples(space, base, False, rows), space.calls, _VALUES_BY_BASE[base >> 1]
    for k in range(size):
        sample = np.uint64(rows[k])
        values[k] = by_call[calls[sample >> np.uint64(5)] >> (sample + sample & np.uint64(63)) & _THREE]
    return size


@strict_leaf_kernel
def _list_dosages(data: np.ndarray, place: int, space: _Space, base: int, rows: np.ndarray) -> int:
    """List the samples who have a dosage, or whose call is not `base`, with their dosages in `space.dosages`."""
    size, calls, marks = _list_samples(space, base, True, rows), space.calls, space.has_dosage
    stored = np.uint64(place)
    for k in range(size):
        sample = np.uint64(rows[k])
        call = calls[sample >> np.uint64(5)] >> (sample + sample & np.uint64(63)) & _THREE
        has_dosage = marks[sample >> np.uint64(6)] >> (sample & np.uint64(63)) & _ONE
        dosage = np.uint32(data[stored]) | np.uint32(data[stored + _ONE]) << np.uint32(8)
        # Choosing between the two is left to a loop of vectors, where it needs no branch.
        space.dosages[k] = dosage | (call + np.uint64(4) * has_dosage) << np.uint64(16)
        stored += has_dosage + has_dosage
    return size


@leaf_kernel
def _as_values(packed: np.ndarray, base: int, values: np.ndarray) -> tuple[int, int, int]:
    """Fill `values` from what `_list_dosages` left: a dosage, then two bits of a call, then whether the dosage holds.

    Returns how many more lie above one copy than below it, how many above two, and how many at the base.
    """
    balance = invalid = at_base = np.int32(0)
    i32 = np.int32
    for k in range(packed.size):
        kind = i32(packed[k] >> 16)
        dosage = i32(packed[k] & NO_DOSAGE) if kind >= 4 else (i32(NO_DOSAGE) if kind == 3 else i32(kind << 14))
        is_called = dosage != NO_DOSAGE
        values[k] = i32(dosage - base * ONE_COPY) * (1 / ONE_COPY) if is_called else np.nan
        balance = i32(balance + i32((dosage > ONE_COPY) & is_called) - i32(dosage < ONE_COPY))
        invalid = i32(invalid + i32((dosage > 2 * ONE_COPY) & is_called))
        at_base = i32(at_base + i32(dosage == i32(base * ONE_COPY)))
    return int(balance), int(invalid), int(at_base)


@leaf_kernel
def _without_zeros(rows: np.ndarray, values: np.ndarray) -> np.int64:
    count = np.uint64(0)
    for k in range(rows.size):
        rows[count], values[count] = rows[k], values[k]
        count += np.uint64(values[k] != 0)
    return np.int64(count)


@leaf_kernel
def _list_record(
    data: np.ndarray, start: int, end: int, kind: int, space: _Space, rows: np.ndarray, values: np.ndarray
) -> tuple[int, int]:
    """The number of carriers, or _DAMAGED, and the base: 2 if more samples lie above one copy than below it."""
    n = space.samples.size
    if kind & (LAYOUT | _DOSAGES) == _BESIDE_REF:
        # A sequenced cohort's commonest record is a list of carriers already.
        place, size, listed = _read_list(data, start, end, True, space.samples)
        if 2 * size <= n:
            for k in range(size):
                call = _listed_call(data, listed, k)
                rows[k], values[k] = space.samples[k], np.nan if call == 3 else call
            return _DAMAGED if place == _DAMAGED else size, 0
    place = _read_calls(data, start, end, kind, space)
    ones, twos, missing = _count_calls(space.calls)
    base = 2 if twos > n - ones - twos - missing else 0
    if place == _DAMAGED or not kind & _DOSAGES:
        return _DAMAGED if place == _DAMAGED else _list_calls(space, base, rows, values), base
    place = _past_phases(data, place, end, ones) if kind & _PHASED else place
    place = _mark_dosages(data, place, end, kind, space) if place != _DAMAGED else place
    if place == _DAMAGED:
        return _DAMAGED, 0
    # The calls give the base, but where many of them are missing. The dosages are then listed a second time.
    while True:
        size = _list_dosages(data, place, space, base, rows)
        balance, invalid, at_base = _as_values(space.dosages[:size], base, values)
        balance += (n - size) * (base - 1)
        if invalid or (balance > 0) == (base == 2):
            size = _without_zeros(rows[:size], values[:size]) if at_base else size
            return _DAMAGED if invalid else size, base
        base = 2 - base


@kernel
def list_records(
    data: np.ndarray, records: Records, earlier: Records, n: int, rows: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Fill `rows` and `values` with as many records as they have room for. Returns their ends, their bases, and
    whether the next record is damaged. `earlier` has the record that each may depart from."""
    words = (n + 63) // 64
    space = _Space(
        np.empty(2 * words, np.uint64),
        np.empty(words, np.uint64),
        np.empty(words, np.uint64),
        np.empty(n, np.uint32),
        np.empty(n + 65, np.int32),
    )
    ends = np.zeros(records.types.size + 1, np.int64)
    bases = np.zeros(records.types.size)
    count = 0
    while count < bases.size and ends[count] + space.dosages.size <= rows.size:
        kind, place = records.types[count], np.int64(0)
        if LIKE_EARLIER <= kind & LAYOUT <= LIKE_EARLIER_INVERTED:
            place = _read_calls(data, earlier.starts[count], earlier.ends[count], earlier.types[count], space)
        free = ends[count]
        size, base = _list_record(
            data, records.starts[count], records.ends[count], kind, space, rows[free:], values[free:]
        )
        if size == _DAMAGED or place == _DAMAGED:
            return ends[: count + 1], bases[:count], True
        ends[count + 1], bases[count] = free + size, base
        count += 1
    return ends[: count + 1], bases[:count], False
