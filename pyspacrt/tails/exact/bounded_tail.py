"""The exact (infinite-resampling) tail P(S >= s), with bounds, by exponential tilting.

With K the CGF of S, X = S - s, and E_t the expectation under the tilt t >= 0,

    P(S >= s) = exp(K(t) - t s) E_t[exp(-t X); X >= 0].

The first factor is Chernoff's bound. The second, the *tilted tail*, lies in [0, 1] and is not small near the
saddlepoint, so absolute accuracy in it is relative accuracy in the tail. It is bounded by enumeration where the terms
are few, and by Fourier inversion otherwise. See "The exact tail" in docs/tails.md.

Cutoffs are in the sum's `unit`. A result is three logarithms: a lower bound, an estimate and an upper bound.
"""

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
from pyspacrt.tails.laws.base import Law, _broadcast, _CountLaw
from pyspacrt.tails.laws.standard import Categorical, Normal
from pyspacrt.tails.sides import ESTIMATE
from pyspacrt.tails.thresholds import FAST_ERROR, WIDEST

_ROUNDING = 1e-8
"""The bounds get this relative slack for rounding in exp(K(t) - t s), which is worst beside a pole of K."""
_ROUNDING_OF_LOG = 1e-13
"""They also get this share of |log p| as slack."""

# Which algorithm a sum gets.
_FEW_TERMS = 200
"""Sums this short are enumerated first."""
_FEW_LONG_TERMS = 20
"""With long tables, only sums this short pass over the compiled route."""
_SHORT_TABLE = 17
"""A table with more values is long. Dosages, rounded to quarters, take this many values."""
MOST_TABLE_WORK = 1e6
"""The search here takes at most this many terms times values of long tables. Above it, the compiled route is used."""

# The search's tolerances.
_RTOL_SHARE = 0.999
"""The search aims a little inside `rtol`, which leaves room for the slack that is added for rounding."""
_WIDEST_FOR_ESTIMATE = 0.05
"""Bounds further apart than this, and than `rtol`, give the upper one as the estimate."""

# Enumeration.
_STATES_WITHOUT_PRUNING = 1 << 15
"""The most outcomes of a half sum in the first enumeration, which gives up rather than prune."""
_FIRST_MASS_FLOOR = 1e-17
"""Lighter outcomes go unlisted at first. The floor is squared while the bounds are too wide."""
_LAST_MASS_FLOOR = 1e-200
_MOST_TERMS_TO_PRUNE = 20_000
"""A longer sum is not enumerated even with pruning."""
_PRUNED_WORK = 1e7
"""An enumeration with pruning has this many terms times states. The states are kept within the next two limits."""
_LEAST_PRUNED_STATES = 256
_MOST_PRUNED_STATES = 1 << 17

# Inversion.
_MOST_INVERSIONS = 8
_NORMAL_PEAK = 0.4
"""About 1 / sqrt(2 pi). Far out, a normal sum's tilted tail is this over t sd, by Mills's ratio."""
_FIRST_GAP_MARGIN = 1.15
"""The first inversion aims at a relative gap between its bounds of `rtol` over this."""
_WIDEST_FIRST_GAP = 0.1
_ALIASING_DIVISOR = 100
"""The period is chosen for aliasing of `rtol` over this, relative to the tail, and no more than the next two."""
_MOST_ALIASING = 1e-4
_MOST_LATTICE_ALIASING = 1e-9
"""On a lattice there is no smoothing, so aliasing is the main error left."""
_NEGLIGIBLE_ALIASING_DIVISOR = 10
"""Aliasing under `rtol` over this does not call for another inversion, once the frequencies have run out."""
_GUESS_DIVISOR = 100
"""The guess at the tilted tail is lowered to its lower bound, but to no less than its upper bound over this."""
_LEAST_PROGRESS = 1.5
"""A gap that shrinks by less than this factor from one inversion to the next has stalled, as it does at an atom."""
_REFINEMENT_MARGIN = 1.5
"""The resolution is refined by this times the factor by which the bounds miss `rtol`, within the next two limits."""
_LEAST_REFINEMENT = 2
_MOST_REFINEMENT = 32
_LATTICE_PREFERENCE = 16
"""A lattice is inverted as one if a period has under this many points for each frequency that smoothing would take."""

