"""The exact tails of a block of sums, each from a short band of its characteristic function.

P(S >= s) = exp(K(t) - t s) E, where E = (1 / P) sum_k phi(w_k) / (t + i w_k) over the frequencies w_k = 2 pi k / P,
and phi is that of S - s under the tilt t. The many small terms blur the sum, so phi dies out early. Within that band
they enter through their cumulants, and only the large terms are visited. docs/tails.md says what the bounds rest on.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import exp
from pyspacrt.kernels.jit import kernel, vector_kernel
from pyspacrt.kernels.tails.block_saddlepoint import jumps, spread_and_skew
from pyspacrt.kernels.tails.cgf import ORDER, Terms, cgf_slopes, largest_magnitude
from pyspacrt.kernels.tails.characteristic import fourier_transform, multiply_by_terms
from pyspacrt.kernels.tails.few_events import few_events_tail
from pyspacrt.kernels.tails.few_values import few_values_tail
from pyspacrt.kernels.tails.saddlepoint import find_root
from pyspacrt.kernels.tails.series import REMAINDER
from pyspacrt.kernels.tails.split import Fineness, Split, Sum, log_chernoff, split, split_at_root, split_for, stretch

EXACT = np.dtype(
    [
        ("log_tail", float),  # NaN if there is no short band; minus infinity if it is surely under the floor
        ("log_bound", float),  # Chernoff's
        ("error", float),  # relative: from the sum over frequencies, and from the doubts about the cumulants
        ("atoms", float),  # relative: what steps too fine for the band could add or take away
        ("argument", float),  # the largest |t a| at which a term's law was needed
    ]
)
_ERROR = 2e-4
"""The relative error that each of four approximations may add: two aliases, the band's end, and the series."""
_MOST_FREQUENCIES, _MOST_PRODUCTS = 1 << 17, 3e7
"""About a tenth of a second's work, which the plain engine can match."""
_BLURRED_QUIET, _BLURS_A_BAND = 160.0, 3.5
"""With the first, atoms could hold 2% of a smooth tail. The second is the band's end, where the blur leaves 0.2%."""
_LEAST_EVENTS = 6.0
"""Expected. With fewer, the chance of none keeps phi from dying out, so no short band is sought first."""
_NINE_FACTORIAL = math.factorial(9)
_LARGEST_ARGUMENT = 1e7
"""Of |t a|. On the edge of the support the tilt grows without end, and K(t) - t s is lost to rounding."""


class _Tilt(NamedTuple):
    t: float
    spread: float
    """Of the tilted sum."""
    log_scale: float
    """K(t) - t s."""


class _Band(NamedTuple):
    envelope: np.ndarray
    """A bound on |phi| at the frequencies 0, 1, 2, ... over `spread`, up to the band's end. Empty if there is none."""
    spread: float
    quiet: float
    """From the band's end up to this frequency, phi adds at most `unseen` to E."""
    unseen: float
    blur: float
    """The spread of a normal term that ends the band, where the sum's own terms do not."""


@kernel
def _holding_at(whole: Sum, parts: Split, t: float) -> Split:
    """`parts`, or a finer split if that one does not reach the tilt t."""
    return parts if t * parts.cutoff * whole.reach <= 1 else split_for(whole, t, Fineness(0.5, 0.02))


@kernel
def _chosen_tilt(whole: Sum, parts: Split, s: float, root: float, spread: float) -> tuple[Split, _Tilt]:
    """The saddlepoint; near the centre or an edge a larger tilt, so that the step decays within a short period."""
    log_scale = log_chernoff(parts, root, s)
    if root * spread > 1.5:
        return parts, _Tilt(root, spread, log_scale)
    # The tilt grows for as long as Chernoff's bound stays within a factor of 3.3 of its least.
    allowed = log_scale + 1.2
    step = 1.4 / (spread + max(-s, 0.0))
    parts = _holding_at(whole, parts, root + step)
    while not log_chernoff(parts, root + step, s) <= allowed and step * spread > 1e-12:
        step /= 2
    for _ in range(30):
        parts = _holding_at(whole, parts, root + 2 * step)
        if not log_chernoff(parts, root + 2 * step, s) <= allowed:
            break
        step *= 2
    t = root + step
    _, curvature = cgf_slopes(parts.listed, parts.series, t)
    return parts, _Tilt(t, math.sqrt(curvature), log_chernoff(parts, t, s))


