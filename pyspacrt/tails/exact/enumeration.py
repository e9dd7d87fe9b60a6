"""The tilted tail by listing outcomes: two half sums, with ties merged, that meet in the middle."""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.tails.discrete import add_term, entropy
from pyspacrt.tails.exact.tilted import Tilted

Distribution = tuple[np.ndarray, np.ndarray]


class Enumerated(NamedTuple):
    found: float
    """E_t[exp(-t X); X >= 0] over the outcomes listed."""
    unlisted: float
    """The mass of the others."""
    tied: float
    """The listed mass at X = 0."""


def enumerate_tail(
    tilted: Tilted, t: float, tolerance: float, *, floor: float, max_states: int, prune: bool
) -> Enumerated | None:
    """Outcomes lighter than `floor` go unlisted. Past `max_states`, keep the heaviest if `prune`, or give up."""
    terms = []
    for values, masses in tilted.distributions():
        if not 0 < values.size * tilted.size <= 1e7:
            return None
        terms.append((values, masses))
    spread = np.cumsum([entropy(masses) for _, masses in terms])
    middle = int(np.searchsorted(spread, spread[-1] / 2, side="right"))
    halves = []
    unlisted = 0.0
    for part in (terms[:middle], terms[middle:]):
        values, masses = np.zeros(1), np.ones(1)
        for term in part:
            values, masses, lost = add_term((values, masses), term, floor, max_states, prune, tolerance / 50)
            if values.size == 0:
                return None
            unlisted += lost
        halves.append((values, masses))
    found, tied = _meet(halves[0], halves[1], tilted.offset, t, tolerance)
    return Enumerated(found, unlisted, tied)


def _meet(left: Distribution, right: Distribution, offset: float, t: float, tolerance: float) -> tuple[float, float]:
    needed = -offset - left[0]
    first = np.searchsorted(right[0], needed - tolerance)
    after_ties = np.searchsorted(right[0], needed + tolerance, side="right")
    with np.errstate(divide="ignore"):
        log_terms = np.log(right[1]) - t * right[0]
        from_each_on = np.logaddexp.accumulate(log_terms[::-1])[::-1]
        suffix = np.append(from_each_on, -np.inf)
    found = left[1] @ np.exp(suffix[first] + t * needed)
    cumulative = np.append(0.0, np.cumsum(right[1]))
    return float(found), float(left[1] @ (cumulative[after_ties] - cumulative[first]))
