"""One Fourier inversion for `block_exact`, at a given tilt t, period P and band of frequencies.

S is a sum of independent centred terms with the weights a, and K is its cumulant generating function. Its upper tail is
P(S >= s) = exp(K(t) - t s) E. With phi the characteristic function of X = S - s under the exponential tilt t > 0, the
trapezoid rule gives

    E = E_t[exp(-t X); X >= 0] = (1 / P) sum_k phi(w_k) / (t + i w_k),    over w_k = 2 pi k / P for all whole k.

The rule's error is aliasing: it also counts copies of the step exp(-t X) [X >= 0] that are shifted by multiples of P.
k is a *harmonic*. An array of phi is 2 x harmonics: the real parts, and the imaginary parts.

Within the band the small terms enter through their cumulant series, and only the large, *listed* ones are evaluated one
by one (`split`). A term's *argument* is |t + i w| |a| reach, and its series converges while that is under pi. `Terms`
defines the two kinds of term, counts and tables.

A change d in the m-th cumulant changes phi by about phi d (t + i w)^m / m!, so sums of the same kind give the errors
in E.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import exp
from pyspacrt.kernels.jit import kernel, vector_kernel
from pyspacrt.kernels.tails.block_saddlepoint import IN_FOURTH, IN_THIRD, SOURCE_WEIGHT
from pyspacrt.kernels.tails.cgf import ORDER, Terms, cgf_slopes, largest_magnitude
from pyspacrt.kernels.tails.characteristic import multiply_by_terms
from pyspacrt.kernels.tails.series import NINE_FACTORIAL, REMAINDER
from pyspacrt.kernels.tails.split import Split, Sum, split, stretch

MOST_FREQUENCIES = 1 << 17
_MOST_PRODUCTS = 3e7
"""An inversion is declined if it needs more frequencies than the first, or if their number times that of the listed
terms is over the second. That limits it to about a tenth of a second's work."""
_NEGLIGIBLE_PHI = 1e-3
"""A frequency is skipped where the bound on |phi| is under this share of the error that is allowed."""

_LARGEST_TERMS = 8
"""Terms within this factor of the largest |weight| are evaluated at every frequency, and the others interpolated."""
_NODE_SPACING = 0.15
"""That interpolation's nodes are at most this far apart in frequency, in units of 1 over the `width` of the
interpolated terms' sum, so that a cubic follows phi between them."""
_LEAST_STRIDE = 4
"""With fewer harmonics than this from one node to the next, nothing is interpolated."""
_SAME_WEIGHT = 1e-12
"""Weights that differ by less than this share of the largest may be merged as equal."""

_BIN_AT_BAND_END = 0.3
_BIN_AT_TILT = 0.03
"""Terms of one table are merged in bins of weights. These limit a bin's width x reach x |t + i w|: the first at the
band's end, and the second at w = 0."""
_TRUNCATION_SLACK = 3
"""A split is made finer if its series' error is over this multiple of the error that is allowed."""
_SHIFT_FROM = 4
"""A term of the weight a acts through its cumulants only up to this w a, and beyond that as a shift."""
_AGAINST_CANCELLING = 10
"""A sum over frequencies can cancel by chance. So its terms' total size, over this, is added to its own size."""


class Band(NamedTuple):
    """The frequencies from 0 up to where phi has died out, and what is known of those beyond."""

    envelope: np.ndarray
    """A bound on |phi| at the frequencies 0, 1 / sd, 2 / sd, ..., up to the band's end. Empty if there is no band."""
    sd: float
    """The standard deviation of the terms that gave that bound."""
    checked_to: float
    """The frequency up to which phi is known to stay small."""
    neglected: float
    """The most that phi adds to E between the band's end and there."""
    blur: float
    """The standard deviation of a normal term that is added to make phi die out, or 0 if the sum's own terms do."""


@kernel
def _harmonics(band: Band, period: float, allowed: float) -> np.ndarray:
    """The k >= 1 at whose frequencies 2 pi k / period phi may matter, as floats. There is at least one.

    A frequency matters if the envelope on either side of it is not negligible beside the `allowed` error. So the gaps
    between the peaks of a sum that is nearly on a lattice cost nothing.
    """
    step = 2 * np.pi * band.sd / period  # from one harmonic to the next, in places of the envelope
    harmonics = np.empty(int((band.envelope.size - 1) / step) + 1)
    count = 0
    for k in range(1, harmonics.size + 1):
        below = np.uint64(min(int(k * step), band.envelope.size - 2))
        bound = max(band.envelope[below], band.envelope[below + np.uint64(1)])
        # Every k is written, and only one that matters is kept, so that the loop has no branch.
        harmonics[np.uint64(count)] = k
        count += bound > _NEGLIGIBLE_PHI * allowed
    return harmonics[: max(count, 1)]


