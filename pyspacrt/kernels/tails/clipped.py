"""The exact tail of a sum whose terms are drawn from heavy-tailed tables, by Fourier inversion without a tilt.

A few outliers would set the inversion's period, and so its cost. But a term that passes the cutoff s by far decides the
tail whatever its size, so each is clipped (winsorised) at some C >= 2 s. That changes the tail only where large terms
of both signs meet. The clipped sum then fits in a period P = 16 C, and its Fourier series gives

    P(s <= S < P / 2) = 1/2 - s / P + sum_{k >= 1} (Im phi_k (cos(w_k s) - (-1)^k) - Re phi_k sin(w_k s)) / (pi k),

where phi_k is its characteristic function at the frequency w_k = 2 pi k / P of the k-th harmonic.

Without a tilt, the phi of a term with the weight a is its table's at u = w a, so it is looked up: `heavy_tables`
transforms each table once for each of a sequence of clipping levels c. A small term's log phi is smooth over a long
span of harmonics, and is interpolated from eight of them. The error is absolute, which suits tails that outliers set.
See "Bounded cost" in docs/tails.md. Complex vectors are 2 x harmonics, as in `characteristic`.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import cos_sin_turns, exp
from pyspacrt.kernels.jit import kernel, vector_kernel
from pyspacrt.kernels.tails.block_saddlepoint import sd_and_lyapunov_ratio
from pyspacrt.kernels.tails.cgf import Terms
from pyspacrt.kernels.tails.characteristic import multiply_by_power, multiply_by_series
from pyspacrt.kernels.tails.split import Sum, split, stretch

RATIO = math.sqrt(2)
"""Each clipping level is this many times the next lower one."""
HARMONICS = 2048
"""The Fourier series has at most this many frequencies, which bounds a tail's cost."""
PERIODS = 16
"""The period is this many times C, which leaves room for five clipped terms of either sign."""
STEP = 1 / 6
"""A transform is tabulated at values of u c that are this far apart. A cubic through four of them is then right to
2e-5."""
POINTS = int(2 * math.pi * HARMONICS / PERIODS * RATIO / STEP) + 5
"""A transform has this many frequencies: enough for the last harmonic of a term that is clipped at RATIO C, and for its
cubic."""
MEAN, SQUARES, CHANCES = 0, 1, 3
"""These are the places of a table's moments at one level c: E x clipped; E x^2 clipped, above and below 0; and P(|x| >
c / 4), above and below 0."""
TAIL, ERROR, FROM_BAND = range(3)
"""These are the rows of a result of `clipped_tails`."""

_LIGHT_SIDE = 20
_RARE = 0.002
"""C is large enough if the terms' parts on one side of 0 have a root mean square under C over the first, and on one
side large terms have a chance under the second."""
_LARGEST_MEAN_SQUARE = 0.2
"""The clipped terms' mean squares must also add up to at most this times C^2."""
_FURTHEST_CUTOFF = 0.55
"""|s| and the shift of the mean by clipping must add up to at most this times C. Otherwise a clipped term could fall
short of the cutoff, because the other terms are centred for the outliers that they might have drawn."""

_AT_ONCE = 64
"""Harmonics are taken in batches of this many, so that the work can end once phi has died out."""
_SPANS = (2048, 512, 128, 64)
"""A term may be interpolated over these numbers of harmonics, the longest first. Each is a multiple of _AT_ONCE."""
_NODES = (1 - np.cos(np.pi * (np.arange(8) + 0.5) / 8)) / 2
"""A span is interpolated from Chebyshev's nodes on 0 to 1, which keep the error even across it."""
_SMOOTH_ARGUMENT = 2.0
_SMOOTH_DECAY = 0.05
"""Over a span, u c may grow by the first, and |phi - 1| must stay under the second. Log phi is then right to 1e-6."""
_SAME_WEIGHT = 1e-9
"""Terms are merged as equal in bins of this width, in units of C / reach."""
_MOST_PRODUCTS = 2e7
"""The band ends once the number of large terms times that of the frequencies passes this, after about 0.2 s."""
_ROUNDING = 2e-8
"""The transforms are in single precision, which leaves this absolute error in a tail."""
_FILTER_DEPTH = 16
"""Where phi has not died out by the last harmonic, a filter fades it to e to minus this power there."""
_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)
"""These are unsigned, so that the indices that they are added to stay so."""


