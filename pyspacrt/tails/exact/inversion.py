"""The tilted tail by Fourier inversion, with bounds.

Let X = S - s be a sum less its cutoff, K the cumulant generating function of S, and E_t the expectation under the
exponential tilt t. Then P(S >= s) = exp(K(t) - t s) E_t h(X), for the *step* h(x) = exp(-t x) 1{x >= 0}. The *tilted
tail* is E_t h(X). The periodic step, which adds a copy of h at each multiple of a period, has a Fourier series:

    E_t sum_m h(X + m period) = sum_k phi(w_k) / (period (t + i w_k)),    w_k = 2 pi k / period,

over all integers m and k, where phi is X's characteristic function under the tilt. This module bounds that expectation,
and `tilt_choice` bounds what the copies with m != 0 add to it (the aliasing).

That series converges slowly, and counts only half of an atom at X = 0. So h is replaced by Vaaler's band-limited
approximation, whose error is at most a Fejer kernel convolved with the step's variation (Vaaler 1985, Bull. AMS 12).
Both have compact spectra, so their expectations are finite sums over phi, for any distribution, atoms or not.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.tails.fourier import NEGLIGIBLE
from pyspacrt.tails.exact.tilted import Tilted

MAX_FREQUENCIES = 1 << 20
"""An inversion uses at most this many frequencies, which bounds its memory."""
_MIN_FREQUENCIES = 64
_SUM_ROUNDING = 1e-14
"""The relative rounding error allowed for each term of a Fourier sum."""
_SKIPPED_ERROR = 20 * NEGLIGIBLE
"""The absolute error allowed for all the frequencies at which phi is negligible."""
_LEAST_ESTIMATE = 1e-300
"""As a divisor, this stands in for an estimate that is not positive."""


class Inverted(NamedTuple):
    """The expectation of the periodic step lies within `half_width` of `estimate`."""

    estimate: float
    half_width: float
    frequencies: int
    """How many frequencies k >= 0 were used."""

    @property
    def relative_gap(self) -> float:
        """The distance between the bounds, over the estimate."""
        return 2 * self.half_width / max(self.estimate, _LEAST_ESTIMATE)


def fast_length(count: float) -> int:
    """`count` rounded up to 2^m or 3 * 2^m, which suit an FFT, and kept from _MIN_FREQUENCIES to MAX_FREQUENCIES."""
    wanted = max(count, _MIN_FREQUENCIES)
    exponent = math.ceil(math.log2(min(wanted, MAX_FREQUENCIES)))
    power = 1 << exponent
    three_quarters = power * 3 // 4
    return three_quarters if three_quarters >= wanted else power


def invert(tilted: Tilted, t: float, period: float, count: int) -> Inverted:
    """Bounds on E_t of the periodic step, from `count` frequencies, or fewer if phi's budget of work runs out."""
    phi, error = tilted.characteristic(period, count)
    return smoothed_step(phi, error, t, period, phi.size)


def smoothed_step(phi: np.ndarray, error: float, t: float, period: float, count: int) -> Inverted:
    """Bounds on E_t of the periodic step, from `phi` at k = 0, 1, ... and its relative `error`.

    From the end of that array up to `count`, phi is taken as zero.

    With f = |k| / count and the step's transform H = 1 / (t + i w_k), the sums over |k| < count are

        estimate   = sum phi H (pi f (1 - f) cot(pi f) + f) / period,
        half width = sum phi (1 + t H) (1 - f) / (2 count).

    The first has Vaaler's taper. The second has Fejer's, 1 - f, on 1 + t H. That is the transform of the step's
    variation |dh|, which is a jump of 1 at 0 and then the density t h(x). The half width that is returned also includes
    the numerical errors of both sums.
    """
    k = np.flatnonzero(np.abs(phi) > NEGLIGIBLE)
    fraction = k / count
    step = 1 / (t + 2j * np.pi / period * k)
    taper = (1 - fraction) * np.cos(np.pi * fraction) / np.sinc(fraction) + fraction
    estimate, estimate_error = _symmetric_sum(phi[k] * step * taper / period, error)

    smoothing_bound = (1 + t * step) * (1 - fraction) / (2 * count)
    half_width, width_error = _symmetric_sum(phi[k] * smoothing_bound, error)
    return Inverted(estimate, half_width + estimate_error + width_error, count)


def invert_on_lattice(tilted: Tilted, t: float, spacing: float, count: int) -> Inverted | None:
    """`invert` with no smoothing, for X on odd multiples of spacing / 2 and a period of 2 `count` - 1 lattice points.

    On a lattice the inversion is a discrete Fourier transform, and is exact. The step's transform is a geometric
    series over j >= 0: with x = (t + i w_k) spacing, sum_j exp(-x (j + 1/2)) = exp(-x / 2) / (1 - exp(-x)).
    It needs every frequency, so it returns None if phi's budget of work runs out.
    """
    points = 2 * count - 1
    phi, error = tilted.characteristic(points * spacing, count)
    if phi.size < count:
        return None
    exponent = t * spacing + 2j * np.pi / points * np.arange(count)
    step = np.exp(-exponent / 2) / -np.expm1(-exponent)
    estimate, estimate_error = _symmetric_sum(phi * step / points, error)
    return Inverted(estimate, estimate_error, count)


def _symmetric_sum(terms: np.ndarray, relative_error: float) -> tuple[float, float]:
    """The sum over k and -k, and a bound on its numerical error.

    `terms` are those of k >= 0, with k = 0 first. The term of -k is the conjugate of that of k.
    """
    total = 2 * terms.real.sum() - terms[0].real
    magnitude = 2 * np.abs(terms).sum()
    error = magnitude * (relative_error + _SUM_ROUNDING) + _SKIPPED_ERROR
    return float(total), float(error)
