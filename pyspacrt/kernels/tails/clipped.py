"""The exact tail of a sum whose terms are drawn from heavy-tailed tables, by Fourier inversion without a tilt.

A few stray values would set the inversion's period, and so its cost. But a term that passes the cutoff s by far decides
the tail whatever its size, so each is clipped at some C >= 2 s. That changes the tail only where large terms of both
signs meet. Without a tilt, a term's characteristic function phi is its table's at another scale, so it is looked up:
the tables are transformed once for each of a ladder of clipping levels. A small term's log phi is smooth over a long
span of frequencies, and is interpolated from eight of them. The error is absolute, which suits tails that outliers set.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import cos_sin_turns, exp
from pyspacrt.kernels.jit import kernel, vector_kernel
from pyspacrt.kernels.tails.block_saddlepoint import spread_and_skew
from pyspacrt.kernels.tails.cgf import Terms
from pyspacrt.kernels.tails.characteristic import multiply_by_power, multiply_by_series
from pyspacrt.kernels.tails.split import Sum, split, stretch

RATIO = math.sqrt(2)
"""Between one clipping level and the next."""
HARMONICS, PERIODS = 2048, 16
"""The most frequencies; and the period over C, which leaves room for five clipped terms of either sign."""
STEP = 1 / 6
"""Between a transform's frequencies, times its level. A cubic through four of them is then right to 2e-5."""
POINTS = int(2 * math.pi * HARMONICS / PERIODS * RATIO / STEP) + 5
_AT_ONCE = 64
_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)
_SPANS = (2048, 512, 128, 64)
"""Of harmonics, the longest first. Each is a multiple of _AT_ONCE."""
_NODES = (1 - np.cos(np.pi * (np.arange(8) + 0.5) / 8)) / 2
"""Chebyshev's, on 0 to 1."""
_SMOOTH_ARGUMENT, _SMOOTH_DECAY = 2.0, 0.05
"""Over a span, u c may grow by the first, and |phi - 1| must stay under the second. Log phi is then right to 1e-6."""
_MOST_PRODUCTS = 2e7
"""Of terms and frequencies: about 0.2 s."""
_ROUNDING = 2e-8
"""The absolute error that single-precision transforms leave."""
MEAN, SQUARES, CHANCES = 0, 1, 3
"""A table's moments at one level c: E x clipped; E x^2 clipped, on each side of 0; and P(|x| > c / 4), on each side."""


class Transforms(NamedTuple):
    levels: np.ndarray
    """Falling by RATIO, from one that clips nothing."""
    first_levels: np.ndarray
    """For each table, the lowest that clips nothing of it. The next two are filled in from there on."""
    moments: np.ndarray
    """Tables x levels x 5."""
    curves: np.ndarray
    """Tables x levels x POINTS: (phi - 1) / (u c)^2 of the clipped table less its mean, from u c = -STEP on."""


@kernel
def _level_of(weight: float, table: int, clip: float, transforms: Transforms) -> int:
    """The lowest that clips this term at `clip` or further out."""
    levels = transforms.levels
    level = int(2 * math.log2(levels[0] * abs(weight) / clip + 1e-300))
    return min(max(level, transforms.first_levels[table]), levels.size - 1)


@kernel
def _choose_clip(terms: Terms, s: float, transforms: Transforms) -> tuple[float, float]:
    """The least C at which large terms of one sign are rare; and a bound on the error that clipping there makes."""
    levels, moments = transforms.levels, transforms.moments
    largest = np.abs(terms.weights).max()
    clip = max(2 * abs(s), largest * levels[-1])
    while True:
        squares, chances = np.zeros(2), np.zeros(2)
        for i in range(terms.weights.size):
            weight, table = terms.weights[i], terms.table_of[i]
            level = _level_of(weight, table, clip, transforms)
            for side in range(2):
                turned = side ^ (weight < 0)
                squares[turned] += terms.copies[i] * weight**2 * moments[table, level, SQUARES + side]
                if abs(weight) * levels[transforms.first_levels[table]] > clip / 4:
                    chances[turned] += terms.copies[i] * moments[table, level, CHANCES + side]
        is_whole = largest * levels[0] <= clip
        is_rare = is_whole or (squares.min() <= (clip / 20) ** 2 and chances.min() <= 0.002)
        if is_rare and squares.sum() <= 0.2 * clip**2:
            return clip, 0.0 if is_whole else chances[0] * chances[1]
        clip *= RATIO


