"""The centred cumulant generating function K(t) = sum_i log E exp(t a_i (W_i - E W_i)), term by term."""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import LARGEST_EXPONENT, bits_of, exp, exp_parts, from_bits, log1p_parts
from pyspacrt.kernels.jit import inline, kernel, leaf_kernel, strict_leaf_kernel, use_wide_vectors, vector_kernel

ORDER = 8
"""Series hold the cumulants 2 to ORDER, each at its own index."""


class Terms(NamedTuple):
    """The terms a_i (W_i - E W_i) of a sum. Their laws are all of one of two kinds.

    Counts (`table_of` is empty): `first` and `second` are 1 x terms, and hold the variance v and a shape g, where
    v = mean (1 - g). g is p for a binomial, 0 for a Poisson and -dispersion * mean for a negative binomial, and all
    three have K(u) = mean (log(1 + g (e^u - 1)) / g - u).

    Tables: `first` holds centred values and `second` their probabilities, both tables x values. Term i is the total
    of `copies[i]` draws from the row `table_of[i]`.
    """

    weights: np.ndarray
    first: np.ndarray
    second: np.ndarray
    table_of: np.ndarray
    copies: np.ndarray


@kernel
def count_terms(weights: np.ndarray, variances: np.ndarray, shapes: np.ndarray) -> Terms:
    """From three contiguous vectors of one length."""
    size = weights.size
    return Terms(weights, variances.reshape(1, size), shapes.reshape(1, size), np.empty(0, np.int32), np.empty(0))


@leaf_kernel
def _count_slopes(a: np.ndarray, variance: np.ndarray, shape: np.ndarray, t: float) -> tuple[float, float]:
    """K' = sum a v (e^u - 1) / D and K'' = sum a^2 v e^u / D^2, where u = t a and D = 1 + g (e^u - 1)."""
    use_wide_vectors()
    slope = curvature = 0.0
    for i in range(a.size):
        # Counting failures instead keeps g <= 1/2, where nothing cancels.
        mirrored = shape[i] > 0.5
        g = 1.0 - shape[i] if mirrored else shape[i]
        weight = -a[i] if mirrored else a[i]
        grown, growth, _ = exp_parts(t * weight)
        denominator = 1.0 + g * growth
        inverse = 1.0 / denominator if denominator > 0 else np.inf
        scaled = variance[i] * weight * inverse
        slope += scaled * growth
        curvature += _product(scaled * weight, grown, inverse)
    return slope, curvature


@inline
def _product(small: float, large: float, inverse: float) -> float:
    """In this order, so that it cannot overflow."""
    return small * (large * inverse)


@leaf_kernel
def _count_value(a: np.ndarray, variance: np.ndarray, shape: np.ndarray, t: float) -> float:
    """K(t) of count terms, as `Terms` has it. The parts that would cancel near u = 0 are taken from series."""
    use_wide_vectors()
    total = 0.0
    for i in range(a.size):
        mirrored = shape[i] > 0.5
        g = 1.0 - shape[i] if mirrored else shape[i]
        u = -t * a[i] if mirrored else t * a[i]
        _, growth, curved = exp_parts(u)
        x = g * growth
        logarithm, bent = log1p_parts(x)
        excess = u - LARGEST_EXPONENT if u > LARGEST_EXPONENT else 0.0
        ratio = (logarithm + excess if x > 1 else bent) / g
        value = curved if g == 0 else ratio + (-u if x > 1 else curved)
        total += variance[i] / (1.0 - g) * value if x > -1 else np.inf
    return total


