"""The infinite-resampling tail P(S >= s), with bounds. docs/tails.md describes the method."""

import math
from fractions import Fraction

import numpy as np

from pyspacrt.kernels.tails.saddlepoint import log_normal_tails
from pyspacrt.tails.approximate.sum_block import SumBlock, bounded_logs
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.exact.enumeration import enumerate_tail
from pyspacrt.tails.exact.inversion import MAX_FREQUENCIES, Inverted, fast_length, invert, invert_on_lattice
from pyspacrt.tails.exact.tilt_choice import TiltChoice
from pyspacrt.tails.exact.tilted import tilt
from pyspacrt.tails.ladder import FAST_ERROR, WIDEST
from pyspacrt.tails.laws.standard import Categorical, Normal, _CountLaw, _spread

_ROUNDING = 1e-8
"""Relative slack in the bounds, for rounding in exp(K(t) - t s), which is worst beside a pole of K."""
_FEW_TERMS, _FEW_LONG_TERMS = 200, 20
"""Sums this short are enumerated. The second is for terms with long tables."""
MOST_TABLE_WORK = 1e6
"""Of terms times their tables' values, for the search here."""
_SHORT_TABLE = 17
"""Dosages, rounded to quarters, take this many values."""


def exact_tail(total: WeightedSum, s: float, rtol: float, quick: bool = False, floor: float = -math.inf) -> np.ndarray:
    """Logarithms of a lower bound, an estimate and an upper bound.

    With `quick`, the compiled route goes first, and a tail that is surely under `floor` is only bounded.
    """
    if s > total.highest + total.tolerance(s):
        return np.full(3, -np.inf)
    if s <= total.lowest + total.tolerance(s):
        return np.zeros(3)
    if isinstance(total.law, Normal):
        logs = np.repeat(log_normal_tails(np.array([s / total.sd])), 3)
    elif s >= total.highest - total.tolerance(s):
        a = total.weights
        logs = np.full(3, total.law._log_end_mass(a > 0)[a != 0].sum())
    else:
        found = compiled_tail(total, s, rtol, floor, quick)
        logs = _Search(total, s, rtol).run() if found is None else found
        if logs[1] == -math.inf:
            return logs
    return logs + np.array([-1, 0, 1]) * (_ROUNDING + 1e-13 * abs(logs[1]))


def compiled_tail(total: WeightedSum, s: float, rtol: float, floor: float, is_wanted: bool) -> np.ndarray | None:
    """As `exact_tail`, for s inside the support. None if the small terms do not blur the sum enough for `rtol`."""
    tables = total.law._detailed_tables
    values = np.count_nonzero(tables[1]) if tables and tables[1].shape[1] > _SHORT_TABLE else 0
    # Visiting every value of a long table for every term would take minutes.
    is_only_way = total.weights.size * values > MOST_TABLE_WORK
    is_long = total.weights.size > (_FEW_LONG_TERMS if values else _FEW_TERMS)
    if not ((is_wanted or is_only_way) and is_long and rtol >= FAST_ERROR):
        return None
    signs, z, floors = np.array([[1], [s / total.sd], [floor]])
    block = SumBlock(total.law, total.weights)
    tails = block.upper_tails(np.zeros(1, int), signs, z, floors, WIDEST if is_wanted else rtol)
    half_width = tails["error"] + tails["atoms"]
    is_accurate = 2 * tails["error"] <= rtol and 2 * half_width <= WIDEST
    if is_only_way and np.isnan(tails["log_tail"][0]):
        return np.array([-np.inf, tails["log_bound"][0], tails["log_bound"][0]])
    return bounded_logs(tails, half_width, half_width)[0] if is_accurate or is_only_way else None


