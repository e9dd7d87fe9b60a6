"""The exponential tilt at which an exact tail is inverted, and the period that the inversion needs."""

import math
from functools import cached_property

import numpy as np

from pyspacrt.tails.approximate.weighted_sum import WeightedSum


class TiltChoice:
    """P(S >= s) = exp(log_scale) E_t[exp(-t X); X >= 0], where X = S - s has a spread near `sd` under the tilt t."""

    def __init__(self, total: WeightedSum, s: float) -> None:
        self._total, self._s = total, s
        self.t, self.sd = self._choose()
        self.log_scale = self._chernoff(self.t)

    def _chernoff(self, t: float) -> float:
        return self._total.cgf(t) - t * self._s

    def _choose(self) -> tuple[float, float]:
        """The saddlepoint; near the centre a larger tilt, so that the step decays within the period."""
        t, sd = 0.0, self._total.sd
        if self._s > 0 and (root := self._total.saddlepoint(self._s)).t > 0:
            t = root.t
            sd = math.sqrt(root.curvature)
        if t * sd > 1.5:
            return t, sd
        ceiling = self._chernoff(t) + 1.2
        step = 1.4 / (sd + max(-self._s, 0))
        while not self._chernoff(t + step) <= ceiling:
            step /= 2
        while step * sd < 1e12 and self._chernoff(t + 2 * step) <= ceiling:
            step *= 2
        return t + step, sd

    @cached_property
    def _neighbours(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Tilts on each side of t, as distances from it and Chernoff bounds relative to t's."""
        below = self.t * np.array([1, 0.7, 0.4])
        if self.t * self.sd > 8:
            below = np.append(below, np.array([5, 2.5]) / self.sd)
        above = [max(6 / self.sd, self.t)]
        excesses = []
        while True:
            excesses.append(self._chernoff(self.t + above[-1]) - self.log_scale)
            if excesses[-1] < 4:
                break
            above.append(above[-1] / 2)
        return [
            (below, np.array([self._chernoff(self.t - gap) - self.log_scale for gap in below])),
            (np.array(above), np.nan_to_num(excesses, nan=np.inf, posinf=np.inf)),
        ]

    def period(self, allowed: float) -> float:
        """The shortest period at which each side aliases no more than `allowed`."""
        return max(np.min((excess - math.log(allowed)) / gaps) for gaps, excess in self._neighbours)

    def aliased(self, period: float) -> float:
        """Periodic copies of the step add tails a period away, which Chernoff's inequality bounds."""
        return sum(
            np.exp(np.min(excess - gaps * period - np.log(-np.expm1(-gaps * period))))
            for gaps, excess in self._neighbours
        )