@kernel
def _period(whole: Sum, parts: Split, s: float, tilt: _Tilt, allowed: float) -> float:
    """The shortest at which the step's periodic copies add no more than `allowed` on each side, by Chernoff."""
    below = above = np.inf
    for share in (1.0, 0.5, 0.25):
        gap = share * min(tilt.t, 8 / tilt.spread)
        excess = log_chernoff(parts, tilt.t - gap, s) - tilt.log_scale
        below = min(below, (excess - math.log(allowed)) / gap)
    gap = min(4 / tilt.spread, 2 * tilt.t)
    parts = _holding_at(whole, parts, tilt.t + gap)
    for _ in range(40):
        excess = log_chernoff(parts, tilt.t + gap, s) - tilt.log_scale
        if not math.isnan(excess):
            above = min(above, (excess - math.log(allowed)) / gap)
        if excess < 6:
            break
        gap /= 2
    return max(below, above)


@vector_kernel
def _smoothing_terms(sizes: np.ndarray, rates: np.ndarray, cutoff: float) -> tuple[float, float]:
    """The largest cutoff, up to the one given, under which the jumps have a spread of twice itself; and that spread."""
    while True:
        variance = 0.0
        for i in range(sizes.size):
            variance += rates[i] * sizes[i] ** 2 if abs(sizes[i]) <= cutoff else 0.0
        if not 0 < variance < 4 * cutoff**2:
            return cutoff, math.sqrt(variance)
        cutoff = min(cutoff, math.sqrt(variance)) / 2