class Transforms(NamedTuple):
    """A law's tables, each clipped at each level c."""

    levels: np.ndarray
    """Falling by RATIO, from one that clips nothing."""
    first_levels: np.ndarray
    """For each table, the place of the lowest that clips nothing of it. The next two are filled in from there on."""
    moments: np.ndarray
    """Tables x levels x 5, at the places MEAN, SQUARES and CHANCES."""
    curves: np.ndarray
    """Tables x levels x POINTS: (phi - 1) / (u c)^2 of the clipped table less its mean, from u c = -STEP on."""


@kernel
def _level_of(weight: float, table: int, clip: float, transforms: Transforms) -> int:
    """The place of the lowest level c with |weight| c >= `clip`, among those that the table has."""
    levels = transforms.levels
    top_over_clip = levels[0] * abs(weight) / clip
    level = int(2 * math.log2(top_over_clip + 1e-300))  # the logarithm to the base RATIO
    return min(max(level, transforms.first_levels[table]), levels.size - 1)


@kernel
def _choose_clip(terms: Terms, s: float, transforms: Transforms) -> tuple[float, float]:
    """The least C at which large terms of one sign are rare; and a bound on the error that clipping there makes.

    C rises from 2 |s| or more, by factors of RATIO. A term is large if it passes a quarter of its clipping level.
    Clipping matters only if large terms of both signs occur, so the bound is the product of those two chances.
    """
    levels = transforms.levels
    moments = transforms.moments
    largest_weight = np.abs(terms.weights).max()
    clip = max(2 * abs(s), largest_weight * levels[-1])
    while True:
        # For the terms' positive and negative values: the total mean square, and the total chance of a large one.
        squares = np.zeros(2)
        chances = np.zeros(2)
        shift = 0.0
        for i in range(terms.weights.size):
            weight = terms.weights[i]
            table = terms.table_of[i]
            copies = terms.copies[i]
            level = _level_of(weight, table, clip, transforms)
            shift += copies * weight * moments[table, level, MEAN]
            can_be_large = abs(weight) * levels[transforms.first_levels[table]] > clip / 4
            for table_side in range(2):
                side = 1 - table_side if weight < 0 else table_side
                squares[side] += copies * weight**2 * moments[table, level, SQUARES + table_side]
                if can_be_large:
                    chances[side] += copies * moments[table, level, CHANCES + table_side]

        clips_nothing = largest_weight * levels[0] <= clip
        has_light_side = squares.min() <= (clip / _LIGHT_SIDE) ** 2 and chances.min() <= _RARE
        fits_in_period = squares.sum() <= _LARGEST_MEAN_SQUARE * clip**2
        passes_cutoff = abs(s) + abs(shift) <= _FURTHEST_CUTOFF * clip
        if (clips_nothing or (has_light_side and passes_cutoff)) and fits_in_period:
            error = 0.0 if clips_nothing else chances[0] * chances[1]
            return clip, error
        clip *= RATIO


@vector_kernel
def _look_up(curve: np.ndarray, scale: float, harmonics: np.ndarray, less_one: np.ndarray) -> None:
    """Fill `less_one` with phi - 1 where u c is `scale` times each of the harmonics, from one of `Transforms.curves`.

    A negative u has the conjugate of the positive one's value.
    """
    sign = np.sign(scale)
    for k in range(harmonics.size):
        argument = abs(scale) * harmonics[k]
        place = min(argument * (1 / STEP), POINTS - 4.0)
        first = np.uint64(place)
        x = place - first
        # The curve starts at -STEP, so these are its values at x = -1, 0, 1 and 2.
        before = curve[first]
        at = curve[first + _ONE]
        after = curve[first + _TWO]
        beyond = curve[first + _THREE]
        # Their weights in Lagrange's cubic, times the (u c)^2 that the curve was divided by.
        outer = x * (x - 1) * argument**2 * (1 / 6)
        inner = (x + 1) * (x - 2) * argument**2 * 0.5
        a = outer * (2 - x)
        b = inner * (x - 1)
        c = -inner * x
        d = outer * (x + 1)
        less_one[0, k] = a * before.real + b * at.real + c * after.real + d * beyond.real
        less_one[1, k] = sign * (a * before.imag + b * at.imag + c * after.imag + d * beyond.imag)


class _Lookups(NamedTuple):
    """How to look up each listed term's phi."""

    level: np.ndarray
    """The place of its clipping level c."""
    scale: np.ndarray
    """u c at the first harmonic."""
    span: np.ndarray
    """The place in _SPANS of the longest over which it is smooth, or their number if there is none."""
    offset: float
    """The mean of all the clipped terms together, which the curves leave out."""


