"""Discrete distributions as lists of values and masses, for enumeration."""

import math

import numpy as np

from pyspacrt.kernels.elementary import bits_of
from pyspacrt.kernels.jit import kernel

_SHIFT, _BINS = 49, 1024
"""Masses are ranked in bins, eight to an octave."""


@kernel
def count_masses(mean: float, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """The counts that carry all but 1e-18 of the mass, by Panjer's recursion. Empty if they are too many."""
    margin = 10 * math.sqrt(mean * (1 - shape)) + 45 * (1 - min(shape, 0.0))
    first = max(0.0, np.floor(mean - margin))
    last = np.floor(mean + margin) + 1
    if shape > 0:
        last = min(last, np.rint(mean / shape))
    size = int(last - first) + 1 if last - first <= 1e6 else 0
    counts, masses = np.empty(size), np.empty(size)
    logarithm = top = total = 0.0
    for k in range(size):
        counts[k] = first + k
        if k:
            logarithm += np.log((mean - shape * counts[k - 1]) / (counts[k] * (1 - shape)))
        masses[k], top = logarithm, max(top, logarithm)
    for k in range(size):
        masses[k] = math.exp(masses[k] - top)
        total += masses[k]
    for k in range(size):
        masses[k] /= total
    return counts, masses


@kernel
def total_masses(mean: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `count_masses`, for the sum of several counts."""
    first = 0.0
    masses = np.ones(1)
    for i in range(mean.size):
        counts, term_masses = count_masses(mean[i], shape[i])
        if term_masses.size == 0 or mean.size == 1:
            return counts, term_masses
        joined = np.zeros(masses.size + term_masses.size - 1)
        for j in range(term_masses.size):
            part = joined[j : j + masses.size]
            for k in range(masses.size):
                part[k] += term_masses[j] * masses[k]
        low, high = 0, joined.size
        while joined[low] < 1e-25:
            low += 1
        while joined[high - 1] < 1e-25:
            high -= 1
        first = first + counts[0] + low
        masses = joined[low:high]
    return first + np.arange(masses.size), masses


@kernel
def entropy(masses: np.ndarray) -> float:
    """-sum p log p."""
    total = 0.0
    for mass in masses:
        total -= mass * math.log(mass + 1e-300)
    return total


@kernel
def _keep_heaviest(values: np.ndarray, masses: np.ndarray, floor: float, most: int) -> tuple[int, float, float]:
    """Move to the front the outcomes that reach `floor`, `most` at most and one at least.

    Returns their number, the lightest of them if any had to go for lack of room, and the mass of the others.
    """
    top = 0
    for k in range(masses.size):
        masses[k] = abs(masses[k])  # A sign bit, as on -0 or NaN, would index outside the bins.
        top = max(top, bits_of(masses[k]))
    least = min(bits_of(floor), top)
    last, places = _BINS, 0
    if masses.size > most:
        counts = np.zeros(_BINS, np.int64)
        for mass in masses:
            depth = (top - bits_of(mass)) >> _SHIFT
            counts[np.uint64(min(depth, _BINS - 1))] += bits_of(mass) >= least
        last, places = 0, most
        while last < _BINS and counts[last] < places:
            places -= counts[last]
            last += 1
    kept = 0
    lightest = np.inf
    lost = 0.0
    for k in range(masses.size):
        rank = min((top - bits_of(masses[k])) >> _SHIFT, _BINS - 1)
        if bits_of(masses[k]) >= least and (rank < last or (rank == last and places > 0)):
            places -= rank == last
            lightest = min(lightest, masses[k])
            values[np.uint64(kept)], masses[np.uint64(kept)] = values[k], masses[k]
            kept += 1
        else:
            lost += masses[k]
    return kept, lightest if last < _BINS else 0.0, lost


@kernel
def _merge_runs(pairs: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Sort (value, mass) rows that come in sorted runs."""
    merged = np.empty(pairs.shape)
    runs = ends.size - 1
    width = 1
    while width < runs:
        for run in range(0, runs, 2 * width):
            i = ends[run]
            middle = ends[min(run + width, runs)]
            stop = ends[min(run + 2 * width, runs)]
            j = middle
            for k in range(ends[run], stop):
                if j == stop or (i < middle and pairs[np.uint64(i), 0] <= pairs[np.uint64(j), 0]):
                    source = np.uint64(i)
                    i = i + 1
                else:
                    source = np.uint64(j)
                    j = j + 1
                merged[np.uint64(k), 0] = pairs[source, 0]
                merged[np.uint64(k), 1] = pairs[source, 1]
        pairs, merged, width = merged, pairs, 2 * width
    return pairs


@kernel
def add_term(
    states: tuple, term: tuple, floor: float, max_states: int, prune: bool, tolerance: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The sum's outcomes in order, with ties merged, and the mass left out. Both inputs are used up.

    `states` must be in order. If they are too many and `prune` is false, no outcomes come back.
    """
    (values, masses), (shifts, chances) = states, term
    runs, _, lost = _keep_heaviest(shifts, chances, floor, 1 << 20)
    room = min(8 * max_states // runs + 1, max_states)
    if values.size > room and not prune:
        return values[:0], masses[:0], 1.0
    size, lightest, dropped = _keep_heaviest(values, masses, floor, room)
    # Products under this would not survive the next pruning, so they need not be sorted.
    cut = 0.0
    for run in range(runs):
        cut = max(cut, lightest * chances[run] / 4)
    pairs = np.empty((size * runs, 2))
    ends = np.zeros(runs + 1, np.int64)
    count = 0
    for run in range(runs):
        for k in range(size):
            mass = masses[k] * chances[run]
            pairs[np.uint64(count), 0] = values[k] + shifts[run]
            pairs[np.uint64(count), 1] = mass
            count += mass >= cut
            dropped += mass if mass < cut else 0.0
        ends[run + 1] = count
    pairs = _merge_runs(pairs[:count], ends)
    values = np.empty(count)
    masses = np.empty(count)
    size = 0
    for k in range(count):
        if k and pairs[k, 0] - pairs[k - 1, 0] <= tolerance:
            masses[np.uint64(size - 1)] += pairs[k, 1]
        else:
            values[np.uint64(size)] = pairs[k, 0]
            masses[np.uint64(size)] = pairs[k, 1]
            size += 1
    return values[:size], masses[:size], lost + dropped