@vector_kernel
def envelope(sizes: np.ndarray, rates: np.ndarray, cutoff: float, spread: float, size: int) -> np.ndarray:
    """exp(-sum d (1 - cos w x)) over the jumps up to `cutoff`, at w = 0, 1, ..., size / 4 over `spread`."""
    grid = np.zeros(size)
    scale = size / (2 * np.pi * spread)
    for i in range(sizes.size):
        if abs(sizes[i]) <= cutoff:
            cell = np.int64(np.rint(sizes[i] * scale))
            grid[np.uint64(cell & (size - 1))] += rates[i]
    spectrum = fourier_transform(grid)
    bounds = np.empty(size // 4)
    for k in range(bounds.size):
        bounds[k] = exp(spectrum[k].real - spectrum[0].real)
    return bounds


@kernel
def _band_end(bounds: np.ndarray, depth: float, allowed: float) -> tuple[int, float]:
    """The frequency past which the `bounds` add less than `allowed` to E, and what they add. `depth` is t spread."""
    last = bounds.size - 1
    unseen = 0.0
    while last > 1:
        share = bounds[last] * (2 / np.pi) / math.sqrt(depth**2 + last**2)
        if unseen + share >= allowed:
            break
        unseen += share
        last -= 1
    return last, unseen


@kernel
def _band(whole: Sum, t: float, allowed: float, least_quiet: float) -> _Band:
    """A long band means narrow peaks, which the smaller terms alone, or else a finer grid, resolve better."""
    sizes, rates = jumps(whole, t)
    is_bound = whole.terms.table_of.size == 0
    for least_size in (1 << 10, 1 << 13):
        cutoff = largest_magnitude(sizes)
        for _ in range(3):
            cutoff, spread = _smoothing_terms(sizes, rates, cutoff)
            if not spread > 0:
                break
            # A steep tilt makes the step decay quickly, and so gives weight to higher frequencies.
            doublings = min(int(math.log2(1.4 + 1.4 * t * spread)), 4)
            size = least_size << doublings
            while size < min(4 * least_quiet * spread, _MOST_FREQUENCIES):
                size *= 2
            bounds = envelope(sizes, rates, cutoff, spread, size)
            last, unseen = _band_end(bounds, t * spread, allowed)
            if last < bounds.size // 4:
                within = bounds[: last + 2] if is_bound else np.ones(last + 2)
                return _Band(within, spread, bounds.size / spread, unseen, 0.0)
            cutoff /= 8
    return _Band(np.ones(0), 1.0, 1.0, 0.0, 0.0)


@kernel
def _blurred_band(whole: Sum, tilt: _Tilt, allowed: float, least_quiet: float) -> _Band:
    """For a sum with too few small terms. An atom under the blur could move the tail by density x blur x sqrt(pi / 2),
    which is what `quiet` stands for."""
    quiet = max(_BLURRED_QUIET * (1 / tilt.spread + tilt.t), 1.2 * least_quiet)
    blur = math.sqrt(2 * np.pi) / quiet
    length = int(_BLURS_A_BAND * tilt.spread / blur) + 2
    if 4 * length > _MOST_FREQUENCIES:
        return _Band(np.ones(length), tilt.spread, quiet, 0.0, blur)
    # Terms of many sizes often end the band well before the blur does.
    sizes, rates = jumps(whole, tilt.t)
    bounds = envelope(sizes, rates, np.inf, tilt.spread, 4 << math.ceil(math.log2(length)))[:length]
    for k in range(length):
        bounds[k] *= exp(-0.5 * (k * blur / tilt.spread) ** 2)
    last, unseen = _band_end(bounds, tilt.t * tilt.spread, allowed)
    return _Band(bounds[: last + 2], tilt.spread, quiet, unseen, blur)


@kernel
def _harmonics(band: _Band, period: float, allowed: float) -> np.ndarray:
    """Those from 1 on at which phi may matter."""
    step = 2 * np.pi * band.spread / period
    harmonics = np.empty(int((band.envelope.size - 1) / step) + 1)
    count = 0
    for k in range(1, harmonics.size + 1):
        below = np.uint64(min(int(k * step), band.envelope.size - 2))
        harmonics[np.uint64(count)] = k
        bound = max(band.envelope[below], band.envelope[below + np.uint64(1)])
        count += bound > 1e-3 * allowed
    return harmonics[: max(count, 1)]


@kernel
def _characteristic(whole: Sum, parts: Split, s: float, t: float, harmonics: np.ndarray, period: float) -> np.ndarray:
    """All but the largest terms have a phi that varies slowly, so that is found at few frequencies and interpolated."""
    listed = Sum(parts.listed, whole.cumulants, whole.reach)
    boundary = largest_magnitude(parts.listed.weights) / 8
    lesser = _chosen_terms(listed, 0.0, boundary)
    mean, variance = cgf_slopes(lesser, parts.series, t)
    width = math.sqrt(variance) + largest_magnitude(lesser.weights) * whole.reach
    stride = np.floor(min(0.15 * period / (2 * np.pi * width), harmonics[-1]))
    phi = np.zeros((2, harmonics.size))
    if not stride >= 4:
        phi[0, :] = 1.0
        multiply_by_terms(phi, parts.listed, parts.series, t, s, harmonics, period)
        return phi
    nodes = np.arange(harmonics[-1] // stride + 4)
    at_nodes = np.zeros((2, nodes.size))
    at_nodes[0, :] = 1.0
    multiply_by_terms(at_nodes, lesser, parts.series, t, mean, nodes, period / stride)
    _interpolate(at_nodes, stride, harmonics, phi)
    largest = _chosen_terms(listed, boundary, np.inf)
    multiply_by_terms(phi, largest, np.zeros(ORDER + 1), t, s - mean, harmonics, period)
    return phi


@kernel
def _interpolate(at_nodes: np.ndarray, stride: float, harmonics: np.ndarray, phi: np.ndarray) -> None:
    """Fill phi by Newton's form of the cubic through four nodes. With nodes this close, it is off by under 1e-4."""
    for k in range(harmonics.size):
        first = max(int(harmonics[k] / stride) - 1, 0)
        x = harmonics[k] / stride - first
        for part in range(2):
            a, b = at_nodes[part, first], at_nodes[part, first + 1]
            c, d = at_nodes[part, first + 2], at_nodes[part, first + 3]
            second_difference = c - 2 * b + a
            third_difference = d - 3 * (c - b) - a
            curved = second_difference + (x - 2) / 3 * third_difference
            phi[part, k] = a + x * (b - a + (x - 1) / 2 * curved)


@kernel
def _chosen_terms(whole: Sum, above: float, up_to: float) -> Terms:
    """Those whose |weights| are in this range."""
    kept = stretch(whole, np.int64(0), whole.terms.weights.size, 1.0).terms
    width = 1e-12 * largest_magnitude(kept.weights)
    for i in range(kept.weights.size):
        kept.weights[i] *= above < abs(kept.weights[i]) <= up_to
    return split(Sum(kept, whole.cumulants, whole.reach), 0.0, width).listed


class _FrequencySums(NamedTuple):
    """Each is over both signs of w, and divided by the period. u is t + i w."""

    step: float
    """Re phi / u, which is E."""
    density: float
    """Re phi."""
    by_third: float
    by_fourth: float
    """Re phi u^2 and Re phi u^3, which say how E moves with those cumulants. They can cancel by chance, so each is
    taken in size, with a tenth of its terms' sizes added."""
    by_ninth: float
    """|phi u^8|."""


@vector_kernel
def _frequency_sums(phi: np.ndarray, harmonics: np.ndarray, t: float, period: float, weight: float) -> _FrequencySums:
    """A term of this `weight` has its cumulants' effect only up to the argument 4, and then that of a shift."""
    # The frequency 0, where phi is 1, counts half.
    step = 0.5 / t
    density = 0.5
    second = second_size = t**2 / 2
    third = third_size = t**3 / 2
    eighth = t**8 / 2
    for k in range(harmonics.size):
        w = 2 * np.pi / period * harmonics[k]
        real, imaginary = phi[0, k], phi[1, k]
        squared = t * t + w * w
        modulus = math.sqrt(real**2 + imaginary**2)
        step += (real * t + imaginary * w) / squared
        density += real
        fading = 1 / max(1.0, w * weight / 4)
        second += fading**2 * (real * (t * t - w * w) - imaginary * 2 * t * w)
        third += fading**3 * (real * t * (t * t - 3 * w * w) - imaginary * w * (3 * t * t - w * w))
        second_size += fading**2 * modulus * squared
        third_size += fading**3 * modulus * squared * math.sqrt(squared)
        eighth += modulus * (squared * squared) ** 2
    by_third = abs(second) + second_size / 10
    by_fourth = abs(third) + third_size / 10
    scale = 2 / period
    return _FrequencySums(scale * step, scale * density, scale * by_third, scale * by_fourth, scale * eighth)


@kernel
def _inverted(
    detailed: Sum, s: float, t: float, band: _Band, period: float, allowed: float, doubts: np.ndarray
) -> tuple[float, float, float]:
    """E, its error, and what atoms could add to it. NaN if that is too much work."""
    top = (band.envelope.size - 1) / band.spread
    if not (top > 0 and 0 < top * period < 2 * np.pi * _MOST_FREQUENCIES):
        return np.nan, np.nan, np.nan
    harmonics = _harmonics(band, period, allowed)
    # A term of this weight has an argument of 1 at the band's end.
    unit = 1 / (math.hypot(t, top) * detailed.reach)
    merging_width = min(0.3 * unit, 0.03 / (t * detailed.reach))
    for largest_argument in (4.0, 2.0, 1.0):
        parts = split(detailed, largest_argument * unit, merging_width)
        if parts.listed.weights.size * harmonics.size > _MOST_PRODUCTS:
            break
        phi = _characteristic(detailed, parts, s, t, harmonics, period)
        for k in range(harmonics.size if band.blur else 0):
            damping = exp(-0.5 * (2 * np.pi / period * harmonics[k] * band.blur) ** 2)
            phi[0, k] *= damping
            phi[1, k] *= damping
        sums = _frequency_sums(phi, harmonics, t, period, doubts[2])
        truncated = sums.by_ninth * parts.series[REMAINDER] * parts.cutoff / _NINE_FACTORIAL
        if truncated <= 3 * allowed or largest_argument == 1:
            aliased = 2 * allowed
            doubted = doubts[0] * sums.by_third / 6 + doubts[1] * sums.by_fourth / 24
            atoms = abs(sums.density) * np.pi / band.quiet
            return sums.step, aliased + band.unseen + truncated + doubted, atoms
    return np.nan, np.nan, np.nan


@kernel
def _upper_tail(
    whole: Sum,
    detailed: Sum,
    s: float,
    sd: float,
    floor: float,
    doubts: np.ndarray,
    most_atoms: float,
    may_blur: bool,
    out: np.void,
) -> None:
    """`whole` has short tables with the right K(t), and `detailed` long ones with the right phi."""
    out["log_tail"] = out["error"] = np.nan
    parts, limit, bound = split_at_root(whole, max(s, 0.01 * sd), sd, floor, Fineness(0.7, 0.02))
    root, curvature = 0.0, sd * sd
    if s > 0 and bound >= floor and limit < np.inf:
        root, curvature = find_root(parts.listed, parts.series, s, limit / 1.5)
        bound = log_chernoff(parts, root, s)
    largest_weight = largest_magnitude(whole.terms.weights)
    out["log_bound"] = bound
    out["argument"] = root * largest_weight
    if bound < floor:
        out["log_tail"], out["error"] = -np.inf, 0.0
    if not (bound >= floor and limit < np.inf and curvature > 0):
        return
    parts, tilt = _chosen_tilt(whole, parts, s, root, math.sqrt(curvature))
    out["argument"] = tilt.t * largest_weight
    if not out["argument"] < _LARGEST_ARGUMENT:
        return
    # Errors are allowed in proportion to E, which is first guessed as a normal law's. A pass is repeated if E proves
    # far smaller, or if atoms need a look at higher frequencies.
    guess = 0.4 / (1 + tilt.t * tilt.spread)
    least_quiet = 0.0
    for _ in range(4):
        allowed = _ERROR * guess
        band = _band(whole, tilt.t, allowed, least_quiet)
        if band.envelope.size == 0 and whole.terms.table_of.size:
            # For a table the band is an estimate in any case, and no other route is affordable for a long one.
            last = int(512 * (1 + tilt.t * tilt.spread))
            band = _Band(np.ones(last), tilt.spread, last / tilt.spread, 0.0, 0.0)
        elif band.envelope.size == 0:
            if not may_blur:
                return
            band = _blurred_band(whole, tilt, allowed, least_quiet)
        period = _period(whole, parts, s, tilt, allowed)
        estimate, error, atoms = _inverted(detailed, s, tilt.t, band, period, allowed, doubts)
        if estimate < guess / 5:
            guess = max(estimate, allowed)
            continue
        if estimate > 0:
            out["log_tail"] = math.log(estimate) + tilt.log_scale
            out["error"], out["atoms"] = error / estimate, atoms / estimate
        # Terms that stand in for others do not place the observed sum finely enough for less blur.
        if least_quiet > 0 or (band.blur > 0 and doubts[0] > 0) or not atoms > most_atoms * estimate:
            return
        least_quiet = band.quiet * atoms / (most_atoms * estimate)


@kernel
def block_exact_tails(
    block: Sum,
    detailed: Sum,
    third_moments: np.ndarray,
    spans: np.ndarray,
    z: np.ndarray,
    signs: np.ndarray,
    floors: np.ndarray,
    doubts: np.ndarray,
    most_atoms: float,
    out: np.ndarray,
) -> None:
    """Fill an EXACT for each sum, with P(sign S >= z sd). The first arguments are as for `block_saddlepoints`.

    Where steps too fine to see could hold more of a tail than `most_atoms`, higher frequencies are searched for them.
    A sum with few distinct weights is enumerated. One without a short band has few events. It is convolved if
    it can be, and else blurred.
    """
    for j in range(z.size):
        first, last = spans[j, 0], spans[j, 1]
        whole = stretch(block, first, last, signs[j])
        sd = spread_and_skew(whole, third_moments[first:last])[0]
        in_detail = stretch(detailed, first, last, signs[j])
        s, found = z[j] * sd, out[j]
        found["log_tail"] = found["error"] = np.nan
        is_table = whole.terms.table_of.size > 0
        # Terms that stand in for others do not place the observed sum finely enough for its ties.
        is_placed = doubts[j, 0] == 0
        tail = few_values_tail(whole.terms, s) if is_placed and not is_table else np.nan
        if tail > 0:
            found["log_tail"], found["error"] = math.log(tail), _ERROR
            continue
        if is_table or whole.reach > 1 or whole.terms.first[0].sum() > _LEAST_EVENTS:
            _upper_tail(whole, in_detail, s, sd, floors[j], doubts[j], most_atoms, False, found)
            if is_table or not np.isnan(found["log_tail"]):
                continue
        tail, doubt = few_events_tail(whole.terms, s, is_placed)
        if not tail > 0:
            _upper_tail(whole, in_detail, s, sd, floors[j], doubts[j], most_atoms, True, found)
        elif is_placed:
            found["log_tail"], found["error"], found["atoms"] = math.log(tail), _ERROR, doubt
