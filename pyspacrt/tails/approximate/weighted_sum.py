"""The resampled statistic: a weighted sum of centred, independent terms."""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.kernels.tails import cgf
from pyspacrt.kernels.tails.cgf import Terms
from pyspacrt.kernels.tails.saddlepoint import outer_tail
from pyspacrt.tails.laws.standard import Law, Normal, _CountLaw, _spread
from pyspacrt.tails.result import Diagnostics


class Saddlepoint(NamedTuple):
    log_tail: float
    """Of the tail away from zero; NaN when there is no root or the formula leaves (0, 1)."""
    t: float
    curvature: float
    r: float


class WeightedSum:
    """sum a_i (W_i - E W_i). Weights and cutoffs are held in multiples of `unit`, so that powers stay finite.

    With `carriers`, the saddlepoint takes fastSPA's shortcut: all other rows become one normal term.
    """

    def __init__(self, law: Law, weights: np.ndarray, carriers: np.ndarray | None = None) -> None:
        if law.mean.size not in (1, weights.size):
            raise InputError(f"weights has {weights.size} values but the law has {law.mean.size} observations.")
        self.law, self._carriers = law, carriers
        self.unit = math.ldexp(1.0, math.frexp(cgf.largest_magnitude(weights))[1] - 1)
        self.weights = weights / self.unit
        moments = [_spread(x, weights.size) for x in (law.mean, law.variance, law.bernstein_scale, *law.support)]
        described = cgf.describe_sum(self.weights, *moments)
        self.variance, self._bernstein_total, self._bernstein_top, self.lowest, self.highest, size = described
        self.sd = math.sqrt(self.variance)
        self._size = self.sd + (0.0 if isinstance(law, Normal) else size)  # A normal sum has no ties.

    def negated(self) -> "WeightedSum":
        """In the same `unit`, so that cutoffs carry over."""
        other = copy.copy(self)
        other.weights = -self.weights
        other.lowest = -self.highest
        other.highest = -self.lowest
        return other

    def tolerance(self, s: float) -> float:
        """Sums this close to `s` differ by rounding alone, and count as ties."""
        return 1e-12 * (self._size + abs(s))

    def is_interior(self, s: float) -> bool:
        return self.lowest + self.tolerance(s) < s < self.highest - self.tolerance(s)

    def diagnostics(self, s: float) -> Diagnostics:
        scale = self._bernstein_total / self.variance / self.sd
        depth = abs(s) / self.sd
        reach = self._bernstein_top * abs(s) / self.variance
        return Diagnostics(scale * math.sqrt(self.weights.size), depth, reach, scale * (1 + depth))

    @cached_property
    def skew(self) -> float:
        """The Lyapunov ratio, sum E|term|^3 / V^1.5: about 1 / sqrt(the number of events that decide the sum)."""
        if isinstance(self.law, _CountLaw):
            return self._bernstein_total / self.sd**3
        cubes = self.weights**2 * np.abs(self.weights)
        return float(cubes @ _spread(self.law._third_moment, cubes.size)) / self.sd**3

    def cgf(self, t: float) -> float:
        terms, series, _ = self.law._terms(self.weights, None, 2 * abs(t))
        return cgf.cgf_value(terms, series, t)

    def saddlepoint(self, s: float, barndorff: bool = False) -> Saddlepoint:
        if not self.is_interior(s):
            return Saddlepoint(math.nan, math.nan, math.nan, math.nan)
        start = s / self.variance
        reach = 2 * self.law._reach
        argument = 4 * abs(start)
        while True:
            terms, series, limit = self._saddlepoint_terms(argument)
            found = Saddlepoint(*outer_tail(terms, series, s, start, reach, barndorff))
            # Weights are under 2 in size. A tabulated law is refined until it covers the root.
            if limit == math.inf or 2 * abs(found.t) <= limit:
                return found
            argument = 4 * limit

    def _saddlepoint_terms(self, argument: float) -> tuple[Terms, np.ndarray, float]:
        rows = self._carriers
        if rows is None:
            return self.law._terms(self.weights, None, argument)
        terms, series, limit = self.law._terms(self.weights[rows], rows, argument)
        others = self.weights**2 * self.law.variance
        others[rows] = 0
        return terms, series + others.sum() * (np.arange(series.size) == 2), limit
