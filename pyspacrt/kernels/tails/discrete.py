"""Discrete distributions as lists of values and masses, and their convolution, for `tails.exact.enumeration`.

The sum of independent X and Y has the outcomes x + y with the masses P(x) P(y). `add_term` lists them, merges ties,
and prunes the least likely. It accounts for the mass that it prunes, so that a tail can be bounded on both sides.

A count distribution is given by its mean and its shape g, with variance = mean (1 - g), as in `kernels.tails.cgf`.
Binomial, Poisson and negative-binomial masses then share one recursion (Panjer 1981):

    P(k) / P(k - 1) = (mean - g (k - 1)) / (k (1 - g))
"""

import math

import numpy as np

from pyspacrt.kernels.elementary import bits_of
from pyspacrt.kernels.jit import kernel

_MARGIN_IN_SDS = 10
"""Counts are listed this many standard deviations to each side of the mean, and then `_MARGIN_IN_COUNTS` further."""
_MARGIN_IN_COUNTS = 45
"""This margin covers the long tail of a small mean. For a negative binomial it is multiplied by variance / mean."""
_MOST_COUNTS = 1e6
"""A distribution over a wider range of counts is not listed."""
_NEGLIGIBLE_END_MASS = 1e-25
"""Masses under this are trimmed from both ends of a convolution."""
_LOG_GUARD = 1e-300
"""This is added to a mass so that 0 log 0 is 0."""
_BIN_SHIFT = 49
"""Masses are ranked by their bit patterns, less this many of the 52 mantissa bits. That is eight bins to an octave."""
_BINS = 1024
"""The ranking has this many bins. Bin 0 holds the heaviest masses, and the last also holds all that are lighter
still."""
_MOST_TERM_OUTCOMES = 1 << 20
_PAIRS_PER_STATE = 8
"""A convolution forms about this many times `max_states` pairs of outcomes, at most."""
_PRODUCT_MARGIN = 4
"""A product is dropped unsorted if it is this many times lighter than the lightest state's heaviest product."""


