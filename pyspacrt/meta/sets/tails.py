"""The null distributions of sums of several cohorts' scores, and of sums of their squares.

Take T = c'S, for the entries' scores S with the covariance Sigma (see `stacked`). Its terms are those of the carriers,
but a summary does not say who carries which variants. Among entry j's carriers, a sample's coefficient in T has the
mean (Sigma c)_j / R_jj. Of that, own_j is due to j itself and others_j to the other variants, so a carrier is given

    move = own_j + load x others_j

Its term in T has its length in S_j times sqrt(move^2 + spread_j), where spread_j is the coefficient's variance that
the loads leave unexplained. And through j, it holds the part share x R_jj c_j move of Var T. That is exact for variants
that share no carriers, and for those that share all: a case who carries ten linked variants counts as one event.
`tails.approximate.quadratic` then gives the saddlepoint.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from pyspacrt.meta.sets.stacked import Stacked
from pyspacrt.sets.combine import blend_root
from pyspacrt.sets.skewed_tails import GroupedTails, TermGroup, grouped_terms, listed_groups
from pyspacrt.tails.approximate.quadratic import TermShape, shapes_of, sum_log_tail
from pyspacrt.tails.laws.standard import Categorical

_REACH_SLACK = 0.9
"""Terms that add up to this share of a sum are taken to reach it, since the stored lengths are off by some percent."""
_COUNT_SLACK = 0.1
"""For the same reason, a number of terms is rounded up only from this far over a whole number."""
_NEAR_ZERO = 1e-6
"""Under this |z|, one Newton step gives the effect."""


class Shapes(NamedTuple):
    """The standardised distributions of all cohorts' terms. Each array has an entry for each."""

    laws: list[TermShape]
    values: np.ndarray
    masses: np.ndarray
    """Both are shapes x values, in rising order. A shorter row ends in zeros."""
    ends: np.ndarray
    """2 x shapes: the sizes of the least value and of the greatest."""
    log_end_masses: np.ndarray
    """2 x shapes: their log probabilities."""

    @classmethod
    def of(cls, histograms: list[list[float]]) -> tuple["Shapes", np.ndarray]:
        """From the stored shapes, each its values and then their masses. Also returns the place of each.

        Similar ones become one, as they do within a cohort.
        """
        histograms = histograms or [[-1, 1, 0.5, 0.5]]
        values, masses = np.zeros((2, len(histograms), max(map(len, histograms)) // 2))
        for row, histogram in enumerate(histograms):
            size = len(histogram) // 2
            values[row, :size] = histogram[:size]
            masses[row, :size] = histogram[size:]
        laws, places = shapes_of(Categorical(values, masses / masses.sum(axis=1, keepdims=True)))

        atoms = [law.atoms() for law in laws]
        masses = np.array([chances for _, chances in atoms])
        values = np.array([points for points, _ in atoms]) * (masses > 0)
        rows = np.arange(len(laws))
        last = np.count_nonzero(masses, axis=1) - 1
        ends = np.array([-values[:, 0], values[rows, last]])
        return cls(laws, values, masses, ends, np.log([masses[:, 0], masses[rows, last]])), places


class _Moves:
    """The module's quantities for some sums at once. Their `coefficients` are entries x sums."""

    def __init__(self, stacked: Stacked, coefficients: np.ndarray) -> None:
        own = coefficients * stacked.records["variance"][:, None]
        others = stacked.covariance_times(coefficients) - own
        self.own_parts = coefficients * own
        self.other_parts = coefficients * others
        """Entries x sums. A term's part of a sum's variance is its share times own_parts + load x other_parts."""

        to_squared_moves = stacked.inverse_squares**2
        own_squares, products, other_squares = (
            np.einsum("ij,ij->i", first, second) * to_squared_moves
            for first, second in ((own, own), (own, others), (others, others))
        )
        by_pairs = stacked.overlap_variances @ np.sum(coefficients**2, axis=1)
        spreads = np.maximum(by_pairs - stacked.load_variances * other_squares, 0)
        entry = stacked.terms.entry
        load = stacked.terms.load
        squared = (own_squares + spreads)[entry] + 2 * load * products[entry] + load**2 * other_squares[entry]
        self.lengths = stacked.terms.length * np.sqrt(np.maximum(squared, 0))
        """Of each term, along all the sums together."""


class ScoreSum:
    """T = c'S, where c are the `coefficients` of the entries."""

    def __init__(self, stacked: Stacked, shapes: Shapes, coefficients: np.ndarray) -> None:
        self._shapes = shapes
        moves = _Moves(stacked, coefficients[:, None])
        self.value = float(coefficients @ stacked.scores)
        self.variance = float(np.sum(moves.own_parts + moves.other_parts))

        terms = stacked.terms
        variances = terms.share * (moves.own_parts[terms.entry, 0] + terms.load * moves.other_parts[terms.entry, 0])
        used = np.flatnonzero(variances * moves.lengths > 0)
        # These have an entry for each group of terms that has a part in T.
        self._shape = terms.shape[used]
        self._lengths = moves.lengths[used]
        self._variances = variances[used]
        self._signs = np.sign(coefficients[terms.entry[used]])

    def log_tail(self) -> float:
        """log P(|T| >= |its value|)."""
        one_row = np.zeros(self._shape.size, int)
        by_group = grouped_terms(self._shape, self._lengths, self._variances, one_row, np.ones((1, 1)))
        shapes, steps, shares = listed_groups(by_group, self._shapes.laws)
        log_tail = sum_log_tail(abs(self.value), self.variance, shapes, steps, shares[0], self._lattice_power())
        return max(log_tail, self.log_floor())

    def _lattice_power(self) -> float:
        """How nearly the terms have one jump d: |E exp(2 pi i jump / d)|, in which each counts by its variance."""
        jumps = self._lengths * self._shapes.ends.sum(axis=0)[self._shape]
        phases = 2 * np.pi * jumps / np.average(jumps, weights=self._variances)
        return float(abs(np.average(np.exp(1j * phases), weights=self._variances)))

    def log_floor(self) -> float:
        """The log chance that the terms with the longest reach, as few as could make up T, are all at their ends.

        The tail is at least that. It matters where all carriers are cases: T is then at the edge of its support, and
        a slight error in the lengths could put it outside.
        """
        side = (self._signs * self.value > 0).astype(int)
        reaches = self._lengths * self._shapes.ends[side, self._shape]
        order = np.argsort(-reaches)
        reaches = reaches[order]
        counts = (self._variances / self._lengths**2)[order]
        by_longer_terms = np.cumsum(counts * reaches) - counts * reaches
        needed = ((_REACH_SLACK * abs(self.value) - by_longer_terms) / reaches).clip(0, counts)
        if not needed.any():
            return 0.0
        log_mass = np.average(self._shapes.log_end_masses[side, self._shape][order], weights=needed)
        return float(log_mass * max(math.ceil(needed.sum() - _COUNT_SLACK), 1))

    def log_ratio(self) -> float:
        """The effect b on a log scale, at which T is its own expectation: K'(b) = T, where K is T's CGF.

        Tilting a Bernoulli term by b multiplies its odds by e^b, so that is the maximum-likelihood log odds ratio with
        the null model held fixed. T is kept about half a jump inside its support, as Firth's penalty would keep it.
        """
        values = self._shapes.values[self._shape] * (self._signs * self._lengths)[:, None]
        masses = self._shapes.masses[self._shape]
        counts = self._variances / self._lengths**2 * (self.variance / self._variances.sum())

        side = (self._signs * self.value > 0).astype(int)
        reach = counts @ (self._lengths * self._shapes.ends[side, self._shape])
        jump = np.average(np.ptp(values, axis=1), weights=self._variances)
        size = min(abs(self.value), reach - reach * jump / (2 * reach + jump))
        towards_value = values * np.sign(self.value)

        def excess(tilt: float) -> float:
            exponents = tilt * towards_value
            tilted = masses * np.exp(exponents - exponents.max(axis=1, keepdims=True))
            return counts @ (np.sum(tilted * towards_value, axis=1) / tilted.sum(axis=1)) - size

        if size < _NEAR_ZERO * math.sqrt(self.variance):
            return self.value / self.variance
        far = 1 / jump
        while excess(far) < 0:
            far *= 2
        return math.copysign(optimize.brentq(excess, 0, far, rtol=1e-6), self.value)


class CombinedTails(GroupedTails):
    """The tails of one set's blends. The weighted scores are A'S, where A is `coefficients`, entries x columns."""

    def __init__(
        self, stacked: Stacked, shapes: Shapes, coefficients: sparse.csc_array, covariance: np.ndarray
    ) -> None:
        super().__init__(covariance, shapes.laws)
        self._stacked = stacked
        self._all_shapes = shapes
        self._coefficients = coefficients

    def log_tail(self, share: float, statistic: float) -> float:
        # Q is at least the square of its part along any direction, so the observed direction gives it a floor.
        observed = self._coefficients.T @ self._stacked.scores
        direction = blend_root(blend_root(observed, share), share)
        along = ScoreSum(self._stacked, self._all_shapes, self._coefficients @ direction)
        return float(np.maximum(super().log_tail(share, statistic), along.log_floor()))

    def _variances_by_group(self, to_components: np.ndarray) -> dict[TermGroup, np.ndarray]:
        """Each component is a sum as in `ScoreSum`, and a term's length is that of its moves along all of them."""
        stacked = self._stacked
        coefficients = self._coefficients @ to_components
        moves = _Moves(stacked, coefficients)

        # Each term is listed twice: for its own part, and for its part through the other variants.
        terms = stacked.terms
        used = np.flatnonzero(coefficients.any(axis=1)[terms.entry] & (moves.lengths > 0))
        twice = np.tile(used, 2)
        factors = np.append(terms.share[used], (terms.share * terms.load)[used])
        rows = np.append(terms.entry[used], stacked.size + terms.entry[used])
        parts = np.vstack([moves.own_parts, moves.other_parts])
        by_group = grouped_terms(terms.shape[twice], moves.lengths[twice], factors, rows, parts)
        return {group: np.maximum(variances, 0) for group, variances in by_group.items()}