@vector_kernel
def _look_up(curve: np.ndarray, scale: float, harmonics: np.ndarray, less_one: np.ndarray) -> None:
    """phi - 1 where u c is `scale` times each of the harmonics."""
    sign = np.sign(scale)
    for k in range(harmonics.size):
        argument = abs(scale) * harmonics[k]
        place = min(argument * (1 / STEP), POINTS - 4.0)
        first = np.uint64(place)
        x = place - first
        before, at, after, beyond = curve[first], curve[first + _ONE], curve[first + _TWO], curve[first + _THREE]
        # Lagrange's cubic.
        outer, inner = x * (x - 1) * argument**2 * (1 / 6), (x + 1) * (x - 2) * argument**2 * 0.5
        a, b, c, d = outer * (2 - x), inner * (x - 1), -inner * x, outer * (x + 1)
        less_one[0, k] = a * before.real + b * at.real + c * after.real + d * beyond.real
        less_one[1, k] = sign * (a * before.imag + b * at.imag + c * after.imag + d * beyond.imag)


class _Scaled(NamedTuple):
    """For each listed term."""

    level: np.ndarray
    scale: np.ndarray
    """u c at the first harmonic."""
    span: np.ndarray
    """Its place in _SPANS, or their number if it must be looked up at every harmonic."""
    offset: float
    """What clipping moves the sum's mean by."""


@kernel
def _scaled(terms: Terms, clip: float, transforms: Transforms) -> _Scaled:
    count, offset = terms.weights.size, 0.0
    level_of, scales, span_of = np.empty(count, np.int64), np.empty(count), np.zeros(count, np.int64)
    for i in range(count):
        weight, table = terms.weights[i], terms.table_of[i]
        level = level_of[i] = _level_of(weight, table, clip, transforms)
        moments, frequency = transforms.moments[table, level], 2 * np.pi / (PERIODS * clip) * weight
        offset += terms.copies[i] * weight * moments[MEAN]
        scales[i] = frequency * transforms.levels[level]
        decay = (frequency * HARMONICS) ** 2 * (moments[SQUARES] + moments[SQUARES + 1]) / 2
        for span in _SPANS:
            span_of[i] += abs(scales[i]) * span > _SMOOTH_ARGUMENT or decay > _SMOOTH_DECAY
    return _Scaled(level_of, scales, span_of, offset)


@vector_kernel
def _logs_at_nodes(terms: Terms, scaled: _Scaled, span: int, first: int, transforms: Transforms) -> np.ndarray:
    """Log phi of this span's terms together, at its nodes from the harmonic `first` on."""
    nodes = first + _SPANS[span] * _NODES
    logs, less_one = np.zeros((2, nodes.size)), np.empty((2, nodes.size))
    for i in range(scaled.span.size):
        if scaled.span[i] == span:
            _look_up(transforms.curves[terms.table_of[i], scaled.level[i]], scaled.scale[i], nodes, less_one)
            _add_logs(less_one, terms.copies[i], logs)
    return logs[0] + 1j * logs[1]


@vector_kernel
def _add_logs(less_one: np.ndarray, copies: float, logs: np.ndarray) -> None:
    """Add copies log(1 + x) by its series, for |x| under _SMOOTH_DECAY. Both have real and imaginary rows."""
    for k in range(less_one.shape[1]):
        x, y = less_one[0, k], less_one[1, k]
        real, imaginary = 0.2 * x, 0.2 * y
        for coefficient in (1 / 4, 1 / 3, 1 / 2, 1.0):
            real, imaginary = (coefficient - real) * x + imaginary * y, (coefficient - real) * y - imaginary * x
        logs[0, k] += copies * real
        logs[1, k] += copies * imaginary


@vector_kernel
def _is_near_one(less_one: np.ndarray) -> bool:
    far = 0
    for k in range(less_one.shape[1]):
        far += less_one[0, k] ** 2 + less_one[1, k] ** 2 > _SMOOTH_DECAY**2
    return far == 0


@kernel
def _interpolated(values: np.ndarray, x: float) -> complex:
    """From their values at _NODES, by Lagrange's formula."""
    total = 0j
    for k in range(_NODES.size):
        factor = 1.0
        for j in range(_NODES.size):
            factor *= 1.0 if j == k else (x - _NODES[j]) / (_NODES[k] - _NODES[j])
        total += factor * values[k]
    return total


