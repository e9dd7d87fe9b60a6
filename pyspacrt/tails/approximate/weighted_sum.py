"""The resampled statistic of one test, S = sum_i a_i (W_i - E W_i), with its saddlepoint tail and its diagnostics.

The weights a_i are fixed, and the W_i are independent draws from a null distribution, the `Law`. The plain engine takes
every kind of tail from this form. docs/tails.md has the formulas, and Niu et al.'s Theorem 1 bounds their error.
"""

import copy
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.kernels.tails import cgf
from pyspacrt.kernels.tails.cgf import Terms
from pyspacrt.kernels.tails.saddlepoint import outer_tail
from pyspacrt.kernels.tails.series import VARIANCE
from pyspacrt.tails.laws.standard import Law, Normal, _broadcast, _CountLaw
from pyspacrt.tails.result import Diagnostics

_ROUNDING = 1e-12
"""Sums that differ by this share of their parts' size are ties."""
_LARGEST_WEIGHT = 2
"""In a sum's `unit`, every |weight| is under this."""
_RULE_GROWTH = 4
"""A long table's quadrature rule first covers |t a| up to this multiple of the guess at t, and grows by this factor."""


class Saddlepoint(NamedTuple):
    """The saddlepoint approximation at one observed sum s."""

    log_tail: float
    """Of the tail away from zero; NaN when there is no root or the formula leaves (0, 1)."""
    t: float
    """The root of K'(t) = s."""
    curvature: float
    """K''(t)."""
    r: float
    """sqrt(2 (t s - K(t)))."""


class WeightedSum:
    """sum a_i (W_i - E W_i). Weights and cutoffs are held in multiples of `unit`, so that powers stay finite.

    With `carriers`, an array of rows, the saddlepoint takes fastSPA's shortcut (Dey et al. 2017): all other rows become
    one normal term.
    """

    def __init__(self, law: Law, weights: np.ndarray, carriers: np.ndarray | None = None) -> None:
        n = weights.size
        if law.mean.size not in (1, n):
            raise InputError(f"weights has {weights.size} values but the law has {law.mean.size} observations.")
        self.law = law
        self._carriers = carriers
        self.unit = _power_of_two_under(cgf.largest_magnitude(weights))
        """A power of two, so that dividing by it rounds nothing."""
        self.weights = weights / self.unit
        """Those of constant terms, and those that are only rounding noise, are set to 0 below."""

        least_values, greatest_values = law.support
        variance, bernstein_total, largest_bernstein, lowest, highest, size_of_means = cgf.describe_sum(
            self.weights,
            _broadcast(law.mean, n),
            _broadcast(law.variance, n),
            _broadcast(law.bernstein_scale, n),
            _broadcast(least_values, n),
            _broadcast(greatest_values, n),
        )
        self.variance = variance
        self.sd = math.sqrt(variance)
        self.lowest = lowest
        """The least possible sum, which may be minus infinity."""
        self.highest = highest
        """The greatest."""
        self._bernstein_total = bernstein_total
        """sum b_i v_i, over the terms' Bernstein scales b_i and variances v_i."""
        self._largest_bernstein = largest_bernstein
        """max b_i."""
        self._size = self.sd + (0.0 if isinstance(law, Normal) else size_of_means)
        """The size to which rounding errors are relative. A normal sum has no ties, so its means do not count."""

    def negated(self) -> "WeightedSum":
        """-S, in the same `unit`, so that cutoffs carry over."""
        other = copy.copy(self)
        other.weights = -self.weights
        other.lowest = -self.highest
        other.highest = -self.lowest
        return other

    def tolerance(self, s: float) -> float:
        """Sums this close to `s` differ by rounding alone, and count as ties."""
        return _ROUNDING * (self._size + abs(s))

    def is_interior(self, s: float) -> bool:
        """Whether s is inside the support, and ties with neither of its ends. Only then is there a saddlepoint."""
        tolerance = self.tolerance(s)
        return self.lowest + tolerance < s < self.highest - tolerance

    def diagnostics(self, s: float) -> Diagnostics:
        """The quantities of Niu et al.'s Theorem 1, at the observed sum s. B / sqrt(n) is sum b_i v_i / sd^3."""
        scale = self._bernstein_total / self.variance / self.sd
        depth = abs(s) / self.sd
        return Diagnostics(
            B=scale * math.sqrt(self.weights.size),
            Z=depth,
            D=self._largest_bernstein * abs(s) / self.variance,
            error_scale=scale * (1 + depth),
        )

    @cached_property
    def skew(self) -> float:
        """The Lyapunov ratio, sum E|term|^3 / V^1.5: about 1 / sqrt(the number of events that decide the sum)."""
        if isinstance(self.law, _CountLaw):
            # A count's third absolute moment is taken as its Bernstein scale times its variance.
            return self._bernstein_total / self.sd**3
        cubes = self.weights**2 * np.abs(self.weights)
        third_moments = _broadcast(self.law._third_moment, cubes.size)
        return float(cubes @ third_moments) / self.sd**3

    def cgf(self, t: float) -> float:
        """K(t), from all the terms."""
        terms, series, _ = self.law._terms(self.weights, None, _LARGEST_WEIGHT * abs(t))
        return cgf.cgf_value(terms, series, t)

    def saddlepoint(self, s: float, barndorff: bool = False) -> Saddlepoint:
        """The tail beyond s by Lugannani and Rice's formula, or by Barndorff-Nielsen's. All NaN without a root.

        s is in the sum's `unit`. The search starts from the normal approximation's root, s / V.
        """
        if not self.is_interior(s):
            return Saddlepoint(math.nan, math.nan, math.nan, math.nan)
        normal_root = s / self.variance
        reach = _LARGEST_WEIGHT * self.law._reach
        argument = _RULE_GROWTH * abs(normal_root)
        # A long table is replaced by a quadrature rule, which is refined until it covers the root.
        while True:
            terms, series, limit = self._saddlepoint_terms(argument)
            found = Saddlepoint(*outer_tail(terms, series, s, normal_root, reach, barndorff))
            if limit == math.inf or _LARGEST_WEIGHT * abs(found.t) <= limit:
                return found
            argument = _RULE_GROWTH * limit

    def _saddlepoint_terms(self, argument: float) -> tuple[Terms, np.ndarray, float]:
        """The terms and the cumulant series that the saddlepoint sees, and their limit, as `Law._terms` gives them."""
        rows = self._carriers
        if rows is None:
            return self.law._terms(self.weights, None, argument)
        terms, series, limit = self.law._terms(self.weights[rows], rows, argument)
        other_variances = self.weights**2 * self.law.variance
        other_variances[rows] = 0
        with_normal_term = series.copy()
        with_normal_term[VARIANCE] += other_variances.sum()
        return terms, with_normal_term, limit


def _power_of_two_under(x: float) -> float:
    """The largest power of two that is at most x > 0."""
    _, exponent = math.frexp(x)
    return math.ldexp(1.0, exponent - 1)