@vector_kernel
def table_term(values: np.ndarray, probabilities: np.ndarray, u: float) -> tuple[float, float, float]:
    """K, K' and K'' at u for one table of centred values."""
    shift = 0.0
    for j in range(values.size):
        shift = max(shift, u * values[j])
    mass = mean = spread = 0.0
    if shift < 1.0:
        shift = 0.0
        for j in range(values.size):
            _, growth, curved = exp_parts(u * values[j])
            mass += probabilities[j] * curved
            mean += probabilities[j] * values[j] * growth
        value = np.log1p(mass)
        mass += 1.0
    else:
        for j in range(values.size):
            tilted = probabilities[j] * exp(u * values[j] - shift)
            mass += tilted
            mean += tilted * values[j]
        value = shift + np.log(mass)
    mean /= mass
    for j in range(values.size):
        tilted = probabilities[j] * exp(u * values[j] - shift)
        spread += tilted * (values[j] - mean) ** 2
    return value, mean, spread / mass


@strict_leaf_kernel
def _table_sum(terms: Terms, t: float) -> tuple[float, float, float]:
    """K, K' and K'' at t, of terms whose laws are tables."""
    a, values, masses, table_of, copies = terms
    value = slope = curvature = 0.0
    for i in range(a.size):
        row = table_of[i]
        k0, k1, k2 = table_term(values[row], masses[row], t * a[i])
        value += copies[i] * k0
        slope += copies[i] * a[i] * k1
        curvature += copies[i] * a[i] * a[i] * k2
    return value, slope, curvature


@strict_leaf_kernel
def cgf_slopes(terms: Terms, series: np.ndarray, t: float) -> tuple[float, float]:
    """K'(t) and K''(t) of the terms plus a cumulant series. Not finite outside K's domain."""
    a, first, second, table_of, _ = terms
    if table_of.size:
        _, slope, curvature = _table_sum(terms, t)
    else:
        slope, curvature = _count_slopes(a, first[0], second[0], t)
    power = 1.0
    for k in range(2, ORDER + 1):
        if series[k] != 0:
            curvature += series[k] * power
            slope += series[k] * power * (t * (1 / (k - 1)))
        power *= t * (1 / (k - 1))
    return slope, curvature


@strict_leaf_kernel
def cgf_value(terms: Terms, series: np.ndarray, t: float) -> float:
    """K(t) of the terms, plus sum_k series[k] t^k / k!."""
    a, first, second, table_of, _ = terms
    value = _table_sum(terms, t)[0] if table_of.size else _count_value(a, first[0], second[0], t)
    power = t
    for k in range(2, ORDER + 1):
        power *= t / k
        if series[k] != 0:
            value += series[k] * power
    return value


@kernel
def cgf_curve(terms: Terms, series: np.ndarray, arguments: np.ndarray) -> np.ndarray:
    """K, K' and K'' in three rows, at each argument."""
    curve = np.empty((3, arguments.size))
    for j, t in enumerate(arguments):
        curve[0, j] = cgf_value(terms, series, t)
        curve[1, j], curve[2, j] = cgf_slopes(terms, series, t)
    return curve


@inline
def count_cumulants(v: float, g: float) -> tuple[float, float, float, float, float, float]:
    """Cumulants 3 to 8 of a count law."""
    w = g * (1 - g)
    odd = v * (1 - 2 * g)
    return (
        odd,
        v * (1 - 6 * w),
        odd * (1 - 12 * w),
        v * (1 - w * (30 - 120 * w)),
        odd * (1 - w * (60 - 360 * w)),
        v * (1 - w * (126 - w * (1680 - 5040 * w))),
    )


@kernel
def table_cumulants(values: np.ndarray, probabilities: np.ndarray, out: np.ndarray) -> None:
    """Fill out[k] with the k-th cumulant of one table of centred values."""
    moments = np.zeros(out.size)
    for j in range(values.size):
        power = probabilities[j]
        for k in range(out.size):
            moments[k] += power
            power *= values[j]
    for k in range(2, out.size):
        out[k] = moments[k]
        ways = k - 1.0
        for m in range(2, k - 1):
            out[k] -= ways * out[m] * moments[k - m]
            ways *= (k - m) / m


@kernel
def cumulants_by_row(values: np.ndarray, probabilities: np.ndarray, count: int) -> np.ndarray:
    """Cumulants x tables, up to the order `count` - 1, from tables x values."""
    out = np.zeros((values.shape[0], count))
    for i in range(values.shape[0]):
        table_cumulants(values[i], probabilities[i], out[i])
    return out.T


