"""The cumulant generating function (CGF) of a weighted sum, its first two derivatives, and its cumulants.

For S = sum_i a_i (W_i - E W_i) with independent W_i,

    K(t) = sum_i K_i(t a_i),    where K_i(u) = log E exp(u (W_i - E W_i)).

K'(t) and K''(t) are the mean and the variance of S under the exponential tilt t. A sum comes in two parts, either of
which may be empty: `Terms`, which are evaluated one by one, and a *series*, an array of the cumulants kappa_k of all
the other terms together, which adds sum_k kappa_k t^k / k! to K. See docs/tails.md.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import LARGEST_EXPONENT, bits_of, exp, exp_parts, from_bits, log1p_parts
from pyspacrt.kernels.jit import inline, kernel, leaf_kernel, strict_leaf_kernel, use_wide_vectors, vector_kernel

ORDER = 8
"""A series holds the cumulants 2 to ORDER, each at the index of its order."""
_ROUNDING_NOISE = 1e-13
"""A term whose scale is under this share of the largest term's is taken to be 0."""
_LARGEST_SQUARED_SCALE = 1e6
"""In that comparison the largest term's squared scale counts as at most this many times its variance, so that a term
that hardly ever moves sets no scale for the others."""


class Terms(NamedTuple):
    """The terms a_i (W_i - E W_i) of a sum, with the `weights` a_i. Their laws are all of one of two kinds.

    Counts (`table_of` is empty): `first` and `second` are 1 x terms, and hold the variance v and a shape g, where
    v = mean (1 - g). g is p for a binomial, 0 for a Poisson and -dispersion * mean for a negative binomial, and all
    three have K(u) = mean (log(1 + g (e^u - 1)) / g - u).

    Tables, which are distributions on finitely many values: `first` holds centred values and `second` their
    probabilities, both tables x values. Term i is the total of `copies[i]` draws from the row `table_of[i]`.
    """

    weights: np.ndarray
    first: np.ndarray
    second: np.ndarray
    table_of: np.ndarray
    copies: np.ndarray


@kernel
def count_terms(weights: np.ndarray, variances: np.ndarray, shapes: np.ndarray) -> Terms:
    """`Terms` of counts, from three contiguous vectors of one length. They are not copied."""
    size = weights.size
    no_tables = np.empty(0, np.int32)
    no_copies = np.empty(0)
    return Terms(weights, variances.reshape(1, size), shapes.reshape(1, size), no_tables, no_copies)


@leaf_kernel
def _count_slopes(a: np.ndarray, variance: np.ndarray, shape: np.ndarray, t: float) -> tuple[float, float]:
    """K'(t) and K''(t) of count terms, which are not finite outside K's domain.

    K' = sum a v (e^u - 1) / D and K'' = sum a^2 v e^u / D^2, where u = t a and D = 1 + g (e^u - 1).
    """
    use_wide_vectors()
    slope = curvature = 0.0
    for i in range(a.size):
        # Counting a binomial's failures instead keeps g <= 1/2, where nothing cancels.
        counts_failures = shape[i] > 0.5
        g = 1.0 - shape[i] if counts_failures else shape[i]
        weight = -a[i] if counts_failures else a[i]
        exp_u, expm1_u, _ = exp_parts(t * weight)
        denominator = 1.0 + g * expm1_u
        inverse = 1.0 / denominator if denominator > 0 else np.inf
        scaled = variance[i] * weight * inverse
        slope += scaled * expm1_u
        curvature += _product(scaled * weight, exp_u, inverse)
    return slope, curvature


@inline
def _product(small: float, large: float, inverse: float) -> float:
    """The product in an order that cannot overflow. Written inside a vectorised loop, it could be reordered."""
    return small * (large * inverse)


@leaf_kernel
def _count_value(a: np.ndarray, variance: np.ndarray, shape: np.ndarray, t: float) -> float:
    """K(t) of count terms, which is infinite outside its domain.

    With u = t a and x = g (e^u - 1), a term adds its mean times log(1 + x) / g - u. Those two parts cancel near
    u = 0, so for x <= 1 that is computed as (log(1 + x) - x) / g + (e^u - 1 - u), with each bracket from its series.
    """
    use_wide_vectors()
    total = 0.0
    for i in range(a.size):
        counts_failures = shape[i] > 0.5
        g = 1.0 - shape[i] if counts_failures else shape[i]
        u = -t * a[i] if counts_failures else t * a[i]
        _, expm1_u, exp_remainder = exp_parts(u)
        x = g * expm1_u
        logarithm, log_remainder = log1p_parts(x)
        # `exp_parts` caps u. Beyond the cap, log(1 + x) grows as u does.
        beyond_cap = u - LARGEST_EXPONENT if u > LARGEST_EXPONENT else 0.0
        first_part = (logarithm + beyond_cap if x > 1 else log_remainder) / g
        second_part = -u if x > 1 else exp_remainder
        value = exp_remainder if g == 0 else first_part + second_part  # g = 0 is the Poisson limit.
        total += variance[i] / (1.0 - g) * value if x > -1 else np.inf
    return total