@kernel
def count_masses(mean: float, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """The consecutive counts that carry all but 1e-18 of a count distribution's mass, and their masses.

    Both are empty if the counts are too many. The recursion starts from an arbitrary constant and runs on logarithms,
    so that nothing underflows, and the masses are normalised afterwards.
    """
    sd = math.sqrt(mean * (1 - shape))
    overdispersion = 1 - min(shape, 0.0)
    margin = _MARGIN_IN_SDS * sd + _MARGIN_IN_COUNTS * overdispersion
    first = max(0.0, np.floor(mean - margin))
    last = np.floor(mean + margin) + 1
    if shape > 0:  # A binomial, which has mean / shape trials.
        last = min(last, np.rint(mean / shape))
    size = int(last - first) + 1 if last - first <= _MOST_COUNTS else 0

    counts = np.empty(size)
    masses = np.empty(size)
    log_mass = 0.0
    largest_log_mass = 0.0
    for k in range(size):
        counts[k] = first + k
        if k:
            ratio = (mean - shape * counts[k - 1]) / (counts[k] * (1 - shape))
            log_mass += np.log(ratio)
        masses[k] = log_mass
        largest_log_mass = max(largest_log_mass, log_mass)

    total = 0.0
    for k in range(size):
        masses[k] = math.exp(masses[k] - largest_log_mass)
        total += masses[k]
    for k in range(size):
        masses[k] /= total
    return counts, masses


@kernel
def total_masses(mean: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `count_masses`, for the sum of independent counts, by direct convolution.

    `mean` and `shape` have one entry for each count. The result is empty if any one of them cannot be listed.
    """
    # The sum so far is first + k with the probability masses[k].
    first = 0.0
    masses = np.ones(1)
    for i in range(mean.size):
        counts, term_masses = count_masses(mean[i], shape[i])
        if term_masses.size == 0 or mean.size == 1:
            return counts, term_masses
        convolved = np.zeros(masses.size + term_masses.size - 1)
        for j in range(term_masses.size):
            shifted = convolved[j : j + masses.size]
            for k in range(masses.size):
                shifted[k] += term_masses[j] * masses[k]
        low = 0
        high = convolved.size
        while convolved[low] < _NEGLIGIBLE_END_MASS:
            low += 1
        while convolved[high - 1] < _NEGLIGIBLE_END_MASS:
            high -= 1
        first = first + counts[0] + low
        masses = convolved[low:high]
    return first + np.arange(masses.size), masses


@kernel
def entropy(masses: np.ndarray) -> float:
    """Shannon's entropy, -sum p log p: the logarithm of the effective number of outcomes."""
    total = 0.0
    for mass in masses:
        total -= mass * math.log(mass + _LOG_GUARD)
    return total


@kernel
def _keep_heaviest(values: np.ndarray, masses: np.ndarray, floor: float, most: int) -> tuple[int, float, float]:
    """Move to the front, in their order, the outcomes whose mass reaches `floor`: `most` at most and one at least.

    The heaviest are selected without a sort, from a histogram of the masses' bit patterns, which are ordered as
    positive floats are. Within the bin that takes the last places, the earliest outcomes are kept.

    Returns their number; the lightest of their masses if any had to go for lack of room, and otherwise 0; and the
    total mass of the others.
    """
    top_bits = 0
    for k in range(masses.size):
        masses[k] = abs(masses[k])  # A sign bit, as on -0 or NaN, would index outside the bins.
        top_bits = max(top_bits, bits_of(masses[k]))
    floor_bits = min(bits_of(floor), top_bits)

    # The bins before `last_bin` are kept whole, and `places` outcomes from that bin itself.
    last_bin = _BINS
    places = 0
    if masses.size > most:
        counts = np.zeros(_BINS, np.int64)
        for mass in masses:
            depth = (top_bits - bits_of(mass)) >> _BIN_SHIFT
            reaches_floor = bits_of(mass) >= floor_bits
            counts[np.uint64(min(depth, _BINS - 1))] += reaches_floor
        last_bin = 0
        places = most
        while last_bin < _BINS and counts[last_bin] < places:
            places -= counts[last_bin]
            last_bin += 1

    kept = 0
    lightest = np.inf
    lost = 0.0
    for k in range(masses.size):
        bits = bits_of(masses[k])
        rank = min((top_bits - bits) >> _BIN_SHIFT, _BINS - 1)
        if bits >= floor_bits and (rank < last_bin or (rank == last_bin and places > 0)):
            places -= rank == last_bin
            lightest = min(lightest, masses[k])
            values[np.uint64(kept)] = values[k]
            masses[np.uint64(kept)] = masses[k]
            kept += 1
        else:
            lost += masses[k]
    if last_bin == _BINS:  # There was room for all.
        lightest = 0.0
    return kept, lightest, lost


@kernel
def _merge_runs(pairs: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Sort (value, mass) rows by value, with a bottom-up merge sort. `pairs` may be overwritten.

    `pairs` is outcomes x 2, and its rows from ends[r] to ends[r + 1] are already sorted, for each run r.
    """
    merged = np.empty(pairs.shape)
    runs = ends.size - 1
    width = 1  # How many of the original runs each sorted stretch holds.
    while width < runs:
        for run in range(0, runs, 2 * width):
            middle = ends[min(run + width, runs)]
            stop = ends[min(run + 2 * width, runs)]
            # The next row of the left stretch, and of the right one.
            i = ends[run]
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
        pairs, merged = merged, pairs
        width = 2 * width
    return pairs


@kernel
def add_term(
    states: tuple, term: tuple, floor: float, max_states: int, prune: bool, tolerance: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Convolve the distribution of a partial sum with that of one more term. Both inputs are overwritten.

    `states` and `term` are each (values, masses), and the values of `states` must rise. Outcomes of either that are
    lighter than `floor` are left out. If the states are more than `max_states` allows, the heaviest are kept when
    `prune` is true, and otherwise no outcomes come back. Neighbouring sums within `tolerance` are ties, and are merged.

    Returns the new sum's rising values, their masses, and an upper bound on the mass that was left out.
    """
    values, masses = states
    shifts, chances = term
    runs, _, lost_from_term = _keep_heaviest(shifts, chances, floor, _MOST_TERM_OUTCOMES)
    room = min(_PAIRS_PER_STATE * max_states // runs + 1, max_states)
    if values.size > room and not prune:
        return values[:0], masses[:0], 1.0
    n_states, lightest, dropped = _keep_heaviest(values, masses, floor, room)

    # Products under this would not survive the next pruning, so they need not be sorted.
    cut = 0.0
    for run in range(runs):
        cut = max(cut, lightest * chances[run] / _PRODUCT_MARGIN)

    # Each outcome of the term shifts all the states, which gives one sorted run of (value, mass) rows.
    pairs = np.empty((n_states * runs, 2))
    ends = np.zeros(runs + 1, np.int64)
    count = 0
    for run in range(runs):
        for k in range(n_states):
            mass = masses[k] * chances[run]
            pairs[np.uint64(count), 0] = values[k] + shifts[run]
            pairs[np.uint64(count), 1] = mass
            # Without a branch: a row under the cut is overwritten by the next one.
            count += mass >= cut
            dropped += mass if mass < cut else 0.0
        ends[run + 1] = count
    pairs = _merge_runs(pairs[:count], ends)

    # Merge the ties, which are now neighbours.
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
    return values[:size], masses[:size], lost_from_term + dropped