class _Search:
    """Narrows bounds on E_t[exp(-t X); X >= 0] until they meet `rtol` or every route is spent."""

    def __init__(self, total: WeightedSum, s: float, rtol: float) -> None:
        self.total = total
        self.rtol = 0.999 * rtol
        self.tolerance = total.tolerance(s)
        self.spacing = _lattice_spacing(total)
        self.s = _between_lattice_points(total, s, self.spacing) if self.spacing else s
        self.choice = TiltChoice(total, self.s)
        self.t, self.sd, self.log_scale = self.choice.t, self.choice.sd, self.choice.log_scale
        self.tilted = tilt(total, self.s, self.t)
        self.low = 0.0
        self.estimate = 0.5
        self.high = 1.0
        self.tied = 0.0

    def run(self) -> np.ndarray:
        if self.tilted.size <= 200:
            self._enumerate(1 << 15, prune=False)
        if not self._is_done():
            self._invert()
        # What keeps wide bounds apart is nearly always an atom at the cutoff, which the upper one counts.
        too_wide = self.high > self.low * (1 + max(self.rtol, 0.05))
        estimate = self.high if too_wide else min(max(self.estimate, self.low), self.high)
        with np.errstate(divide="ignore"):
            return np.log([self.low, estimate, self.high]) + self.log_scale

    def _is_done(self) -> bool:
        return self.high <= self.low * (1 + self.rtol)

    def _narrow(self, low: float, estimate: float, high: float) -> None:
        if high - low <= self.high - self.low:
            self.estimate = estimate
        self.low, self.high = max(self.low, low), min(self.high, high)

    def _enumerate(self, max_states: int, prune: bool) -> None:
        floor = 1e-17
        while True:
            listed = enumerate_tail(
                self.tilted, self.t, self.tolerance, floor=floor, max_states=max_states, prune=prune
            )
            if listed is None:
                return
            self.tied = listed.tied
            self._narrow(listed.found, listed.found, listed.found + listed.unlisted)
            if prune or self._is_done() or floor < 1e-200:
                return
            floor *= floor

    def _invert(self) -> None:
        guess = min(0.4 / (1 + self.t * self.sd), self.high)
        resolution = min(self.rtol / 1.15, 0.1) / (2 * self.t + 0.5 / self.sd)
        may_enumerate = self.tilted.size <= 20_000
        previous_gap = math.inf
        for _ in range(8):
            allowed = guess * min(self.rtol / 100, 1e-9 if self.spacing else 1e-4)
            period, inverted = self._one_inversion(self.choice.period(allowed), resolution)
            aliased = self.choice.aliased(period)
            self._take(inverted, aliased)
            gap = 2 * inverted.half_width / max(inverted.estimate, 1e-300)
            exhausted = inverted.frequencies < fast_length(period / resolution)
            exhausted |= inverted.frequencies == MAX_FREQUENCIES
            if not self._is_done() and may_enumerate and (exhausted or gap > previous_gap / 1.5):
                may_enumerate = False
                self._enumerate(int(np.clip(1e7 / self.tilted.size, 256, 1 << 17)), prune=True)
                self._take(inverted, aliased)
            if self._is_done() or (exhausted and aliased < self.rtol * self.high / 10):
                return
            guess = min(guess, max(self.low, self.high / 100))
            previous_gap = gap
            shortfall = (self.high - self.low) / (self.high * self.rtol)
            resolution = period / inverted.frequencies / min(max(1.5 * shortfall, 2), 32)

    def _one_inversion(self, period: float, resolution: float) -> tuple[float, Inverted]:
        if self.spacing and period / self.spacing < min(MAX_FREQUENCIES, 16 * period / resolution):
            count = fast_length(period / self.spacing / 2 + 1)
            if inverted := invert_on_lattice(self.tilted, self.t, self.spacing, count):
                # More frequencies cannot improve on this.
                return (2 * count - 1) * self.spacing, inverted._replace(frequencies=MAX_FREQUENCIES)
        return period, invert(self.tilted, self.t, period, fast_length(period / resolution))

    def _take(self, inverted: Inverted, aliased: float) -> None:
        """The smoothed step is 1/2 at a tie and its lower bound 0, so known ties are added back."""
        estimate, half_width, _ = inverted
        self._narrow(estimate - half_width - aliased + self.tied, estimate + self.tied / 2, estimate + half_width)


def _common_divisor(values: np.ndarray) -> float:
    """The largest step that divides every value, or 0 if it is under 1e-6 of the largest."""
    largest = step = float(np.abs(values).max())
    while True:
        multiples = values / step
        misfit = np.abs(multiples - np.rint(multiples)) * step
        worst = int(np.argmax(misfit))
        if misfit[worst] <= 1e-14 * largest:
            return step if np.count_nonzero(np.rint(multiples)) == np.count_nonzero(values) else 0.0
        denominator = Fraction(multiples[worst]).limit_denominator(100_000).denominator
        step /= denominator
        if denominator == 1 or step < 1e-6 * largest:
            return 0.0


def _lattice_spacing(total: WeightedSum) -> float:
    law = total.law
    spacing = _common_divisor(total.weights) if isinstance(law, _CountLaw | Categorical) else 0.0
    if spacing and isinstance(law, Categorical):
        spacing *= _common_divisor((law._values - law.support[0][:, None])[law._masses > 0])
    return spacing


def _between_lattice_points(total: WeightedSum, s: float, spacing: float) -> float:
    """The cutoff with the same tail that lies half-way between two possible sums, clear of any tie."""
    a, law = total.weights, total.law
    above_origin = s + a @ _spread(law.mean - law.support[0], a.size)
    return s - above_origin + (math.ceil((above_origin - total.tolerance(s)) / spacing) - 0.5) * spacing