@kernel
def _lookups(terms: Terms, clip: float, transforms: Transforms) -> _Lookups:
    """The `_Lookups` of terms that are clipped at `clip`.

    A term with the weight a and the level c has the argument u c = w a c at the frequency w. It is smooth over a span
    if that grows little within the span, and if its phi stays close to 1 at all harmonics.
    """
    count = terms.weights.size
    level_of = np.empty(count, np.int64)
    scales = np.empty(count)
    span_of = np.zeros(count, np.int64)
    offset = 0.0
    for i in range(count):
        weight = terms.weights[i]
        table = terms.table_of[i]
        level = _level_of(weight, table, clip, transforms)
        level_of[i] = level
        moments = transforms.moments[table, level]
        offset += terms.copies[i] * weight * moments[MEAN]
        first_u = 2 * np.pi / (PERIODS * clip) * weight
        scales[i] = first_u * transforms.levels[level]

        # |phi - 1| is at most u^2 E x^2 / 2, which is largest at the last harmonic.
        mean_square = moments[SQUARES] + moments[SQUARES + 1]
        decay = (first_u * HARMONICS) ** 2 * mean_square / 2
        for span in _SPANS:
            if abs(scales[i]) * span > _SMOOTH_ARGUMENT or decay > _SMOOTH_DECAY:
                span_of[i] += 1
    return _Lookups(level_of, scales, span_of, offset)


@vector_kernel
def _logs_at_nodes(terms: Terms, lookups: _Lookups, span: int, first: int, transforms: Transforms) -> np.ndarray:
    """The complex log phi of this span's terms together, at the _NODES of its harmonics from `first` on.

    `span` is a place in _SPANS. The nodes lie between the harmonics, which a curve can be looked up at just as well.
    """
    nodes = first + _SPANS[span] * _NODES
    logs = np.zeros((2, nodes.size))
    less_one = np.empty((2, nodes.size))
    for i in range(lookups.span.size):
        if lookups.span[i] == span:
            curve = transforms.curves[terms.table_of[i], lookups.level[i]]
            _look_up(curve, lookups.scale[i], nodes, less_one)
            _add_logs(less_one, terms.copies[i], logs)
    return logs[0] + 1j * logs[1]


@vector_kernel
def _add_logs(less_one: np.ndarray, copies: float, logs: np.ndarray) -> None:
    """Add copies log(1 + z) to `logs`, for each z in `less_one`, which must be under _SMOOTH_DECAY in modulus.

    By Horner's rule, log(1 + z) is about z (1 - z (1/2 - z (1/3 - z (1/4 - z / 5)))).
    """
    for k in range(less_one.shape[1]):
        x, y = less_one[0, k], less_one[1, k]
        real = 0.2 * x
        imaginary = 0.2 * y
        for coefficient in (1 / 4, 1 / 3, 1 / 2, 1.0):
            next_real = (coefficient - real) * x + imaginary * y
            imaginary = (coefficient - real) * y - imaginary * x
            real = next_real
        logs[0, k] += copies * real
        logs[1, k] += copies * imaginary


@vector_kernel
def _is_near_one(less_one: np.ndarray) -> bool:
    """Whether |phi - 1| is small enough for `_add_logs` at every harmonic."""
    far = 0
    for k in range(less_one.shape[1]):
        far += less_one[0, k] ** 2 + less_one[1, k] ** 2 > _SMOOTH_DECAY**2
    return far == 0


@kernel
def _interpolated(values: np.ndarray, x: float) -> complex:
    """The polynomial that has these values at _NODES, at x between 0 and 1, by Lagrange's formula."""
    total = 0j
    for k in range(_NODES.size):
        factor = 1.0
        for j in range(_NODES.size):
            if j != k:
                factor *= (x - _NODES[j]) / (_NODES[k] - _NODES[j])
        total += factor * values[k]
    return total


