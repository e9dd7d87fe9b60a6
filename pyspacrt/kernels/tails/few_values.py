"""The exact tail of a sum of binomial terms whose weights take only a few values, by enumeration.

Without a continuous covariate, a barely detected gene's residuals are so. The sum is then sum_g a_g N_g, where the
count N_g of the terms with the weight a_g is Poisson-binomial. Its atoms are large, so a grid would have to be fine.
"""

import math

import numpy as np

from pyspacrt.kernels.jit import kernel
from pyspacrt.kernels.tails.cgf import Terms
from pyspacrt.kernels.tails.panjer import panjer_recursion

_MOST_VALUES, _MOST_STATES = 10, 20_000
_ROUNDING = 1e-6
"""Relative. Weights and the observed sum may have been found in single precision."""
_LARGEST_CHANCE, _MOST_EVENTS, _MOST_POWERS = 0.3, 300.0, 40
"""The series of log(1 + odds z) needs odds well under 1, and P(N = 0) must not underflow."""
_NEGLIGIBLE, _LEAST_TAIL = 1e-16, 1e-9
"""States under the first are dropped, so a tail under the second is not reported."""


@kernel
def _grouped(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct nonzero weights, and each term's place among them or -1. None of them, if there are too many."""
    values, group = np.empty(_MOST_VALUES), np.full(weights.size, -1)
    count = 0
    for i in range(weights.size):
        if weights[i] == 0:
            continue
        place = 0
        while place < count and abs(weights[i] - values[place]) > _ROUNDING * abs(weights[i]):
            place += 1
        if place == _MOST_VALUES:
            return values[:0], group
        if place == count:
            values[place] = weights[i]
            count += 1
        group[i] = place
    return values[:count], group


@kernel
def _count_masses(trials: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """P(N = 0), P(N = 1), ... for a sum of binomials: Panjer's recursion, on the series of log E z^N."""
    series = np.zeros(_MOST_POWERS)
    mean = 0.0
    for i in range(trials.size):
        series[0] += trials[i] * math.log1p(-chances[i])
        mean += trials[i] * chances[i]
        odds, power = chances[i] / (1 - chances[i]), -trials[i]
        for j in range(1, _MOST_POWERS):
            power *= -odds
            series[j] += power / j
            if abs(power) < _NEGLIGIBLE:
                break
    masses = np.zeros(int(mean + 9 * math.sqrt(mean)) + 14)
    masses[0] = math.exp(series[0])
    panjer_recursion(series, masses)
    return masses


@kernel
def _with_group(
    sums: np.ndarray, masses: np.ndarray, value: float, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The states after `value` times a count with the masses `counts` is added. None, if they are too many."""
    room = min(sums.size * counts.size, _MOST_STATES)
    new_sums, new_masses = np.empty(room), np.empty(room)
    size = 0
    for state in range(sums.size):
        for n in range(counts.size):
            if masses[state] * counts[n] > _NEGLIGIBLE:
                if size == room:
                    return sums[:0], masses[:0]
                new_sums[size], new_masses[size] = sums[state] + n * value, masses[state] * counts[n]
                size += 1
    return new_sums[:size], new_masses[:size]


@kernel
def few_values_tail(terms: Terms, s: float) -> float:
    """P(S >= s) for the centred sum, with its ties. NaN if the sum is not such."""
    values, group = _grouped(terms.weights)
    chances = terms.second[0]
    if not (values.size and chances.min() > 0 and chances.max() < _LARGEST_CHANCE):
        return np.nan
    trials = terms.first[0] / (chances * (1 - chances))
    total, scale, events = s, np.abs(values).max(), 0.0
    for i in range(trials.size):
        total += terms.weights[i] * trials[i] * chances[i]
        scale += abs(terms.weights[i]) * trials[i] * chances[i]
        events += trials[i] * chances[i] * (group[i] >= 0)
    if events > _MOST_EVENTS:
        return np.nan

    sums, masses = np.zeros(1), np.ones(1)
    for place in range(values.size - 1):
        members = np.flatnonzero(group == place)
        sums, masses = _with_group(sums, masses, values[place], _count_masses(trials[members], chances[members]))
        if sums.size == 0:
            return np.nan
    # The last count is not enumerated: each state needs it to be at least, or at most, some number.
    members = np.flatnonzero(group == values.size - 1)
    last, value = _count_masses(trials[members], chances[members]), values[-1]
    at_most, at_least = np.cumsum(last), np.cumsum(last[::-1].copy())[::-1]
    tail = 0.0
    for state in range(sums.size):
        needed = (total - _ROUNDING * scale - sums[state]) / value
        if value > 0 and needed <= last.size - 1:
            tail += masses[state] * at_least[int(max(np.ceil(needed), 0))]
        elif value < 0 and needed >= 0:
            tail += masses[state] * at_most[int(min(needed, last.size - 1))]
    return min(tail, 1.0) if tail > _LEAST_TAIL else np.nan