@vector_kernel
def table_term(values: np.ndarray, probabilities: np.ndarray, u: float) -> tuple[float, float, float]:
    """K(u) = log sum_j p_j exp(u x_j), K'(u) and K''(u), for one table of centred values x_j.

    The derivatives are the mean and the variance of the table under the tilted probabilities, p_j exp(u x_j - K(u)).
    """
    shift = 0.0
    for j in range(values.size):
        shift = max(shift, u * values[j])
    mass = mean = squares = 0.0
    if shift < 1.0:
        # The p_j add up to 1 and the p_j x_j to 0. Leaving those parts out keeps the digits of a small K and K'.
        shift = 0.0
        for j in range(values.size):
            _, expm1, exp_remainder = exp_parts(u * values[j])
            mass += probabilities[j] * exp_remainder
            mean += probabilities[j] * values[j] * expm1
        value = np.log1p(mass)
        mass += 1.0
    else:
        # The largest exponent is taken out, so that nothing overflows.
        for j in range(values.size):
            tilted = probabilities[j] * exp(u * values[j] - shift)
            mass += tilted
            mean += tilted * values[j]
        value = shift + np.log(mass)
    mean /= mass
    for j in range(values.size):
        tilted = probabilities[j] * exp(u * values[j] - shift)
        squares += tilted * (values[j] - mean) ** 2
    return value, mean, squares / mass


@strict_leaf_kernel
def _table_sum(terms: Terms, t: float) -> tuple[float, float, float]:
    """K, K' and K'' at t, of terms whose laws are tables.

    Term i adds copies_i K_i(t a_i), and each derivative brings down one more factor a_i.
    """
    a, values, masses, table_of, copies = terms
    value = slope = curvature = 0.0
    for i in range(a.size):
        row = table_of[i]
        term_value, term_slope, term_curvature = table_term(values[row], masses[row], t * a[i])
        value += copies[i] * term_value
        slope += copies[i] * a[i] * term_slope
        curvature += copies[i] * a[i] * a[i] * term_curvature
    return value, slope, curvature


@strict_leaf_kernel
def cgf_slopes(terms: Terms, series: np.ndarray, t: float) -> tuple[float, float]:
    """K'(t) and K''(t) of the terms plus a cumulant series. Not finite outside K's domain.

    The series adds sum_k kappa_k t^(k-1) / (k - 1)! to the first, and sum_k kappa_k t^(k-2) / (k - 2)! to the second.
    """
    a, first, second, table_of, _ = terms
    if table_of.size:
        _, slope, curvature = _table_sum(terms, t)
    else:
        slope, curvature = _count_slopes(a, first[0], second[0], t)
    power = 1.0  # t^(k - 2) / (k - 2)!
    for k in range(2, ORDER + 1):
        growth = t * (1 / (k - 1))
        if series[k] != 0:
            curvature += series[k] * power
            slope += series[k] * power * growth
        power *= growth
    return slope, curvature


@strict_leaf_kernel
def cgf_value(terms: Terms, series: np.ndarray, t: float) -> float:
    """K(t) of the terms, plus sum_k series[k] t^k / k!."""
    a, first, second, table_of, _ = terms
    if table_of.size:
        value, _, _ = _table_sum(terms, t)
    else:
        value = _count_value(a, first[0], second[0], t)
    power = t
    for k in range(2, ORDER + 1):
        power *= t / k
        if series[k] != 0:
            value += series[k] * power
    return value


@kernel
def cgf_curve(terms: Terms, series: np.ndarray, arguments: np.ndarray) -> np.ndarray:
    """K, K' and K'' at each argument, as 3 x arguments."""
    curve = np.empty((3, arguments.size))
    for j, t in enumerate(arguments):
        curve[0, j] = cgf_value(terms, series, t)
        curve[1, j], curve[2, j] = cgf_slopes(terms, series, t)
    return curve