@kernel
def _characteristic(whole: Sum, clip: float, transforms: Transforms) -> np.ndarray:
    """2 x harmonics from 1 on, until phi dies out, or there are HARMONICS, or the work is spent."""
    period = PERIODS * clip
    parts = split(whole, period / (2 * np.pi * HARMONICS * whole.reach), 1e-9 * clip / whole.reach)
    terms = parts.listed
    scaled = _scaled(terms, clip, transforms)
    large = np.flatnonzero(scaled.span == len(_SPANS))
    out, less_one = np.empty((2, HARMONICS)), np.empty((2, _AT_ONCE))
    logs, together = np.empty((len(_SPANS), _NODES.size), np.complex128), np.empty(_NODES.size, np.complex128)
    for first in range(0, HARMONICS, _AT_ONCE):
        together[:] = 0
        for span in range(len(_SPANS)):
            within = first % _SPANS[span]
            if within == 0:
                logs[span] = _logs_at_nodes(terms, scaled, span, first, transforms)
            for k in range(_NODES.size):
                together[k] += _interpolated(logs[span], (within + _AT_ONCE * _NODES[k]) / _SPANS[span])
        harmonics, phi = first + 1.0 + np.arange(_AT_ONCE), np.zeros((2, _AT_ONCE))
        phi[0, :], of_large = 1.0, np.zeros((2, _AT_ONCE))
        for i in large:
            _look_up(transforms.curves[terms.table_of[i], scaled.level[i]], scaled.scale[i], harmonics, less_one)
            if _is_near_one(less_one):
                _add_logs(less_one, terms.copies[i], of_large)
            else:
                multiply_by_power(phi, less_one, terms.copies[i])
        for k in range(_AT_ONCE):
            log = _interpolated(together, (k + 1) / _AT_ONCE) + complex(of_large[0, k], of_large[1, k])
            value = complex(phi[0, k], phi[1, k]) * np.exp(log)
            phi[0, k], phi[1, k] = value.real, value.imag
        multiply_by_series(phi, parts.series, 0.0, scaled.offset, harmonics, period)
        out[:, first : first + _AT_ONCE] = phi
        if np.abs(phi).max() < _ROUNDING or large.size * first > _MOST_PRODUCTS:
            return out[:, : first + _AT_ONCE]
    return out


@vector_kernel
def _between(phi: np.ndarray, start: float, band: float) -> float:
    """P(start <= S / period < 1/2). Frequencies fade out towards `band`, by a filter that keeps seven moments."""
    total = 0.0
    for k in range(1, phi.shape[1] + 1):
        cosine, sine = cos_sin_turns(k * start)
        cosine -= 1 - 2 * (k & 1)
        fading = exp(-16 * (k / band) ** 8)
        total += fading * (phi[1, k - 1] * cosine - phi[0, k - 1] * sine) / k
    return 0.5 - start + total / np.pi


@kernel
def clipped_tails(
    block: Sum, third_moments: np.ndarray, spans: np.ndarray, z: np.ndarray, signs: np.ndarray, transforms: Transforms
) -> np.ndarray:
    """2 x 3 x sums: P(sign S >= z sd); its absolute error; and what halving the band would change.

    The second set is for the opposite signs, whose phi is the conjugate. The first arguments are as for
    `block_exact_tails`.
    """
    out = np.empty((2, 3, z.size))
    for j in range(z.size):
        first, last = spans[j, 0], spans[j, 1]
        whole = stretch(block, first, last, signs[j])
        s = z[j] * spread_and_skew(whole, third_moments[first:last])[0]
        clip, from_clipping = _choose_clip(whole.terms, s, transforms)
        phi = _characteristic(whole, clip, transforms)
        band = np.inf if np.abs(phi[:, -_AT_ONCE:]).max() < _ROUNDING else phi.shape[1]
        for side in range(2):
            out[side, 0, j] = _between(phi, s / (PERIODS * clip), band)
            out[side, 1, j] = from_clipping + _ROUNDING
            out[side, 2, j] = abs(out[side, 0, j] - _between(phi, s / (PERIODS * clip), band / 2))
            phi[1] *= -1
    return out