@kernel
def _characteristic(whole: Sum, clip: float, transforms: Transforms) -> np.ndarray:
    """phi of the clipped sum, as 2 x harmonics from 1 on: until it dies out, or there are HARMONICS, or work is spent.

    The terms are of three sizes. The smallest, whose u * reach is at most 1 at the last harmonic, enter through their
    cumulants. The *smooth* ones are looked up at the nodes of their spans. The *large* ones are looked up everywhere.
    """
    period = PERIODS * clip
    largest_in_series = period / (2 * np.pi * HARMONICS * whole.reach)
    parts = split(whole, largest_in_series, _SAME_WEIGHT * clip / whole.reach)
    terms = parts.listed
    lookups = _lookups(terms, clip, transforms)
    large = np.flatnonzero(lookups.span == len(_SPANS))

    out = np.empty((2, HARMONICS))
    less_one = np.empty((2, _AT_ONCE))
    span_logs = np.empty((len(_SPANS), _NODES.size), np.complex128)
    smooth_logs = np.empty(_NODES.size, np.complex128)
    for first in range(0, HARMONICS, _AT_ONCE):
        last = first + _AT_ONCE

        # Log phi of all the smooth terms, at this batch's nodes. A span is looked up anew when it runs out.
        smooth_logs[:] = 0
        for span in range(len(_SPANS)):
            within = first % _SPANS[span]
            if within == 0:
                span_logs[span] = _logs_at_nodes(terms, lookups, span, first, transforms)
            for k in range(_NODES.size):
                place = (within + _AT_ONCE * _NODES[k]) / _SPANS[span]
                smooth_logs[k] += _interpolated(span_logs[span], place)

        # The large terms add to a logarithm where its short series holds, and otherwise multiply phi.
        harmonics = first + 1.0 + np.arange(_AT_ONCE)
        phi = np.zeros((2, _AT_ONCE))
        phi[0, :] = 1.0
        large_logs = np.zeros((2, _AT_ONCE))
        for i in large:
            curve = transforms.curves[terms.table_of[i], lookups.level[i]]
            _look_up(curve, lookups.scale[i], harmonics, less_one)
            if _is_near_one(less_one):
                _add_logs(less_one, terms.copies[i], large_logs)
            else:
                multiply_by_power(phi, less_one, terms.copies[i])

        # Both logarithms, the series and the clipped terms' mean join that product.
        for k in range(_AT_ONCE):
            of_smooth = _interpolated(smooth_logs, (k + 1) / _AT_ONCE)
            of_large = complex(large_logs[0, k], large_logs[1, k])
            value = complex(phi[0, k], phi[1, k]) * np.exp(of_smooth + of_large)
            phi[0, k] = value.real
            phi[1, k] = value.imag
        multiply_by_series(phi, parts.series, 0.0, lookups.offset, harmonics, period)
        out[:, first:last] = phi

        has_died_out = np.abs(phi).max() < _ROUNDING
        if has_died_out or large.size * first > _MOST_PRODUCTS:
            return out[:, :last]
    return out


@vector_kernel
def _upper_tail(phi: np.ndarray, start: float, band: float) -> float:
    """P(start <= S / period < 1/2), by the Fourier series in this module's docstring.

    The harmonics fade out towards `band`, by a filter that keeps seven moments. An infinite band fades nothing.
    """
    total = 0.0
    for k in range(1, phi.shape[1] + 1):
        cosine, sine = cos_sin_turns(k * start)
        cosine -= 1 - 2 * (k & 1)  # (-1)^k, the cosine at the end of the range
        fading = exp(-_FILTER_DEPTH * (k / band) ** 8)
        real, imaginary = phi[0, k - 1], phi[1, k - 1]
        total += fading * (imaginary * cosine - real * sine) / k
    return 0.5 - start + total / np.pi


@kernel
def clipped_tails(
    block: Sum, third_moments: np.ndarray, spans: np.ndarray, z: np.ndarray, signs: np.ndarray, transforms: Transforms
) -> np.ndarray:
    """P(signs[j] S >= z[j] sd) for each sum j, and the same for the opposite signs, as 2 x 3 x sums.

    The three rows are the TAIL, its absolute ERROR, and what halving the band would change in it (FROM_BAND). The first
    arguments are as for `block_exact_tails`.
    """
    out = np.empty((2, 3, z.size))
    for j in range(z.size):
        first, last = spans[j, 0], spans[j, 1]
        whole = stretch(block, first, last, signs[j])
        sd, _ = sd_and_lyapunov_ratio(whole, third_moments[first:last])
        s = z[j] * sd
        clip, from_clipping = _choose_clip(whole.terms, s, transforms)
        phi = _characteristic(whole, clip, transforms)
        has_died_out = np.abs(phi[:, -_AT_ONCE:]).max() < _ROUNDING
        band = np.inf if has_died_out else phi.shape[1]
        start = s / (PERIODS * clip)
        for side in range(2):
            tail = _upper_tail(phi, start, band)
            out[side, TAIL, j] = tail
            out[side, ERROR, j] = from_clipping + _ROUNDING
            out[side, FROM_BAND, j] = abs(tail - _upper_tail(phi, start, band / 2))
            phi[1] *= -1  # The negated sum's phi is the conjugate.
    return out
