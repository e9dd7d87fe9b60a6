"""The exponential tilt at which an exact tail is inverted, and the period that the inversion needs.

Let C(t) = K(t) - t s, the logarithm of Chernoff's bound on P(S >= s). The tilt t is the saddlepoint, which minimises C,
or a little more.

An inversion with the period P adds copies of the step exp(-t x) 1{x >= 0} at every multiple of P. That is *aliasing*.
Chernoff's bound at a neighbouring tilt t - g or t + g bounds the m-th copy on that side by exp(excess - g m P), where
the excess is C there less C(t). So one side's copies add at most

    exp(excess - g P) / (1 - exp(-g P))

to the tilted tail. This holds for any gap g that keeps the tilt at 0 or more, and the best of a few is taken.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt.tails.approximate.weighted_sum import WeightedSum

_LEAST_DEPTH = 1.5
"""A saddlepoint with t sd over this is the tilt. Under a smaller one, the step would need a long period to decay."""
_MOST_LOG_LOSS = 1.2
"""A larger tilt may raise C by this much, which makes the tilted tail e to this power times smaller."""
_FIRST_STEP = 1.4
"""The first increase of the tilt that is tried, in 1 / sd. At the centre of a normal sum it raises C by 0.98."""
_LARGEST_STEP = 1e12
"""The largest increase of the tilt, in 1 / sd. It ends the search where C stays flat."""
_SHARES_BELOW = (1, 0.7, 0.4)
"""The gaps below t, as shares of t."""
_FAR_DEPTH = 8
"""With t sd over this, the gaps in `_GAPS_BELOW` are tried too."""
_GAPS_BELOW = (5, 2.5)
"""These further gaps below t are in units of 1 / sd."""
_FIRST_GAP_ABOVE = 6
"""The first gap above t is this over sd, or t if that is more. It is halved until its excess is under the next."""
_SMALL_EXCESS = 4


class _Neighbours(NamedTuple):
    """Some tilts on one side of t."""

    gaps: np.ndarray
    """Their distances from t."""
    excesses: np.ndarray
    """C at each, less C(t). It is infinite outside the CGF's domain."""


class TiltChoice:
    """P(S >= s) = exp(log_scale) E_t[exp(-t X); X >= 0], where X = S - s has a spread near `sd` under the tilt t."""

    def __init__(self, total: WeightedSum, s: float) -> None:
        self._total = total
        self._s = s
        self.t, self.sd = self._choose()
        self.log_scale = self._chernoff(self.t)

    def _chernoff(self, t: float) -> float:
        """C(t) = K(t) - t s."""
        return self._total.cgf(t) - t * self._s

    def _choose(self) -> tuple[float, float]:
        """The tilt, and the sum's standard deviation at the saddlepoint, or untilted if that is not positive.

        The tilt is the saddlepoint; near the centre it is larger, so that the step decays within the period.
        """
        t = 0.0
        sd = self._total.sd
        if self._s > 0:
            root = self._total.saddlepoint(self._s)
            if root.t > 0:
                t = root.t
                sd = math.sqrt(root.curvature)
        if t * sd > _LEAST_DEPTH:
            return t, sd
        return t + self._extra_tilt(t, sd), sd

    def _extra_tilt(self, t: float, sd: float) -> float:
        """The largest increase of t, to within a factor of 2, that raises C by at most `_MOST_LOG_LOSS`."""
        ceiling = self._chernoff(t) + _MOST_LOG_LOSS
        # For a cutoff below the mean, C also rises linearly, by |s| for each unit of tilt.
        step = _FIRST_STEP / (sd + max(-self._s, 0))
        while not self._chernoff(t + step) <= ceiling:  # Also where C is NaN.
            step /= 2
        while step * sd < _LARGEST_STEP and self._chernoff(t + 2 * step) <= ceiling:
            step *= 2
        return step

    @cached_property
    def _neighbours(self) -> tuple[_Neighbours, _Neighbours]:
        return self._tilts_below(), self._tilts_above()

    def _tilts_below(self) -> _Neighbours:
        """These bound the copies of the step that start below the cutoff."""
        gaps = self.t * np.array(_SHARES_BELOW)
        if self.t * self.sd > _FAR_DEPTH:
            gaps = np.append(gaps, np.array(_GAPS_BELOW) / self.sd)
        excesses = [self._chernoff(self.t - gap) - self.log_scale for gap in gaps]
        return _Neighbours(gaps, np.array(excesses))

    def _tilts_above(self) -> _Neighbours:
        """These bound the copies that start above it. The widest gaps may leave the CGF's domain."""
        gap = max(_FIRST_GAP_ABOVE / self.sd, self.t)
        gaps = []
        excesses = []
        while True:
            excess = self._chernoff(self.t + gap) - self.log_scale
            gaps.append(gap)
            excesses.append(excess)
            if excess < _SMALL_EXCESS:
                break
            gap = gap / 2
        return _Neighbours(np.array(gaps), np.nan_to_num(excesses, nan=np.inf, posinf=np.inf))

    def period(self, allowed: float) -> float:
        """The shortest period P at which the nearest copy on each side, exp(excess - g P), is at most `allowed`."""
        periods = []
        for gaps, excesses in self._neighbours:
            needed = (excesses - math.log(allowed)) / gaps
            periods.append(np.min(needed))
        return max(periods)

    def aliased(self, period: float) -> float:
        """An upper bound on what all the periodic copies of the step, on both sides, add to the tilted tail."""
        total = 0.0
        for gaps, excesses in self._neighbours:
            decay = gaps * period
            log_bounds = excesses - decay - np.log(-np.expm1(-decay))
            total += np.exp(np.min(log_bounds))
        return total