# Finding a lattice.
_LATTICE_ROUNDING = 1e-14
"""A value may miss a lattice point by this share of the largest value."""
_FINEST_LATTICE = 1e-6
"""The least spacing, as a share of the largest value."""
_LARGEST_DENOMINATOR = 100_000


def exact_tail(total: WeightedSum, s: float, rtol: float, quick: bool = False, floor: float = -math.inf) -> np.ndarray:
    """Logarithms of a lower bound, an estimate and an upper bound of P(S >= s), ties included.

    The bounds aim to be within the relative distance `rtol`, and are wider if the work runs out. With `quick`, the
    compiled route goes first, and a tail whose logarithm is surely under `floor` is only bounded.
    """
    tolerance = total.tolerance(s)
    if s > total.highest + tolerance:
        return np.full(3, -np.inf)
    if s <= total.lowest + tolerance:
        return np.zeros(3)

    # A normal sum has a closed form, and so has the top of the support, where no saddlepoint exists.
    if isinstance(total.law, Normal):
        z = np.array([s / total.sd])
        logs = np.repeat(log_normal_tails(z), 3)
    elif s >= total.highest - tolerance:
        logs = np.full(3, _log_mass_at_maximum(total))
    else:
        compiled = compiled_tail(total, s, rtol, floor, quick)
        logs = _Search(total, s, rtol).run() if compiled is None else compiled
        if logs[ESTIMATE] == -math.inf:
            return logs
    slack = _ROUNDING + _ROUNDING_OF_LOG * abs(logs[ESTIMATE])
    return logs + np.array([-1, 0, 1]) * slack


def _log_mass_at_maximum(total: WeightedSum) -> float:
    """log P(S is at its maximum): each W is at its greatest value if its weight is positive, and else at its least."""
    a = total.weights
    log_masses = total.law._log_end_mass(a > 0)
    return log_masses[a != 0].sum()


def compiled_tail(total: WeightedSum, s: float, rtol: float, floor: float, is_preferred: bool) -> np.ndarray | None:
    """As `exact_tail`, for s inside the support, by the scans' inversion over a short band of frequencies.

    It is tried on a long sum if it `is_preferred`, or if the search would be too slow. Returns None if it is not tried,
    or if the small terms do not smooth the sum enough for `rtol` and the search can take over.
    """
    table_values = _values_in_long_tables(total.law)
    # Visiting every value of a long table for every term would take minutes.
    is_only_route = total.weights.size * table_values > MOST_TABLE_WORK
    few_terms = _FEW_LONG_TERMS if table_values else _FEW_TERMS
    is_long = total.weights.size > few_terms
    if not ((is_preferred or is_only_route) and is_long and rtol >= FAST_ERROR):
        return None

    # A block of one sum, of which one upper tail is asked.
    block = SumBlock(total.law, total.weights)
    sums = np.zeros(1, int)
    signs = np.ones(1)
    z = np.array([s / total.sd])
    floors = np.array([floor], dtype=float)
    width = WIDEST if is_preferred else rtol
    tails = block.upper_tails(sums, signs, z, floors, width)

    if is_only_route and np.isnan(tails["log_tail"][0]):
        log_chernoff_bound = tails["log_bound"][0]
        return np.array([-np.inf, log_chernoff_bound, log_chernoff_bound])
    # Both errors are relative: the numerical one, and what steps too fine for the band could change.
    half_width = tails["error"] + tails["atoms"]
    is_accurate = 2 * tails["error"] <= rtol and 2 * half_width <= WIDEST
    if is_accurate or is_only_route:
        return bounded_logs(tails, half_width, half_width)[0]
    return None


def _values_in_long_tables(law: Law) -> int:
    """How many possible values the law's shared tables have in all, if they are long. Otherwise 0."""
    if law._detailed_tables is None:
        return 0
    _, masses = law._detailed_tables
    return int(np.count_nonzero(masses)) if masses.shape[1] > _SHORT_TABLE else 0