@kernel
def _characteristic(whole: Sum, parts: Split, s: float, t: float, harmonics: np.ndarray, period: float) -> np.ndarray:
    """phi of S - s under the tilt t, as 2 x harmonics.

    `parts` is a split of `whole`. All but the largest terms have a phi that varies slowly, once their tilted mean is
    taken out. So that is found at every `stride`-th harmonic, and interpolated.
    """
    listed = Sum(parts.listed, whole.cumulants, whole.reach)
    boundary = largest_magnitude(parts.listed.weights) / _LARGEST_TERMS
    lesser = _terms_between(listed, 0.0, boundary)
    mean, variance = cgf_slopes(lesser, parts.series, t)
    width = math.sqrt(variance) + largest_magnitude(lesser.weights) * whole.reach
    stride = np.floor(min(_NODE_SPACING * period / (2 * np.pi * width), harmonics[-1]))
    phi = np.zeros((2, harmonics.size))
    if not stride >= _LEAST_STRIDE:
        phi[0, :] = 1.0
        multiply_by_terms(phi, parts.listed, parts.series, t, s, harmonics, period)
        return phi

    # The lesser terms and the series, about their mean. The nodes are the harmonics of a shorter period.
    nodes = np.arange(harmonics[-1] // stride + 4)  # The last cubic needs four nodes too.
    at_nodes = np.zeros((2, nodes.size))
    at_nodes[0, :] = 1.0
    multiply_by_terms(at_nodes, lesser, parts.series, t, mean, nodes, period / stride)
    _interpolate(at_nodes, stride, harmonics, phi)

    # The largest terms at every harmonic, with the rest of the shift by s.
    largest = _terms_between(listed, boundary, np.inf)
    no_series = np.zeros(ORDER + 1)
    multiply_by_terms(phi, largest, no_series, t, s - mean, harmonics, period)
    return phi


@kernel
def _interpolate(at_nodes: np.ndarray, stride: float, harmonics: np.ndarray, phi: np.ndarray) -> None:
    """Fill phi at the harmonics, from its values at the harmonics 0, stride, 2 stride, ...

    This is Newton's form of the cubic through the four nearest nodes. With nodes this close, it is off by under 1e-4.
    """
    for k in range(harmonics.size):
        place = harmonics[k] / stride
        first = max(int(place) - 1, 0)
        x = place - first
        for part in range(2):
            a = at_nodes[part, first]
            b = at_nodes[part, first + 1]
            c = at_nodes[part, first + 2]
            d = at_nodes[part, first + 3]
            second_difference = c - 2 * b + a
            third_difference = d - 3 * (c - b) - a
            curved = second_difference + (x - 2) / 3 * third_difference
            phi[part, k] = a + x * (b - a + (x - 1) / 2 * curved)


@kernel
def _terms_between(whole: Sum, above: float, up_to: float) -> Terms:
    """The terms with above < |weight| <= up_to."""
    # In a copy, the others get the weight 0. A split at 0 then lists all but those.
    copied = stretch(whole, np.int64(0), whole.terms.weights.size, 1.0)
    weights = copied.terms.weights
    width = _SAME_WEIGHT * largest_magnitude(weights)
    for i in range(weights.size):
        if not above < abs(weights[i]) <= up_to:
            weights[i] = 0.0
    return split(copied, 0.0, width).listed


class _FrequencySums(NamedTuple):
    """Sums over the frequencies w of both signs, divided by the period. u is t + i w."""

    expectation: float
    """Of Re(phi / u), which is E."""
    density: float
    """Of Re phi, which is the tilted sum's density at s."""
    by_third: float
    by_fourth: float
    """Of Re(phi u^2) and Re(phi u^3), which say how E moves with the third and fourth cumulants. They can cancel by
    chance, so each is taken in size, with a tenth of its terms' sizes added."""
    by_ninth: float
    """Of |phi u^8|, which bounds how E moves with the ninth."""


@vector_kernel
def _frequency_sums(phi: np.ndarray, harmonics: np.ndarray, t: float, period: float, weight: float) -> _FrequencySums:
    """The sums that give E and its errors, from phi (2 x harmonics) at the positive frequencies.

    The errors in the third and fourth cumulants come from terms of this `weight`. Beyond w weight = _SHIFT_FROM their
    relative effect on phi grows only as w does, and not as w^3 and w^4. The powers of `fading` take off the difference.
    """
    # `second`, `third` and `eighth` are named for their powers of u, one less than the cumulants' orders.
    # All is doubled at the end, for the negative frequencies. So the frequency 0, where phi is 1, counts half.
    expectation = 0.5 / t
    density = 0.5
    second = second_size = t**2 / 2
    third = third_size = t**3 / 2
    eighth = t**8 / 2
    for k in range(harmonics.size):
        w = 2 * np.pi / period * harmonics[k]
        real, imaginary = phi[0, k], phi[1, k]
        squared_u = t * t + w * w  # |u|^2
        modulus = math.sqrt(real**2 + imaginary**2)
        expectation += (real * t + imaginary * w) / squared_u
        density += real

        fading = 1 / max(1.0, w * weight / _SHIFT_FROM)
        # The real parts of phi u^2 and phi u^3, with u = t + i w multiplied out.
        phi_u2 = real * (t * t - w * w) - imaginary * 2 * t * w
        phi_u3 = real * t * (t * t - 3 * w * w) - imaginary * w * (3 * t * t - w * w)
        second += fading**2 * phi_u2
        third += fading**3 * phi_u3
        # Their moduli, and that of phi u^8.
        second_size += fading**2 * modulus * squared_u
        third_size += fading**3 * modulus * squared_u * math.sqrt(squared_u)
        eighth += modulus * (squared_u * squared_u) ** 2
    by_third = abs(second) + second_size / _AGAINST_CANCELLING
    by_fourth = abs(third) + third_size / _AGAINST_CANCELLING
    scale = 2 / period
    return _FrequencySums(scale * expectation, scale * density, scale * by_third, scale * by_fourth, scale * eighth)


@kernel
def inverted(
    detailed: Sum, s: float, t: float, band: Band, period: float, allowed: float, cumulant_errors: np.ndarray
) -> tuple[float, float, float]:
    """E, its absolute error, and what atoms could add to it or take away. All are NaN if that is too much work.

    The error has four parts: the aliases, the frequencies past the band's end, the series' remainder, and the errors
    in the cumulants. The series first takes terms with arguments up to 4, and then fewer if its remainder is too large.

    The atoms of a discrete sum make its tail a staircase. Values less than 2 pi / band.checked_to apart cannot be
    resolved, so an unseen atom may hold the tilted density at s times that spacing. The third value is half of this.

    Parameters
    ----------
    detailed
        One sum. If its terms are tables, they are the long ones that have the right phi, and not just the right K(t).
    s, t
        The value at which the tail begins, and the tilt.
    period
        One that keeps each side's aliases under `allowed`.
    allowed
        The absolute error in E that each approximation may add.
    cumulant_errors
        Where the terms stand in for others, as merged ones do: the errors in the sum's third and fourth cumulants, and
        the weight of the terms that those come from. They are at the places IN_THIRD, IN_FOURTH and SOURCE_WEIGHT.
    """
    band_end = (band.envelope.size - 1) / band.sd
    if not (band_end > 0 and 0 < band_end * period < 2 * np.pi * MOST_FREQUENCIES):
        return np.nan, np.nan, np.nan
    harmonics = _harmonics(band, period, allowed)
    # A term of this weight has the argument |t + i w| |a| reach = 1 at the band's end.
    unit_weight = 1 / (math.hypot(t, band_end) * detailed.reach)
    bin_width = min(_BIN_AT_BAND_END * unit_weight, _BIN_AT_TILT / (t * detailed.reach))
    for largest_argument in (4.0, 2.0, 1.0):
        parts = split(detailed, largest_argument * unit_weight, bin_width)
        if parts.listed.weights.size * harmonics.size > _MOST_PRODUCTS:
            break
        phi = _characteristic(detailed, parts, s, t, harmonics, period)
        if band.blur:
            for k in range(harmonics.size):
                w = 2 * np.pi / period * harmonics[k]
                damping = exp(-0.5 * (w * band.blur) ** 2)
                phi[0, k] *= damping
                phi[1, k] *= damping

        sums = _frequency_sums(phi, harmonics, t, period, cumulant_errors[SOURCE_WEIGHT])
        # The series' REMAINDER times its largest weight bounds its terms' ninth cumulant.
        from_series = sums.by_ninth * parts.series[REMAINDER] * parts.cutoff / NINE_FACTORIAL
        if from_series <= _TRUNCATION_SLACK * allowed or largest_argument == 1:
            from_aliases = 2 * allowed
            from_third = cumulant_errors[IN_THIRD] * sums.by_third / 6
            from_fourth = cumulant_errors[IN_FOURTH] * sums.by_fourth / 24
            error = from_aliases + band.neglected + from_series + (from_third + from_fourth)
            atoms = abs(sums.density) * np.pi / band.checked_to
            return sums.expectation, error, atoms
    return np.nan, np.nan, np.nan
