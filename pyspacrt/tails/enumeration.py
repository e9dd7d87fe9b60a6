"""The tilted tail by listing outcomes: two half sums, with ties merged, that meet in the middle."""

from typing import NamedTuple

import numpy as np

from pyspacrt.tails.tilted import Tilted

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
    entropy = np.cumsum([-masses @ np.log(masses + 1e-300) for _, masses in terms])
    middle = int(np.searchsorted(entropy, entropy[-1] / 2, side="right"))
    halves, unlisted = [], 0.0
    for part in (terms[:middle], terms[middle:]):
        states = np.zeros(1), np.ones(1)
        for term in part:
            term, lost_term = _heaviest(term, floor, 1 << 20)
            room = 8 * max_states // term[0].size + 1
            if not prune and states[0].size > min(room, max_states):
                return None
            states, lost_states = _heaviest(states, floor, min(room, max_states))
            states = _convolve(states, term, tolerance / 50)
            unlisted += lost_term + lost_states
        halves.append(states)
    found, tied = _meet(halves[0], halves[1], tilted.offset, t, tolerance)
    return Enumerated(found, unlisted, tied)


def _heaviest(distribution: Distribution, floor: float, most: int) -> tuple[Distribution, float]:
    values, masses = distribution
    keep = masses >= min(floor, masses.max())
    if masses.size > most:
        keep[np.argpartition(masses, -most)[:-most]] = False
    return (values[keep], masses[keep]), float(masses[~keep].sum())


def _convolve(states: Distribution, term: Distribution, tolerance: float) -> Distribution:
    values, masses = np.add.outer(term[0], states[0]).ravel(), np.outer(term[1], states[1]).ravel()
    order = np.argsort(values, kind="stable")
    values = values[order]
    starts = np.flatnonzero(np.concatenate([[True], values[1:] - values[:-1] > tolerance]))
    return values[starts], np.add.reduceat(masses[order], starts)


def _meet(left: Distribution, right: Distribution, offset: float, t: float, tolerance: float) -> tuple[float, float]:
    needed = -offset - left[0]
    first = np.searchsorted(right[0], needed - tolerance)
    after_ties = np.searchsorted(right[0], needed + tolerance, side="right")
    with np.errstate(divide="ignore"):
        suffix = np.append(np.logaddexp.accumulate((np.log(right[1]) - t * right[0])[::-1])[::-1], -np.inf)
    found = left[1] @ np.exp(suffix[first] + t * needed)
    cumulative = np.append(0.0, np.cumsum(right[1]))
    return float(found), float(left[1] @ (cumulative[after_ties] - cumulative[first]))
