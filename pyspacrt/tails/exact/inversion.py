"""The tilted tail by Fourier inversion, with bounds.

The step exp(-t x) 1{x >= 0} is replaced by Vaaler's band-limited approximation, whose error is at most a
Fejer kernel convolved with the step's variation (Vaaler 1985, Bull. AMS 12). Both have compact spectra, so
their expectations are finite sums over the characteristic function, for any law, atoms or not.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.tails.fourier import NEGLIGIBLE
from pyspacrt.tails.exact.tilted import Tilted

MAX_FREQUENCIES = 1 << 20


class Inverted(NamedTuple):
    estimate: float
    half_width: float
    frequencies: int


def fast_length(count: float) -> int:
    power = 1 << math.ceil(math.log2(min(max(count, 64), MAX_FREQUENCIES)))
    return power * 3 // 4 if power * 3 // 4 >= max(count, 64) else power


def invert(tilted: Tilted, t: float, period: float, count: int) -> Inverted:
    """E_t of the step made periodic, from `count` frequencies."""
    phi, error = tilted.characteristic(period, count)
    return smoothed_step(phi, error, t, period, phi.size)


def smoothed_step(phi: np.ndarray, error: float, t: float, period: float, count: int) -> Inverted:
    """The same from phi and its relative `error`. From its end up to `count` frequencies, phi is taken as zero."""
    k = np.flatnonzero(np.abs(phi) > NEGLIGIBLE)
    fraction = k / count
    step = 1 / (t + 2j * np.pi / period * k)
    taper = (1 - fraction) * np.cos(np.pi * fraction) / np.sinc(fraction) + fraction
    estimate, slack = _symmetric_sum(phi[k] * step * taper / period, error)
    gap_between_bounds = (1 + t * step) * (1 - fraction) / (2 * count)
    half_width, more_slack = _symmetric_sum(phi[k] * gap_between_bounds, error)
    return Inverted(estimate, half_width + slack + more_slack, count)


def invert_on_lattice(tilted: Tilted, t: float, spacing: float, count: int) -> Inverted | None:
    """The same with no smoothing, for X on odd multiples of spacing / 2 and a period of 2 `count` - 1 points."""
    points = 2 * count - 1
    phi, error = tilted.characteristic(points * spacing, count)
    if phi.size < count:
        return None
    argument = t * spacing + 2j * np.pi / points * np.arange(count)
    step = np.exp(-argument / 2) / -np.expm1(-argument)
    estimate, slack = _symmetric_sum(phi * step / points, error)
    return Inverted(estimate, slack, count)


def _symmetric_sum(terms: np.ndarray, relative_error: float) -> tuple[float, float]:
    """The sum over k and -k, and a bound on its numerical error."""
    total = 2 * terms.real.sum() - terms[0].real
    error = 2 * np.abs(terms).sum() * (relative_error + 1e-14) + 20 * NEGLIGIBLE
    return float(total), float(error)
