"""The commonest record of a sequenced cohort's .pgen: a list of those who differ from REF (PGEN specification).

It has the list's length; each group of 64's first sample; the groups' sizes in bytes; two bits for each call; and then
the steps from sample to sample. The length and the steps are in base 128, low digits first.
"""

import numpy as np

from pyspacrt.kernels.jit import kernel, strict_leaf_kernel

_GROUP = 64


@strict_leaf_kernel
def _number(data: np.ndarray, place: int, end: int) -> tuple[np.int64, int]:
    """The number there, or -1 if it is cut short; and the place after it."""
    value = np.int64(0)
    for shift in range(0, 35, 7):
        if place >= end:
            break
        digit = np.int64(data[place])
        place += 1
        value |= (digit & 127) << shift
        if digit < 128:
            return value, place
    return np.int64(-1), place


@strict_leaf_kernel
def _read_list(data: np.ndarray, start: int, end: int, n: int, rows: np.ndarray, values: np.ndarray) -> bool:
    """Fill `rows` and `values`, which have the list's length. False if the record is damaged."""
    firsts = _number(data, start, end)[1]
    width = 1 + (n >= 1 << 8) + (n >= 1 << 16) + (n >= 1 << 24)
    groups = (rows.size + _GROUP - 1) // _GROUP
    calls = firsts + groups * (width + 1) - 1
    place = calls + (rows.size + 3) // 4
    if rows.size and place > end:
        return False
    row = np.int64(-1)
    for k in range(rows.size):
        previous = row
        if k % _GROUP:
            step, place = _number(data, place, end)
            row += step
        else:
            row = np.int64(0)
            for byte in range(width):
                row |= np.int64(data[firsts + k // _GROUP * width + byte]) << 8 * byte
        if not previous < row < n:
            return False
        call = np.int64(data[calls + k // 4]) >> 2 * (k % 4) & 3
        rows[k] = row
        values[k] = np.nan if call == 3 else call
    return True


@kernel
def read_lists(
    data: np.ndarray, starts: np.ndarray, ends: np.ndarray, n: int, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """These records' ends, rows and values, up to the one that passes `most` carriers; and whether all were sound.

    A record that starts at its end gets an empty list.
    """
    bounds = np.zeros(starts.size + 1, np.int64)
    count = 0
    is_sound = True
    while count < starts.size and bounds[count] <= most:
        size = _number(data, starts[count], ends[count])[0] if starts[count] < ends[count] else 0
        is_sound &= 0 <= size <= n
        bounds[count + 1] = bounds[count] + (size if is_sound else 0)
        count += 1
    rows = np.empty(bounds[count], np.uint32)
    values = np.empty(bounds[count])
    for j in range(count):
        first, last = bounds[j], bounds[j + 1]
        is_sound &= _read_list(data, starts[j], ends[j], n, rows[first:last], values[first:last])
    return bounds[: count + 1], rows, values, is_sound
