"""Branch-free exp, log and sincos. The C library's versions stop loops from being vectorised."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from pyspacrt.kernels.jit import inline

LARGEST_EXPONENT = 700.0
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
"""log 2 in two parts. The first is short enough that its multiples are exact."""
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def bits_of(context: Any, value: Any) -> Any:
    return types.int64(types.float64), _reinterpret


@intrinsic
def from_bits(context: Any, value: Any) -> Any:
    return types.float64(types.int64), _reinterpret


@inline
def exp_parts(x: float) -> tuple[float, float, float]:
    """exp(x), exp(x) - 1 and exp(x) - 1 - x, each to full relative accuracy; x is capped at 700."""
    top = LARGEST_EXPONENT if x > LARGEST_EXPONENT else x
    bounded = -LARGEST_EXPONENT if top < -LARGEST_EXPONENT else top
    # exp(x) = 2^k exp(r), with |r| under 0.35. Taylor's series is summed in pieces that can run side by side.
    k = np.rint(bounded * 1.4426950408889634)
    r = (bounded - k * _LOG2_HIGH) - k * _LOG2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
    middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
    high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600 + r * (1 / 6227020800))
    curved = r2 * (low + r4 * (middle + r4 * high))
    # Adding 2^52 + 1023 leaves the biased exponent in the low bits.
    power = from_bits(bits_of(k + 4503599627371519.0) << 52)
    value = 0.0 if x < -LARGEST_EXPONENT else power + power * (r + curved)
    less_one = r + curved if k == 0 else value - 1.0
    return value, less_one, curved if k == 0 else less_one - top


@inline
def exp(x: float) -> float:
    return exp_parts(x)[0]


@intrinsic
def _single_power(context: Any, value: Any) -> Any:
    """The float whose exponent field is the low byte of `value`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = context.get_value_type(types.int32)
        return builder.bitcast(builder.shl(builder.bitcast(arguments[0], word), word(23)), arguments[0].type)

    return types.float32(types.float32), generate


@inline
def _exp_single(x: Any) -> Any:
    """As `exp`, with a shorter series. Each constant is cast, or numba would compute in double precision."""
    f = np.float32
    x = f(-40) if x < f(-40) else (f(40) if x > f(40) else x)
    k = np.rint(x * f(1.442695))
    r = (x - k * f(0.693359375)) + k * f(2.12194440e-4)
    high = f(1 / 6) + r * (f(1 / 24) + r * (f(1 / 120) + r * f(1 / 720)))
    series = f(1) + r * (f(1) + r * (f(0.5) + r * high))
    return _single_power(k + f(2**23 + 127)) * series


def same_precision_exp(x: Any) -> Any:
    """In a kernel, exp in the precision of x. Single precision keeps x within 40 of zero."""
    return np.exp(x)


@overload(same_precision_exp, jit_options={"forceinline": True})
def _choose_exp(x):  # type: ignore[no-untyped-def]  # numba matches this signature to the lambdas'
    return (lambda x: _exp_single(x)) if x == types.float32 else (lambda x: exp(x))


@inline
def log1p_parts(x: float) -> tuple[float, float]:
    """log(1 + x) and log(1 + x) - x, each to full relative accuracy, for x > -1."""
    # 1 + x = 2^k (1 + f), with 1 + f within a factor of root 2 of 1. Then log(1 + f) = 2 artanh(s).
    bits = bits_of(1.0 + x)
    k = (bits - _BITS_OF_ROOT_HALF) >> 52
    f = x if k == 0 else from_bits(bits - (k << 52)) - 1.0
    s = f / (2.0 + f)
    s2 = s * s
    s4 = s2 * s2
    low = (1 / 3 + s2 * (1 / 5)) + s4 * (1 / 7 + s2 * (1 / 9))
    high = (1 / 11 + s2 * (1 / 13)) + s4 * ((1 / 15 + s2 * (1 / 17)) + s4 * (1 / 19 + s2 * (1 / 21)))
    curved = s * (2.0 * s2 * (low + s4 * s4 * high) - f)
    value = k * 0.6931471805599453 + (f + curved)
    return value, curved if k == 0 else value - x


@inline
def cos_sin_turns(turns: float) -> tuple[float, float]:
    """cos and sin of 2 pi `turns`, to about 1e-15."""
    # Taylor's series at a quarter of the angle, which is then doubled twice.
    x = (turns - np.rint(turns)) * (np.pi / 2)
    x2 = x * x
    tail = 1 / 362880 - x2 * (1 / 39916800 - x2 * (1 / 6227020800 - x2 * (1 / 1307674368000)))
    sine = x * (1 - x2 * (1 / 6 - x2 * (1 / 120 - x2 * (1 / 5040 - x2 * tail))))
    tail = 1 / 40320 - x2 * (1 / 3628800 - x2 * (1 / 479001600 - x2 * (1 / 87178291200 - x2 / 20922789888000)))
    cosine = 1 - x2 * (1 / 2 - x2 * (1 / 24 - x2 * (1 / 720 - x2 * tail)))
    cosine, sine = 1 - 2 * sine * sine, 2 * sine * cosine
    return 1 - 2 * sine * sine, 2 * sine * cosine


@inline
def angle_in_turns(x: float, y: float) -> float:
    """atan2(y, x) / (2 pi), to a relative error of about 1e-12."""
    is_steep = abs(y) > abs(x)
    ratio = min(abs(x), abs(y)) / max(abs(x), abs(y), 1e-300)
    # Halving the angle twice leaves a tangent under 0.2.
    ratio /= 1 + np.sqrt(1 + ratio * ratio)
    ratio /= 1 + np.sqrt(1 + ratio * ratio)
    r2 = ratio * ratio
    tail = 1 / 9 - r2 * (1 / 11 - r2 * (1 / 13 - r2 * (1 / 15)))
    angle = ratio * (2 / np.pi) * (1 - r2 * (1 / 3 - r2 * (1 / 5 - r2 * (1 / 7 - r2 * tail))))
    angle = 0.25 - angle if is_steep else angle
    angle = 0.5 - angle if x < 0 else angle
    return -angle if y < 0 else angle
