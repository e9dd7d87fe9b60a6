"""The error of the normal approximation to a weighted sum of resampled residuals, found without visiting its terms.

Let u = t a sd(W) be a term's tilt in its own standard deviations, and write its CGF as u^2 / 2 + e(u), where e is the
departure from a normal law's. At the saddlepoint the terms' u^2 add up to about z^2. So the log tail moves by at most
about

    z^2 max |e(u)| / u^2  +  max |e''(u)| / 2,

where the first part comes through K(t), and the second through the variance under the tilt. Both maxima are over all u
up to the largest term's, and are tabulated once for a law. In an outward test the odd part of e cancels to first order,
so the even and odd parts are kept apart. A law near a lattice adds steps, which its characteristic function shows.

`tails.ladder` lets a test keep its normal p-value where this error is small (docs/tails.md).
"""

from collections.abc import Sequence

import numpy as np

from pyspacrt.tails.laws.standard import Categorical

_TILTS = np.geomspace(0.004, 4, 41)
"""The u at which e is tabulated. Beyond the last there is no estimate."""
_GRID = 1 << 14
_GRID_WIDTH = 16.0
"""The cells, and the standard deviations, of the periodic grid on which a law's characteristic function is found."""
_CENTRAL_LOBE = 4.0
"""A normal characteristic function has died out at this frequency; what follows is the law's fine structure."""


class NearNormal:
    """Estimates of the normal tail's error, for sums whose terms are each drawn from one of `laws`."""

    def __init__(self, laws: Sequence[Categorical]) -> None:
        tables = [law for law in laws if law.variance[0] > 0]
        sds = [float(np.sqrt(law.variance[0])) for law in tables]
        self._largest_sd = max(sds, default=0.0)

        no_departures = np.zeros((4, _TILTS.size))
        worst = np.max([no_departures, *map(_departures, tables)], axis=0)
        self._departures = np.maximum.accumulate(worst, axis=1)
        """The four rows of `_departures`: their largest over all laws, and over all tilts up to each of _TILTS."""
        self._side_lobe = max(map(_largest_side_lobe, tables), default=1.0)
        """The largest |phi| of any of the laws past its central lobe."""

    def error(self, z: np.ndarray, largest_share: np.ndarray, is_outward: bool) -> np.ndarray:
        """An estimate from above of each normal p-value's relative error, or infinity.

        `largest_share` is at least the largest |weight| over the sum's standard deviation. It and z have one entry for
        each test.
        """
        term_share = largest_share * self._largest_sd  # the largest term's standard deviation over the sum's
        largest_tilt = np.maximum(np.abs(z), 1) * term_share
        place = np.minimum(np.searchsorted(_TILTS, largest_tilt), _TILTS.size - 1)
        even_value, even_curvature, odd_value, odd_curvature = self._departures[:, place]
        even = z * z * even_value + even_curvature / 2
        odd = z * z * odd_value + odd_curvature / 2
        from_skewness = 2 * odd**2 if is_outward else 2 * odd**2 + odd

        # On a lattice, one step of the largest term changes the tail by about its tilt. The sum has at least
        # 1 / term_share^2 terms, and each damps such steps by its side lobe.
        from_steps = largest_tilt * self._side_lobe ** (1 / term_share**2)
        return np.where(largest_tilt <= _TILTS[-1], even + from_skewness + from_steps, np.inf)


def _departures(law: Categorical) -> np.ndarray:
    """4 x _TILTS: |e(u)| / u^2 and |e''(u)|, for the even part of e and then for the odd.

    The even part is (e(u) + e(-u)) / 2, which starts with the kurtosis. The odd part is (e(u) - e(-u)) / 2, which
    starts with the skewness.
    """
    values, masses = law._tabulated.binned
    standardised = values / np.sqrt(masses @ values**2)
    right = _one_sided_departures(standardised, masses)
    left = _one_sided_departures(-standardised, masses)
    return np.abs(np.concatenate([right + left, right - left])) / 2


def _one_sided_departures(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """2 x _TILTS: e(u) / u^2 and e''(u), for a table with the mean 0 and the variance 1.

    e(u) = K(u) - u^2 / 2, and K''(u) is the table's variance under the tilt u.
    """
    top = values.max()  # It is taken out of the exponents, so that they cannot overflow.
    tilted = masses * np.exp(np.outer(_TILTS, values - top))
    total = tilted.sum(axis=1)
    cgf = np.log(total) + _TILTS * top
    tilted_mean = tilted @ values / total
    tilted_variance = tilted @ values**2 / total - tilted_mean**2
    return np.array([cgf / _TILTS**2 - 0.5, tilted_variance - 1])


def _largest_side_lobe(law: Categorical) -> float:
    """The largest |phi| of the standardised law past its central lobe. On a lattice it is 1."""
    standardised = law._centred[0] / np.sqrt(law.variance[0])
    cells = np.rint(standardised * (_GRID / _GRID_WIDTH)).astype(np.int64) % _GRID
    histogram = np.bincount(cells, law._masses[0], _GRID)
    # Place k of the transform has the frequency 2 pi k / _GRID_WIDTH.
    modulus = np.abs(np.fft.rfft(histogram))
    first = int(_CENTRAL_LOBE * _GRID_WIDTH / (2 * np.pi))
    return min(float(modulus[first:].max()), 1.0)
