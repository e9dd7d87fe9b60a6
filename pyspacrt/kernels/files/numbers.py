"""Decimal numbers from delimited text, several times faster than NumPy's and pandas' exact parsers."""

import numpy as np

from pyspacrt.kernels.jit import kernel

_POWERS = 10.0 ** np.arange(23)
_NEWLINE, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _A, _E, _N, _SMALL_E = b"\n+-.09AENe"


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
def parse_numbers(text: np.ndarray, delimiter: int, places: np.ndarray, out: np.ndarray) -> bool:
    """Put field j of each line in out[places[j]], unless that is -1. Returns whether all lines have all fields.

    NA becomes NaN, and anything but a plain number of up to 18 digits becomes infinity, for the caller to read.
    """
    at = 0
    for line in range(out.shape[1]):
        for field in range(places.size):
            start = at
            digits = 0
            count = 0
            scale = 0
            value = np.inf
            at += text[at] == _MINUS
            first, point = at, -1
            while _ZERO <= text[at] <= _NINE or (text[at] == _POINT and point < 0):
                if text[at] == _POINT:
                    point = at
                else:
                    digits = 10 * digits + (text[at] - _ZERO)
                    count += digits != 0
                at += 1
            has_digits = at - first > (point >= 0)
            scale = at - point - 1 if point >= 0 else 0
            if text[at] in (_E, _SMALL_E) and text[at + 1] in (_PLUS, _MINUS) and _ZERO <= text[at + 2] <= _NINE:
                sign = 1 if text[at + 1] == _MINUS else -1
                exponent = 0
                at += 2
                while _ZERO <= text[at] <= _NINE and exponent < 1000:
                    exponent = 10 * exponent + (text[at] - _ZERO)
                    at = at + 1
                scale += sign * exponent
            end = at
            while text[at] != delimiter and text[at] != _NEWLINE:
                at += 1
            if (text[at] == _NEWLINE) != (field == places.size - 1):
                return False
            if at == end and has_digits and count <= 18 and 0 <= scale <= 22:
                value = digits / _POWERS[scale] if count <= 15 else _quotient(digits, _POWERS[scale])
                value = -value if text[start] == _MINUS else value
            elif at == start + 2 and text[start] == _N and text[start + 1] == _A:
                value = np.nan
            if places[field] >= 0:
                out[places[field], line] = value
            at += 1
    return True
