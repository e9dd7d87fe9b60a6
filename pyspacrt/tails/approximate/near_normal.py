"""How far from normal a weighted sum of residuals can be, found without visiting its terms.

With u = t a in units of a term's spread, each term's CGF is u^2 / 2 + e(u). The terms' u^2 add up to z^2, so the log
tail moves by about z^2 max |e(u)| / u^2, and by half of max |e''(u)| through the spread under the tilt. In an outward
test the odd part of e cancels to first order. A law near a lattice adds steps, which its characteristic function shows.
"""

from collections.abc import Sequence

import numpy as np

from pyspacrt.tails.laws.standard import Categorical

_TILTS = np.geomspace(0.004, 4, 41)
_GRID, _GRID_WIDTH = 1 << 14, 16.0
_FIRST_ECHO = 4.0
"""A normal characteristic function has died out at this frequency; what follows is the law's fine structure."""


class NearNormal:
    """For sums whose terms are each drawn from one of `laws`."""

    def __init__(self, laws: Sequence[Categorical]) -> None:
        tables = [law for law in laws if law.variance[0] > 0]
        self._largest_spread = max((float(np.sqrt(law.variance[0])) for law in tables), default=0.0)
        # Each row bounds one part of the error, for all tilts up to each of _TILTS.
        worst = np.max([np.zeros((4, _TILTS.size)), *map(_departures, tables)], axis=0)
        self._departures = np.maximum.accumulate(worst, axis=1)
        self._echo = max(map(_largest_echo, tables), default=1.0)

    def error(self, z: np.ndarray, largest_share: np.ndarray, is_outward: bool) -> np.ndarray:
        """An estimate from above of the normal p-value's relative error.

        `largest_share` is at least the largest |weight| over the sum's standard deviation.
        """
        share = largest_share * self._largest_spread
        tilt = np.maximum(np.abs(z), 1) * share
        place = np.minimum(np.searchsorted(_TILTS, tilt), _TILTS.size - 1)
        even_value, even_curvature, odd_value, odd_curvature = self._departures[:, place]
        even = z * z * even_value + even_curvature / 2
        odd = z * z * odd_value + odd_curvature / 2
        steps = tilt * self._echo ** (1 / share**2)
        from_skew = 2 * odd**2 if is_outward else 2 * odd**2 + odd
        return np.where(tilt <= _TILTS[-1], even + from_skew + steps, np.inf)


def _departures(law: Categorical) -> np.ndarray:
    """|e(u)| / u^2 and |e''(u)|, for the even part of e and then the odd, at each of _TILTS."""
    values, masses = law._tabulated.binned
    values = values / np.sqrt(masses @ values**2)
    sides = []
    for signed in (values, -values):
        top = signed.max()
        tilted = masses * np.exp(np.outer(_TILTS, signed - top))
        total = tilted.sum(axis=1)
        mean = tilted @ signed / total
        cgf = np.log(total) + _TILTS * top
        curvature = tilted @ signed**2 / total - mean**2
        sides.append(np.array([cgf / _TILTS**2 - 0.5, curvature - 1]))
    right, left = sides
    return np.abs(np.concatenate([right + left, right - left])) / 2


def _largest_echo(law: Categorical) -> float:
    """The largest |phi| of the standardised law past its central lobe. On a lattice it is 1."""
    standardised = law._centred[0] / np.sqrt(law.variance[0])
    cells = np.rint(standardised * (_GRID / _GRID_WIDTH)).astype(np.int64) % _GRID
    modulus = np.abs(np.fft.rfft(np.bincount(cells, law._masses[0], _GRID)))
    first = int(_FIRST_ECHO * _GRID_WIDTH / (2 * np.pi))
    return min(float(modulus[first:].max()), 1.0)