class _Search:
    """Narrows bounds on the tilted tail, E_t[exp(-t X); X >= 0], until they meet `rtol` or every method is spent.

    Each enumeration or inversion gives valid bounds, so the search keeps their intersection.
    """

    def __init__(self, total: WeightedSum, s: float, rtol: float) -> None:
        self.rtol = _RTOL_SHARE * rtol
        self.tolerance = total.tolerance(s)
        """Sums this close to the cutoff are ties."""
        self.spacing = _lattice_spacing(total)
        """Of the lattice on which the sum lies, or 0 if there is none."""
        cutoff = _between_lattice_points(total, s, self.spacing) if self.spacing else s
        self.choice = TiltChoice(total, cutoff)
        self.t = self.choice.t
        self.tilted = tilt(total, cutoff, self.t)

        # What is known of the tilted tail so far.
        self.low = 0.0
        self.estimate = 0.5
        self.high = 1.0
        self.tied = 0.0
        """The mass at X = 0 that an enumeration has found."""

    def run(self) -> np.ndarray:
        """Logarithms of a lower bound, an estimate and an upper bound of P(S >= s)."""
        if self.tilted.size <= _FEW_TERMS:
            self._enumerate(_STATES_WITHOUT_PRUNING, prune=False)
        if not self._is_done():
            self._invert()

        widest_gap = max(self.rtol, _WIDEST_FOR_ESTIMATE)
        if self.high > self.low * (1 + widest_gap):
            # What keeps wide bounds apart is nearly always an atom at the cutoff, which the upper one counts.
            estimate = self.high
        else:
            estimate = min(max(self.estimate, self.low), self.high)
        with np.errstate(divide="ignore"):
            return np.log([self.low, estimate, self.high]) + self.choice.log_scale

    def _is_done(self) -> bool:
        return self.high <= self.low * (1 + self.rtol)

    def _narrow(self, low: float, estimate: float, high: float) -> None:
        """Intersect the bounds with new ones. The new estimate is taken if its bounds are no wider than those held."""
        if high - low <= self.high - self.low:
            self.estimate = estimate
        self.low = max(self.low, low)
        self.high = min(self.high, high)

    def _enumerate(self, max_states: int, prune: bool) -> None:
        """Narrow the bounds by listing outcomes. Without pruning, list ever lighter ones until the bounds meet."""
        floor = _FIRST_MASS_FLOOR
        while True:
            listed = enumerate_tail(
                self.tilted, self.t, self.tolerance, floor=floor, max_states=max_states, prune=prune
            )
            if listed is None:
                return
            self.tied = listed.tied
            # An unlisted outcome adds between 0 and its mass, since exp(-t X) <= 1 where X >= 0.
            self._narrow(listed.found, listed.found, listed.found + listed.unlisted)
            if prune or self._is_done() or floor < _LAST_MASS_FLOOR:
                return
            floor *= floor

    def _invert(self) -> None:
        """Narrow the bounds by Fourier inversions of ever finer resolution.

        An inversion has two errors. A finite *period* adds aliasing. A finite number of frequencies smooths the step at
        the cutoff over the *resolution*, which is period / frequencies. No resolution separates an atom at the cutoff,
        so when the inversions stall or run out of frequencies, one enumeration with pruning is tried.
        """
        # The aliasing is absolute, so the period needs a guess at the size of the tilted tail.
        guess = min(_NORMAL_PEAK / (1 + self.t * self.choice.sd), self.high)
        most_aliasing = _MOST_LATTICE_ALIASING if self.spacing else _MOST_ALIASING
        relative_aliasing = min(self.rtol / _ALIASING_DIVISOR, most_aliasing)
        resolution = self._first_resolution()
        may_enumerate = self.tilted.size <= _MOST_TERMS_TO_PRUNE
        previous_gap = math.inf

        for _ in range(_MOST_INVERSIONS):
            least_period = self.choice.period(guess * relative_aliasing)
            period, inverted = self._one_inversion(least_period, resolution)
            aliased = self.choice.aliased(period)
            self._take(inverted, aliased)

            gap = inverted.relative_gap
            has_stalled = gap > previous_gap / _LEAST_PROGRESS
            was_cut_short = inverted.frequencies < fast_length(period / resolution)
            is_exhausted = was_cut_short or inverted.frequencies == MAX_FREQUENCIES
            if not self._is_done() and may_enumerate and (is_exhausted or has_stalled):
                may_enumerate = False
                max_states = np.clip(_PRUNED_WORK / self.tilted.size, _LEAST_PRUNED_STATES, _MOST_PRUNED_STATES)
                self._enumerate(int(max_states), prune=True)
                self._take(inverted, aliased)  # Again, now that the ties are known.

            is_aliasing_small = aliased < self.rtol * self.high / _NEGLIGIBLE_ALIASING_DIVISOR
            if self._is_done() or (is_exhausted and is_aliasing_small):
                return
            guess = min(guess, max(self.low, self.high / _GUESS_DIVISOR))
            previous_gap = gap
            resolution = period / inverted.frequencies / self._refinement()

    def _first_resolution(self) -> float:
        """The resolution at which a nearly normal sum would meet `rtol`.

        The relative gap between such a sum's bounds is about resolution * (2 t + 0.5 / sd).
        """
        wanted_gap = min(self.rtol / _FIRST_GAP_MARGIN, _WIDEST_FIRST_GAP)
        return wanted_gap / (2 * self.t + 0.5 / self.choice.sd)

    def _refinement(self) -> float:
        """How many times finer the next inversion should be. A smooth sum's gap is proportional to the resolution."""
        shortfall = (self.high - self.low) / (self.high * self.rtol)
        return min(max(_REFINEMENT_MARGIN * shortfall, _LEAST_REFINEMENT), _MOST_REFINEMENT)

    def _one_inversion(self, period: float, resolution: float) -> tuple[float, Inverted]:
        """Invert on the lattice if that is affordable, and otherwise with smoothing. Also returns the period used."""
        if self.spacing:
            points = period / self.spacing
            most_points = min(MAX_FREQUENCIES, _LATTICE_PREFERENCE * period / resolution)
            if points < most_points:
                count = fast_length(points / 2 + 1)
                inverted = invert_on_lattice(self.tilted, self.t, self.spacing, count)
                if inverted is not None:
                    lattice_period = (2 * count - 1) * self.spacing
                    # More frequencies cannot improve on this.
                    return lattice_period, inverted._replace(frequencies=MAX_FREQUENCIES)
        count = fast_length(period / resolution)
        return period, invert(self.tilted, self.t, period, count)

    def _take(self, inverted: Inverted, aliased: float) -> None:
        """Narrow the bounds by an inversion, to which aliasing may have added up to `aliased`.

        A tie counts in full. But the smoothed step is 1/2 at a tie and its lower bound 0, so known ties are added back.
        """
        low = inverted.estimate - inverted.half_width - aliased + self.tied
        estimate = inverted.estimate + self.tied / 2
        high = inverted.estimate + inverted.half_width
        self._narrow(low, estimate, high)


