"""Decimal numbers from delimited text, several times faster than NumPy's and pandas' exact parsers."""

import numpy as np

from pyspacrt.kernels.jit import kernel

_POWERS = 10.0 ** np.arange(23)
_PLUS, _MINUS, _POINT, _ZERO, _NINE, _A, _E, _N, _SMALL_E = b"+-.09AENe"


@kernel
def _halves(x: float) -> tuple[float, float]:
    high = 134217729.0 * x
    high -= high - x
    return high, x - high


@kernel
def _quotient(digits: int, power: float) -> float:
    """digits / power, correctly rounded: Dekker's exact product gives the first quotient's remainder."""
    top = float(digits)
    first = top / power
    (a, b), (c, d), product = _halves(first), _halves(power), first * power
    remainder = (top - product) - (((a * c - product) + a * d + b * c) + b * d) + (digits - int(top))
    return first + remainder / power


@kernel
def parse_numbers(text: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The numbers in these spans of the text. A separator must follow each span.

    NA becomes NaN, and anything but a plain number of up to 18 digits becomes infinity, for the caller to read.
    """
    out = np.full(starts.size, np.inf)
    for cell in range(starts.size):
        start, end = starts[cell], ends[cell]
        at = start + (text[start] == _MINUS)
        first, point = at, -1
        digits = count = 0
        while _ZERO <= text[at] <= _NINE or (text[at] == _POINT and point < 0):
            if text[at] == _POINT:
                point = at
            else:
                digits = 10 * digits + (text[at] - _ZERO)
                count += digits != 0 or count > 0
            at += 1
        has_digits = at - first > (point >= 0)
        decimals = at - point - 1 if point >= 0 else 0
        if at + 2 < end and text[at] in (_E, _SMALL_E) and text[at + 1] in (_PLUS, _MINUS):
            sign = 1 if text[at + 1] == _MINUS else -1
            exponent = 0
            at += 2
            while _ZERO <= text[at] <= _NINE and exponent < 1000:
                exponent = 10 * exponent + (text[at] - _ZERO)
                at += 1
            decimals += sign * exponent
        if at == end and has_digits and count <= 18 and 0 <= decimals <= 22:
            size = digits / _POWERS[decimals] if count <= 15 else _quotient(digits, _POWERS[decimals])
            out[cell] = -size if text[start] == _MINUS else size
        elif end == start + 2 and text[start] == _N and text[start + 1] == _A:
            out[cell] = np.nan
    return out
