"""Branch-free exp, log, cos, sin and atan2. The C library's versions stop loops from being vectorised.

Each reduces its argument to a short interval (Cody and Waite 1980), sums a Taylor series there, and undoes the
reduction. Each conditional expression chooses between two ready values, so it compiles to a vector select.

A double is a sign bit, 11 bits of exponent (biased by 1023) and 52 bits of fraction.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from pyspacrt.kernels.jit import inline

LARGEST_EXPONENT = 700.0
"""Within this of zero, exp neither overflows nor underflows in double precision."""
_LARGEST_SINGLE_EXPONENT = 40
"""In single precision, even the square of exp of this is finite."""

_LOG2 = 0.6931471805599453
_INVERSE_LOG2 = 1.4426950408889634
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
"""log 2 as the sum of two parts. The first is short enough that its multiples are exact."""
_SINGLE_LOG2_HIGH, _SINGLE_LOG2_EXCESS = 0.693359375, 2.12194440e-4
"""The same for single precision, where log 2 is the first less the second."""

_FRACTION_BITS = 52
_SINGLE_FRACTION_BITS = 23
_BIASING = 2.0**_FRACTION_BITS + 1023
"""Adding this to a whole number k leaves the biased exponent of 2^k in the sum's low bits."""
_SINGLE_BIASING = 2**_SINGLE_FRACTION_BITS + 127
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Generate the code that reads an argument's bits as the return type."""
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def bits_of(context: Any, value: Any) -> Any:
    """A double's 64 bits, as an integer. Among positive doubles, it rises with the value."""
    return types.int64(types.float64), _reinterpret


@intrinsic
def from_bits(context: Any, value: Any) -> Any:
    """The double that has these 64 bits."""
    return types.float64(types.int64), _reinterpret


@inline
def exp_parts(x: float) -> tuple[float, float, float]:
    """exp(x), exp(x) - 1 and exp(x) - 1 - x, each to full relative accuracy.

    x is capped at 700, and exp(x) is 0 under -700. With k = round(x / log 2) and r = x - k log 2, exp(x) = 2^k exp(r),
    and |r| is under 0.35.
    """
    capped = LARGEST_EXPONENT if x > LARGEST_EXPONENT else x
    bounded = -LARGEST_EXPONENT if capped < -LARGEST_EXPONENT else capped
    k = np.rint(bounded * _INVERSE_LOG2)
    r = (bounded - k * _LOG2_HIGH) - k * _LOG2_LOW

    # exp(r) - 1 - r is the sum of r^j / j! for j from 2 to 13, in pieces that can run side by side (Estrin's scheme).
    r2 = r * r
    r4 = r2 * r2
    low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
    middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
    high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600 + r * (1 / 6227020800))
    remainder = r2 * (low + r4 * (middle + r4 * high))

    two_to_the_k = from_bits(bits_of(k + _BIASING) << _FRACTION_BITS)
    value = 0.0 if x < -LARGEST_EXPONENT else two_to_the_k + two_to_the_k * (r + remainder)
    # Near zero the subtractions would cancel. There k = 0 and r = x, so the series gives the differences directly.
    less_one = r + remainder if k == 0 else value - 1.0
    less_linear = remainder if k == 0 else less_one - capped
    return value, less_one, less_linear


@inline
def exp(x: float) -> float:
    """exp(x), within the limits of `exp_parts`."""
    return exp_parts(x)[0]