@inline
def count_cumulants(v: float, g: float) -> tuple[float, float, float, float, float, float]:
    """Cumulants 3 to 8 of a count with the variance v and the shape g.

    They are a binomial's, which follow from kappa_(k+1) = g (1 - g) d kappa_k / d g at a fixed number of trials.
    """
    w = g * (1 - g)
    third = v * (1 - 2 * g)
    fourth = v * (1 - 6 * w)
    fifth = third * (1 - 12 * w)
    sixth = v * (1 - w * (30 - 120 * w))
    seventh = third * (1 - w * (60 - 360 * w))
    eighth = v * (1 - w * (126 - w * (1680 - 5040 * w)))
    return third, fourth, fifth, sixth, seventh, eighth


@kernel
def table_cumulants(values: np.ndarray, probabilities: np.ndarray, out: np.ndarray) -> None:
    """Fill out[k], from k = 2 on, with the k-th cumulant of one table of centred values.

    From the central moments mu, kappa_k = mu_k - sum over m = 2..k-2 of C(k - 1, m - 1) kappa_m mu_(k-m).
    """
    moments = np.zeros(out.size)
    for j in range(values.size):
        power = probabilities[j]
        for k in range(out.size):
            moments[k] += power
            power *= values[j]
    for k in range(2, out.size):
        out[k] = moments[k]
        binomial = k - 1.0
        for m in range(2, k - 1):
            out[k] -= binomial * out[m] * moments[k - m]
            binomial *= (k - m) / m


@kernel
def cumulants_by_row(values: np.ndarray, probabilities: np.ndarray, count: int) -> np.ndarray:
    """Cumulants x tables, up to the order `count` - 1, from arrays of tables x values."""
    out = np.zeros((values.shape[0], count))
    for i in range(values.shape[0]):
        table_cumulants(values[i], probabilities[i], out[i])
    return out.T


@kernel
def add_cumulants(terms: Terms, series: np.ndarray, sign: float) -> None:
    """Add the terms' cumulants, sum_i a_i^k kappa_k(W_i), to a series; or with the sign -1 take them out."""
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

    a, v and g are the weights, variances and shapes of count terms. Returns the sum of a_i^8 times a bound on the
    ninth cumulant, for a series that converges within pi / reach.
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
        ninth_bound = 3 * reach * max(abs(k8), 2 * reach * abs(k7), v[i])
        remainder += ninth_bound * x4 * x4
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
    """The scales and the support of a sum, from each W_i's mean, variance, Bernstein scale, least and greatest value.

    With the terms' variances v_i = a_i^2 variance_i and their scales b_i = |a_i| bernstein_i, it returns

    - the sum's variance, sum v_i;
    - sum b_i v_i and max b_i, which the error bound of Niu et al.'s Theorem 1 needs;
    - the least and the greatest possible sum;
    - sum |a_i mean_i|, which sets the size of the rounding errors in centring.

    The weights `a` are set to zero in place where a term is constant, or only rounding noise beside the largest.
    """
    # Maxima are taken on the bits, as in `largest_magnitude`.
    top = likely_top = 0
    for i in range(a.size):
        scale = abs(a[i]) * bernstein[i] if variance[i] > 0 else 0.0
        top = max(top, bits_of(scale))
        squared_scale = min(bernstein[i] * bernstein[i], _LARGEST_SQUARED_SCALE * variance[i])
        likely_top = max(likely_top, bits_of(a[i] * a[i] * squared_scale))
    largest_scale = from_bits(top)
    noise = _ROUNDING_NOISE * np.sqrt(from_bits(likely_top))

    total_variance = scaled_variance = lowest = highest = size = 0.0
    for i in range(a.size):
        weight = a[i] if abs(a[i]) * bernstein[i] > noise and variance[i] > 0 else 0.0
        a[i] = weight
        total_variance += weight * weight * variance[i]
        scaled_variance += abs(weight) * weight * weight * variance[i] * bernstein[i]
        size += abs(weight * mean[i])
        at_low = weight * _difference(low[i], mean[i])
        at_high = weight * _difference(high[i], mean[i])
        # A weight of 0 must add nothing, even where an end of the support is infinite.
        if weight > 0:
            least, greatest = at_low, at_high
        elif weight < 0:
            least, greatest = at_high, at_low
        else:
            least = greatest = 0.0
        lowest += least
        highest += greatest
    return total_variance, scaled_variance, largest_scale, lowest, highest, size


@inline
def _difference(left: float, right: float) -> float:
    """A subtraction that a vectorised loop cannot reorder with the arithmetic around it."""
    return left - right
