"""The exact tail of a sum of binomial terms whose weights take only a few values, by enumeration.

Without a continuous covariate, a barely detected gene's residuals are so. The uncentred sum is then sum_g a_g N_g,
where the number N_g of successes among the terms with the weight a_g is Poisson-binomial. Its atoms are large, so a
grid would have to be fine. Instead each N_g's distribution comes from Panjer's (1981) recursion, and their combinations
are listed. A *state* is one combination's partial sum, with its probability.
"""

import math

import numpy as np

from pyspacrt.kernels.jit import kernel
from pyspacrt.kernels.tails.cgf import Terms, largest_magnitude
from pyspacrt.kernels.tails.panjer import panjer_recursion
from pyspacrt.kernels.vectors import extremes

_MOST_VALUES = 10
"""A sum with more distinct weights than this is declined, since each one multiplies the number of states."""
_MOST_STATES = 20_000
_ROUNDING = 1e-6
"""Weights or sums that differ by this share are equal, since they may have been found in single precision."""
_LARGEST_CHANCE = 0.3
"""Every chance of a success must be under this, since the series of log(1 + odds z) needs odds well under 1."""
_MOST_POWERS = 40
"""That series ends after this many powers, by which the largest odds have fallen to rounding."""
_MOST_EVENTS = 300.0
"""A sum with more expected successes than this is declined, since P(N = 0) must not underflow."""
_NEGLIGIBLE = 1e-16
"""States less likely than this are dropped, and so are powers of the series."""
_LEAST_TAIL = 1e-9
"""A tail under this is not reported, since the dropped states could be a noticeable part of it."""


@kernel
def _grouped(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct nonzero weights, and each term's place among them or -1. None of them, if there are too many."""
    values = np.empty(_MOST_VALUES)
    group = np.full(weights.size, -1)
    count = 0
    for i in range(weights.size):
        weight = weights[i]
        if weight == 0:
            continue
        place = 0
        while place < count and abs(weight - values[place]) > _ROUNDING * abs(weight):
            place += 1
        if place == _MOST_VALUES:
            return values[:0], group
        if place == count:
            values[place] = weight
            count += 1
        group[i] = place
    return values[:count], group


@kernel
def _count_masses(trials: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """P(N = 0), P(N = 1), ... for a sum of binomials: Panjer's recursion, on the series of log E z^N.

    A Binomial(n, p) adds n log(1 - p) - n sum_{j >= 1} (-odds z)^j / j to that series.
    """
    series = np.zeros(_MOST_POWERS)
    mean = 0.0
    for i in range(trials.size):
        chance = chances[i]
        series[0] += trials[i] * math.log1p(-chance)
        mean += trials[i] * chance
        odds = chance / (1 - chance)
        power = -trials[i]
        for j in range(1, _MOST_POWERS):
            power *= -odds
            series[j] += power / j
            if abs(power) < _NEGLIGIBLE:
                break
    # Nine standard deviations of a Poisson count, and more for the longer tail of one with a small mean.
    size = int(mean + 9 * math.sqrt(mean)) + 14
    masses = np.zeros(size)
    masses[0] = math.exp(series[0])
    panjer_recursion(series, masses)
    return masses


@kernel
def _with_group(
    sums: np.ndarray, masses: np.ndarray, value: float, count_masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The states' sums and masses after `value` times a count is added. Both are empty if they are too many.

    Each state is paired with each count n, which has the probability count_masses[n]. Equal sums are not merged.
    """
    room = min(sums.size * count_masses.size, _MOST_STATES)
    new_sums = np.empty(room)
    new_masses = np.empty(room)
    size = 0
    for state in range(sums.size):
        for n in range(count_masses.size):
            mass = masses[state] * count_masses[n]
            if mass > _NEGLIGIBLE:
                if size == room:
                    return sums[:0], masses[:0]
                new_sums[size] = sums[state] + n * value
                new_masses[size] = mass
                size += 1
    return new_sums[:size], new_masses[:size]


@kernel
def _tail_with_last_group(
    sums: np.ndarray, masses: np.ndarray, value: float, count_masses: np.ndarray, cutoff: float
) -> float:
    """P(a state's sum + `value` N >= cutoff), for a count N with these masses.

    N is not enumerated: each state needs it to be at least some number, or at most one if `value` is negative.
    """
    at_most = np.cumsum(count_masses)
    at_least = np.cumsum(count_masses[::-1].copy())[::-1]
    largest_count = count_masses.size - 1
    tail = 0.0
    for state in range(sums.size):
        needed = (cutoff - sums[state]) / value
        if value > 0 and needed <= largest_count:
            least = int(max(np.ceil(needed), 0))
            tail += masses[state] * at_least[least]
        elif value < 0 and needed >= 0:
            most = int(min(needed, largest_count))
            tail += masses[state] * at_most[most]
    return tail


@kernel
def few_values_tail(terms: Terms, s: float) -> float:
    """P(S >= s) for the centred sum of count terms, with its ties. NaN if the method is unfit for the sum.

    It is unfit unless all the terms are binomial with small probabilities, the weights take few values, and the states
    stay few. The groups are added to the states one at a time.
    """
    values, group = _grouped(terms.weights)
    chances = terms.second[0]
    if values.size == 0:
        return np.nan
    least_chance, largest_chance = extremes(chances)
    if not (least_chance > 0 and largest_chance < _LARGEST_CHANCE):
        return np.nan
    trials = terms.first[0] / (chances * (1 - chances))

    # The observed sum, uncentred; the size of its parts, to which rounding is relative; and the expected successes.
    observed = s
    scale = largest_magnitude(values)
    expected_events = 0.0
    for i in range(trials.size):
        term_mean = terms.weights[i] * trials[i] * chances[i]
        observed += term_mean
        scale += abs(term_mean)
        if group[i] >= 0:
            expected_events += trials[i] * chances[i]
    if expected_events > _MOST_EVENTS:
        return np.nan

    sums = np.zeros(1)
    masses = np.ones(1)
    last = values.size - 1
    for place in range(last):
        members = np.flatnonzero(group == place)
        count_masses = _count_masses(trials[members], chances[members])
        sums, masses = _with_group(sums, masses, values[place], count_masses)
        if sums.size == 0:
            return np.nan

    members = np.flatnonzero(group == last)
    count_masses = _count_masses(trials[members], chances[members])
    cutoff = observed - _ROUNDING * scale  # so that ties count
    tail = _tail_with_last_group(sums, masses, values[last], count_masses, cutoff)
    return min(tail, 1.0) if tail > _LEAST_TAIL else np.nan
