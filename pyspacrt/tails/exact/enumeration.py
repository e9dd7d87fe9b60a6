"""The tilted tail, E_t[exp(-t X); X >= 0], by enumeration that meets in the middle (Horowitz and Sahni 1974).

The terms are split into two halves, so that X = offset + L + R. The outcomes of L and of R are listed apart, with ties
merged, which takes about the square root of the number of X's outcomes. Then

    E_t[exp(-t X); X >= 0] = sum_l P(l) exp(t c) sum_{r >= c} P(r) exp(-t r),    c = -offset - l,

and the inner sums are cumulative sums over the sorted r. See `bounded_tail` for the tilt.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.tails.discrete import add_term, entropy
from pyspacrt.tails.exact.tilted import Tilted

Distribution = tuple[np.ndarray, np.ndarray]
"""Values, and their masses."""
_MOST_VALUES = 1e7
"""A sum is not enumerated if its number of terms, times any term's number of values, is over this."""
_MERGING_DIVISOR = 50
"""Outcomes of a half sum are merged within the tolerance for ties over this. Each merge can move one that far."""


class Enumerated(NamedTuple):
    """The tilted tail lies between `found` and `found + unlisted`."""

    found: float
    """E_t[exp(-t X); X >= 0] over the outcomes listed."""
    unlisted: float
    """An upper bound on the mass of the others."""
    tied: float
    """The listed mass at X = 0."""


def enumerate_tail(
    tilted: Tilted, t: float, tolerance: float, *, floor: float, max_states: int, prune: bool
) -> Enumerated | None:
    """The tilted tail from a list of outcomes, or None if they are too many.

    An X within `tolerance` of 0 is a tie, and counts in the tail. Outcomes lighter than `floor` go unlisted. When a
    half sum has over `max_states` outcomes, the heaviest are kept if `prune`, and otherwise the enumeration gives up.
    """
    terms = []
    for values, masses in tilted.distributions():
        # A term without values is one whose counts were too many to list.
        if not 0 < values.size * tilted.size <= _MOST_VALUES:
            return None
        terms.append((values, masses))

    merging_tolerance = tolerance / _MERGING_DIVISOR
    halves = []
    unlisted = 0.0
    for half in _halves_of_equal_entropy(terms):
        # The empty sum is 0 for certain.
        values = np.zeros(1)
        masses = np.ones(1)
        for term in half:
            values, masses, lost = add_term((values, masses), term, floor, max_states, prune, merging_tolerance)
            if values.size == 0:
                return None
            unlisted += lost
        halves.append((values, masses))

    left, right = halves
    found, tied = _meet(left, right, tilted.offset, t, tolerance)
    return Enumerated(found, unlisted, tied)


def _halves_of_equal_entropy(terms: Sequence[Distribution]) -> tuple[Sequence[Distribution], Sequence[Distribution]]:
    """Split the terms so that both halves have about the same effective number of outcomes."""
    cumulative = np.cumsum([entropy(masses) for _, masses in terms])
    middle = int(np.searchsorted(cumulative, cumulative[-1] / 2, side="right"))
    return terms[:middle], terms[middle:]


def _meet(left: Distribution, right: Distribution, offset: float, t: float, tolerance: float) -> tuple[float, float]:
    """E[exp(-t X); X >= 0] and P(X = 0) for X = offset + left + right. The values of `right` must rise."""
    left_values, left_masses = left
    right_values, right_masses = right
    # For each left outcome: the right value that makes X = 0, and the range of right outcomes that tie with it.
    needed = -offset - left_values
    first_tie = np.searchsorted(right_values, needed - tolerance)
    after_ties = np.searchsorted(right_values, needed + tolerance, side="right")

    # log_suffix[j] is the log of the sum of P(r) exp(-t r) from the j-th right outcome on.
    with np.errstate(divide="ignore"):
        log_terms = np.log(right_masses) - t * right_values
        from_the_end = np.logaddexp.accumulate(log_terms[::-1])
        log_suffix = np.append(from_the_end[::-1], -np.inf)
    found = left_masses @ np.exp(log_suffix[first_tie] + t * needed)

    cumulative = np.append(0.0, np.cumsum(right_masses))
    tied = left_masses @ (cumulative[after_ties] - cumulative[first_tie])
    return float(found), float(tied)