@kernel
def add_cumulants(terms: Terms, series: np.ndarray, sign: float) -> None:
    """Add the terms' cumulants to a series, or with sign -1 take them out."""
    a, first, second, table_of, copies = terms
    if table_of.size == 0:
        add_count_cumulants(a, first[0], second[0], np.inf, 1.0, series, sign)
        return
    cumulants = cumulants_by_row(first, second, ORDER + 1)
    for i in range(a.size):
        power = sign * copies[i] * a[i]
        for k in range(2, ORDER + 1):
            power *= a[i]
            series[k] += power * cumulants[k, table_of[i]]


@vector_kernel
def add_count_cumulants(
    a: np.ndarray, v: np.ndarray, g: np.ndarray, cutoff: float, reach: float, series: np.ndarray, sign: float
) -> float:
    """series[k] += sign * sum_i a_i^k kappa_k(v_i, g_i), for k from 2 to 8 and |a_i| <= cutoff.

    Returns the sum of a_i^8 times a bound on the ninth cumulant, for a series that converges within pi / reach.
    """
    use_wide_vectors()
    remainder = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
    for i in range(a.size):
        x = a[i] if abs(a[i]) <= cutoff else 0.0
        x2 = x * x
        x4 = x2 * x2
        k3, k4, k5, k6, k7, k8 = count_cumulants(v[i], g[i])
        s2 += v[i] * x2
        s3 += k3 * x2 * x
        s4 += k4 * x4
        s5 += k5 * x4 * x
        s6 += k6 * x4 * x2
        s7 += k7 * x4 * x2 * x
        s8 += k8 * x4 * x4
        # Cumulant k + 1 is at most about k reach / pi times the larger of the two before it.
        remainder += 3 * reach * max(abs(k8), 2 * reach * abs(k7), v[i]) * x4 * x4
    for k, total in enumerate((s2, s3, s4, s5, s6, s7, s8)):
        series[k + 2] += sign * total
    return remainder


@leaf_kernel
def largest_magnitude(values: np.ndarray) -> float:
    """max |values|, or 0 if there are none."""
    # Integer comparison orders magnitudes too, and vectorises.
    top = 0
    for i in range(values.size):
        top = max(top, bits_of(abs(values[i])))
    return from_bits(top)


@vector_kernel
def describe_sum(
    a: np.ndarray, mean: np.ndarray, variance: np.ndarray, bernstein: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[float, float, float, float, float, float]:
    """V, the sum of b_i v_i, max b_i, the ends of the support, and the size of the uncentred terms.

    Weights that are only rounding noise beside the largest are set to zero in place.
    """
    top = likely_top = 0
    for i in range(a.size):
        top = max(top, bits_of(abs(a[i]) * bernstein[i] if variance[i] > 0 else 0.0))
        # A term that hardly ever moves sets no scale for the others.
        squared_scale = min(bernstein[i] * bernstein[i], 1e6 * variance[i])
        likely_top = max(likely_top, bits_of(a[i] * a[i] * squared_scale))
    largest = from_bits(top)
    noise = 1e-13 * np.sqrt(from_bits(likely_top))
    total = weighted = lowest = highest = size = 0.0
    for i in range(a.size):
        x = a[i] if abs(a[i]) * bernstein[i] > noise and variance[i] > 0 else 0.0
        a[i] = x
        total += x * x * variance[i]
        weighted += abs(x) * x * x * variance[i] * bernstein[i]
        size += abs(x * mean[i])
        down = x * _difference(low[i], mean[i])
        up = x * _difference(high[i], mean[i])
        lowest += down if x > 0 else (up if x < 0 else 0.0)
        highest += up if x > 0 else (down if x < 0 else 0.0)
    return total, weighted, largest, lowest, highest, size


@inline
def _difference(left: float, right: float) -> float:
    return left - right