def _common_divisor(values: np.ndarray) -> float:
    """The largest step of which every value is a whole multiple, up to rounding; or 0 if it would be too fine.

    The step starts at the largest |value|. The value that fits worst is then written as a fraction of the step, and the
    step is divided by that fraction's denominator, until all fit.
    """
    largest = float(np.abs(values).max())
    step = largest
    while True:
        multiples = values / step
        misfit = np.abs(multiples - np.rint(multiples)) * step
        worst = int(np.argmax(misfit))
        if misfit[worst] <= _LATTICE_ROUNDING * largest:
            # A tiny value that rounds to the lattice point 0 is not on the lattice.
            keeps_every_value = np.count_nonzero(np.rint(multiples)) == np.count_nonzero(values)
            return step if keeps_every_value else 0.0
        fraction = Fraction(multiples[worst]).limit_denominator(_LARGEST_DENOMINATOR)
        step /= fraction.denominator
        if fraction.denominator == 1 or step < _FINEST_LATTICE * largest:
            return 0.0


def _lattice_spacing(total: WeightedSum) -> float:
    """A step h such that sum a_i (W_i - min W_i) is always a multiple of h, or 0 if none is found."""
    law = total.law
    if not isinstance(law, _CountLaw | Categorical):
        return 0.0
    spacing = _common_divisor(total.weights)
    if spacing and isinstance(law, Categorical):
        least, _ = law.support
        above_least = law._values - least[:, None]
        spacing *= _common_divisor(above_least[law._masses > 0])
    return spacing


def _between_lattice_points(total: WeightedSum, s: float, spacing: float) -> float:
    """The cutoff with the same tail that lies half-way between two possible sums, clear of any tie."""
    a = total.weights
    least, _ = total.law.support
    # The cutoff for sum a (W - min W), whose lattice passes through 0.
    above_origin = s + a @ _broadcast(total.law.mean - least, a.size)
    first_point_in_tail = math.ceil((above_origin - total.tolerance(s)) / spacing)
    return s - above_origin + (first_point_in_tail - 0.5) * spacing
