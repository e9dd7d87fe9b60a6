"""The exact tail of a sum whose terms are drawn from heavy-tailed tables, by Fourier inversion without a tilt.

A few stray values would set the inversion's period, and so its cost. But a term that passes the cutoff s by far decides
the tail whatever its size, so each is clipped at some C >= 2 s. That changes the tail only where large terms of both signs
meet. Without a tilt, a term's characteristic function is its table's at another scale, so it is looked up: the tables
are transformed once for each of a ladder of clipping levels. The error is absolute, which suits tails that outliers decide.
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
    """Tables x levels x POINTS: (phi - 1) / (u c)^2 at u = -STEP / c, 0, STEP / c, ..., for the clipped table less its mean."""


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
    for k in range(harmonics.size):
        argument = abs(scale) * harmonics[k]
        place = min(argument * (1 / STEP), POINTS - 4.0)
        first = np.uint64(place)
        x = place - first
        before, at, after, beyond = curve[first], curve[first + _ONE], curve[first + _TWO], curve[first + _THREE]
        # Lagrange's form.
        value = (beyond * (x + 1) - before * (x - 2)) * (x * (x - 1) / 6)
        value += (at * (x - 1) - after * x) * ((x + 1) * (x - 2) / 2)
        less_one[0, k] = value.real * argument**2
        less_one[1, k] = value.imag * argument**2 * np.sign(scale)


@kernel
def _characteristic(whole: Sum, clip: float, transforms: Transforms) -> np.ndarray:
    """2 x harmonics from 1 on, until phi dies out, or there are HARMONICS, or the work is spent."""
    period, levels = PERIODS * clip, transforms.levels
    parts = split(whole, period / (2 * np.pi * HARMONICS * whole.reach), 1e-9 * clip / whole.reach)
    terms = parts.listed
    level_of, offset = np.empty(terms.weights.size, np.int64), 0.0
    for i in range(level_of.size):
        level_of[i] = _level_of(terms.weights[i], terms.table_of[i], clip, transforms)
        offset += terms.copies[i] * terms.weights[i] * transforms.moments[terms.table_of[i], level_of[i], MEAN]
    out, less_one = np.empty((2, HARMONICS)), np.empty((2, _AT_ONCE))
    for first in range(0, HARMONICS, _AT_ONCE):
        harmonics, phi = first + 1.0 + np.arange(_AT_ONCE), np.zeros((2, _AT_ONCE))
        phi[0, :] = 1.0
        for i in range(level_of.size):
            scale = 2 * np.pi / period * terms.weights[i] * levels[level_of[i]]
            _look_up(transforms.curves[terms.table_of[i], level_of[i]], scale, harmonics, less_one)
            multiply_by_power(phi, less_one, terms.copies[i])
        multiply_by_series(phi, parts.series, 0.0, offset, harmonics, period)
        out[:, first : first + _AT_ONCE] = phi
        if np.abs(phi).max() < _ROUNDING or level_of.size * first > _MOST_PRODUCTS:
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
    """3 x sums: P(sign S >= z sd); its absolute error; and what halving the band would change.

    The first arguments are as for `block_exact_tails`.
    """
    out = np.empty((3, z.size))
    for j in range(z.size):
        first, last = spans[j, 0], spans[j, 1]
        whole = stretch(block, first, last, signs[j])
        s = z[j] * spread_and_skew(whole, third_moments[first:last])[0]
        clip, from_clipping = _choose_clip(whole.terms, s, transforms)
        phi = _characteristic(whole, clip, transforms)
        band = np.inf if np.abs(phi[:, -_AT_ONCE:]).max() < _ROUNDING else phi.shape[1]
        out[0, j] = _between(phi, s / (PERIODS * clip), band)
        out[1, j] = from_clipping + _ROUNDING
        out[2, j] = abs(out[0, j] - _between(phi, s / (PERIODS * clip), band / 2))
    return out
