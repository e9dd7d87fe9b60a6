"""A sum as its few large terms and a cumulant series of the rest, to a few digits."""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels import cgf
from pyspacrt.kernels.cgf import Terms
from pyspacrt.kernels.saddlepoint import find_root
from pyspacrt.kernels.series import REMAINDER, large_rows
from pyspacrt.tails.laws import _CountLaw
from pyspacrt.tails.sums import Saddlepoint, WeightedSum

_FACTORIALS = np.array([math.factorial(k) for k in range(cgf.ORDER + 2)], dtype=float)


class Split(NamedTuple):
    rows: np.ndarray
    """The large terms."""
    series: np.ndarray
    """Of all the others."""
    cutoff: float
    """The largest |weight| in the series."""

    def log_characteristic(self, t: float, frequencies: np.ndarray) -> np.ndarray:
        """K(t + i w) - K(t) of the series."""
        coefficients = np.append((self.series / _FACTORIALS[:-1])[:1:-1], [0, 0])
        return np.polyval(coefficients, t + 1j * frequencies) - np.polyval(coefficients, t)

    def truncation(self, size: np.ndarray) -> np.ndarray:
        """An estimate of what the series leaves out of K, at arguments of this size."""
        return abs(self.series[REMAINDER]) * self.cutoff * size**9 / _FACTORIALS[-1]


class SplitSum:
    """Stands in for a `WeightedSum` whose every term is too slow to visit. Splits are kept and reused."""

    def __init__(self, total: WeightedSum) -> None:
        self.total, self.sd = total, total.sd
        self._splits: list[Split] = []

    def split(self, cutoff: float) -> Split:
        """One whose series has no weight above the cutoff."""
        usable = [split for split in self._splits if split.cutoff <= cutoff]
        if usable:
            return max(usable, key=lambda split: split.cutoff)
        rows, largest = large_rows(self.total.weights, cutoff)
        self._splits.append(Split(rows, self.total.law._small_series(self.total.weights, largest), largest))
        return self._splits[-1]

    def _terms(self, t: float) -> tuple[Terms, np.ndarray]:
        """The kernels' terms and series, good for tilts up to t."""
        law = self.total.law
        split = self.split(0.7 / max(t * law._reach, 1e-300))
        argument = 0.0 if isinstance(law, _CountLaw) else 2 * t
        return law._terms(self.total.weights[split.rows], split.rows, argument)[0], split.series

    def cgf(self, t: float) -> float:
        return cgf.cgf_value(*self._terms(abs(t)), t)

    def saddlepoint(self, s: float) -> Saddlepoint:
        """The root of K'(t) = s > 0 and the curvature there, without a tail."""
        # Rare jumps make s / V far too large, so the search works outwards.
        limit = min(2 * s / self.sd**2, 4 / self.sd)
        for _ in range(40):
            terms, series = self._terms(limit)
            if not cgf.cgf_slopes(terms, series, limit)[0] < s:
                t, curvature = find_root(terms, series, s, limit / 2)
                return Saddlepoint(math.nan, t if t <= limit else math.nan, curvature, math.nan)
            limit *= 3
        return Saddlepoint(math.nan, math.nan, math.nan, math.nan)