@intrinsic
def _single_power(context: Any, value: Any) -> Any:
    """The single-precision float whose exponent field is the low byte of `value`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (argument,) = arguments
        word = context.get_value_type(types.int32)
        bits = builder.bitcast(argument, word)
        shifted = builder.shl(bits, word(_SINGLE_FRACTION_BITS))
        return builder.bitcast(shifted, argument.type)

    return types.float32(types.float32), generate


@inline
def _exp_single(x: Any) -> Any:
    """exp(x) = 2^k exp(r) as in `exp_parts`, in single precision and with Taylor's series only up to r^6.

    x is held within 40 of zero. Each constant is cast, or numba would compute in double precision.
    """
    single = np.float32
    least = single(-_LARGEST_SINGLE_EXPONENT)
    largest = single(_LARGEST_SINGLE_EXPONENT)
    if x < least:
        bounded = least
    elif x > largest:
        bounded = largest
    else:
        bounded = x
    k = np.rint(bounded * single(_INVERSE_LOG2))
    r = (bounded - k * single(_SINGLE_LOG2_HIGH)) + k * single(_SINGLE_LOG2_EXCESS)
    high = single(1 / 6) + r * (single(1 / 24) + r * (single(1 / 120) + r * single(1 / 720)))
    series = single(1) + r * (single(1) + r * (single(0.5) + r * high))
    return _single_power(k + single(_SINGLE_BIASING)) * series


def same_precision_exp(x: Any) -> Any:
    """In a kernel, exp in the precision of x. Single precision keeps x within 40 of zero."""
    return np.exp(x)


@overload(same_precision_exp, jit_options={"forceinline": True})
def _choose_exp(x):  # type: ignore[no-untyped-def]  # numba matches this signature to the lambdas'
    """numba calls this while compiling, with the type of x."""
    if x == types.float32:
        return lambda x: _exp_single(x)
    return lambda x: exp(x)


@inline
def log1p_parts(x: float) -> tuple[float, float]:
    """log(1 + x) and log(1 + x) - x, each to full relative accuracy, for x > -1.

    Write 1 + x = 2^k (1 + f), with 1 + f within a factor of root 2 of 1. With s = f / (2 + f),

        log(1 + f) = 2 artanh(s) = 2 s + 2 s^3 (1/3 + s^2/5 + ...),    and 2 s = f - s f.
    """
    bits = bits_of(1.0 + x)
    k = (bits - _BITS_OF_ROOT_HALF) >> _FRACTION_BITS
    # Where k = 0, f is x itself, whose last digits 1 + x has lost.
    f = x if k == 0 else from_bits(bits - (k << _FRACTION_BITS)) - 1.0
    s = f / (2.0 + f)

    s2 = s * s
    s4 = s2 * s2
    low = (1 / 3 + s2 * (1 / 5)) + s4 * (1 / 7 + s2 * (1 / 9))
    high = (1 / 11 + s2 * (1 / 13)) + s4 * ((1 / 15 + s2 * (1 / 17)) + s4 * (1 / 19 + s2 * (1 / 21)))
    remainder = s * (2.0 * s2 * (low + s4 * s4 * high) - f)  # log(1 + f) - f

    value = k * _LOG2 + (f + remainder)
    less_linear = remainder if k == 0 else value - x
    return value, less_linear


@inline
def cos_sin_turns(turns: float) -> tuple[float, float]:
    """cos and sin of 2 pi `turns`, to about 1e-15.

    Whole turns are dropped. Taylor's series are summed at a quarter of the angle, which is within pi / 4 of zero.
    """
    x = (turns - np.rint(turns)) * (np.pi / 2)
    x2 = x * x
    # sin x = x - x^3/3! + ... - x^15/15!, by Horner's rule.
    sine_tail = 1 / 362880 - x2 * (1 / 39916800 - x2 * (1 / 6227020800 - x2 * (1 / 1307674368000)))
    sine = x * (1 - x2 * (1 / 6 - x2 * (1 / 120 - x2 * (1 / 5040 - x2 * sine_tail))))
    # cos x = 1 - x^2/2! + ... + x^16/16!
    cosine_tail = 1 / 40320 - x2 * (1 / 3628800 - x2 * (1 / 479001600 - x2 * (1 / 87178291200 - x2 / 20922789888000)))
    cosine = 1 - x2 * (1 / 2 - x2 * (1 / 24 - x2 * (1 / 720 - x2 * cosine_tail)))

    # The angle is doubled twice: cos 2x = 1 - 2 sin^2 x, and sin 2x = 2 sin x cos x.
    cosine_of_half = 1 - 2 * sine * sine
    sine_of_half = 2 * sine * cosine
    return 1 - 2 * sine_of_half * sine_of_half, 2 * sine_of_half * cosine_of_half


@inline
def angle_in_turns(x: float, y: float) -> float:
    """atan2(y, x) / (2 pi), to a relative error of about 1e-12.

    The point is reflected into the first octant, where atan t = t - t^3/3 + t^5/5 - ..., and the angle reflected back.
    """
    is_steep = abs(y) > abs(x)
    tangent = min(abs(x), abs(y)) / max(abs(x), abs(y), 1e-300)
    # Halving the angle twice leaves a tangent under 0.2.
    tangent /= 1 + np.sqrt(1 + tangent * tangent)
    tangent /= 1 + np.sqrt(1 + tangent * tangent)

    t2 = tangent * tangent
    tail = 1 / 9 - t2 * (1 / 11 - t2 * (1 / 13 - t2 * (1 / 15)))
    series = 1 - t2 * (1 / 3 - t2 * (1 / 5 - t2 * (1 / 7 - t2 * tail)))
    # Four times the angle, over the 2 pi of a turn.
    angle = tangent * (2 / np.pi) * series

    # The reflections are undone: in the diagonal, in the y axis and in the x axis.
    angle = 0.25 - angle if is_steep else angle
    angle = 0.5 - angle if x < 0 else angle
    return -angle if y < 0 else angle
