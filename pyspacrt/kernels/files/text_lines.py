"""A table's rows as tab-separated text, with each number as `%.12g` would give it."""

import math
from typing import Any

import numpy as np

from pyspacrt.kernels.jit import leaf_kernel

DIGITS = 12
WIDEST_NUMBER = DIGITS + len("-.e-300")
_POWERS = np.array([float(f"1e{k}") for k in range(309)])
_TAB, _NEWLINE, _PLUS, _MINUS, _POINT, _ZERO, _E = b"\t\n+-.0e"
_MISSING, _INFINITY = (np.frombuffer(word, np.uint8) for word in (b"NA", b"inf"))


@leaf_kernel
def _put_bytes(out: np.ndarray, at: int, source: np.ndarray, first: int, last: int) -> int:
    for k in range(last - first):
        out[np.uint64(at + k)] = source[np.uint64(first + k)]
    return at + last - first


@leaf_kernel
def _put_digits(out: np.ndarray, at: int, number: int, count: int) -> int:
    """The last `count` digits, with zeros in front where it has fewer."""
    rest = np.uint64(number)
    for k in range(count - 1, -1, -1):
        out[np.uint64(at + k)] = np.uint64(_ZERO) + rest % np.uint64(10)
        rest //= np.uint64(10)
    return at + count


@leaf_kernel
def _rounded(x: float) -> tuple[int, int]:
    """The DIGITS leading digits of x > 0 as a whole number, and the power of ten that the first stands for."""
    exponent = int(np.floor(math.log10(x)))
    shift = DIGITS - 1 - exponent
    # The smallest numbers need a power of ten that is past the largest double.
    scaled = x / _POWERS[-shift] if shift < 0 else x * _POWERS[min(shift, 300)] * _POWERS[max(shift - 300, 0)]
    digits = int(np.rint(scaled))
    return (digits // 10, exponent + 1) if digits >= 10**DIGITS else (digits, exponent)


@leaf_kernel
def _put_number(out: np.ndarray, at: int, x: float) -> int:
    """Write x at `out[at]` as printf's %g does with DIGITS digits, and return the place after it."""
    if np.isnan(x):
        return _put_bytes(out, at, _MISSING, np.int64(0), _MISSING.size)
    out[at] = _MINUS  # The digits overwrite it, unless x is negative.
    at += x < 0
    x = abs(x)
    if x == np.inf:
        return _put_bytes(out, at, _INFINITY, np.int64(0), _INFINITY.size)
    if x < _POWERS[DIGITS] and x == np.floor(x):
        count = 1
        while x >= _POWERS[count]:
            count += 1
        return _put_digits(out, at, int(x), count)
    digits, exponent = _rounded(x)
    is_plain = -4 <= exponent < DIGITS
    before_point = max(exponent + 1, 1) if is_plain else 1
    count = DIGITS - min(exponent, 0) * is_plain  # with the zeros that open 0.00123
    # The digits go one place to the right, and those before the point then move back to make room for it.
    _put_digits(out, at + 1, digits, count)
    for k in range(before_point):
        out[at + k] = out[at + k + 1]
    out[at + before_point] = _POINT
    at += count + 1
    # Drop trailing zeros, and the point if nothing follows it.
    while out[at - 1] == _ZERO:
        at -= 1
    at -= out[at - 1] == _POINT
    if is_plain:
        return at
    out[at] = _E
    out[at + 1] = _MINUS if exponent < 0 else _PLUS
    exponent_digits = 3 if abs(exponent) > 99 else 2
    return _put_digits(out, at + 2, abs(exponent), exponent_digits)


@leaf_kernel
def fill_lines(cells: np.ndarray, is_text: np.ndarray, texts: np.ndarray, ends: np.ndarray, out: np.ndarray) -> int:
    """`cells` is columns x rows. In a text column, k stands for texts[ends[k] : ends[k + 1]]. Returns the length."""
    at: Any = np.int64(0)  # As a literal, 0 would compile each helper twice.
    for row in range(cells.shape[1]):
        for column in range(is_text.size):
            if is_text[column]:
                k = int(cells[column, row])
                at = _put_bytes(out, at, texts, ends[k], ends[k + 1])
            else:
                at = _put_number(out, at, cells[column, row])
            out[at] = _TAB
            at += 1
        out[at - 1] = _NEWLINE
    return at
