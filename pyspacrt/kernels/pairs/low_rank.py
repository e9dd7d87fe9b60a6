"""The loops of `screen.pair_tests.low_rank`, which summarises the cells that all targets share.

Over those cells, the k-th cumulant of a pair's sum is

    kappa_k = sum_i a_i^k kappa_k(p_i),

where kappa_k(p) is that of Bernoulli(p). `weight_powers` gives the gene's factor, and `bernoulli_cumulants` the
target's. The other kernels set aside a gene's largest residuals, and put the rest in bins of similar size.
"""

import numpy as np

from pyspacrt.kernels.elementary import bits_of
from pyspacrt.kernels.jit import inline, kernel, leaf_kernel, use_wide_vectors
from pyspacrt.kernels.tails.cgf import count_cumulants, largest_magnitude
from pyspacrt.kernels.tails.series import bernoulli_remainder

LOW_ORDERS = 4
"""A gene's low powers are a to a^4."""
HIGH_ORDERS = 5
"""Its high powers are a^5 to a^8, and then |a|^3."""
MOST_BINS = 192
"""One gene's residuals, of both signs together, are put in at most this many bins."""

_BIN_BITS = 3
"""A fine bin is told by this many leading bits of the mantissa. That makes 8 to an octave, whose weights are within 6%
of their middle."""
_FINE_BINS = 32
"""The four largest octaves of either sign have fine bins. Those below have 4 bins each: they decide a sparse gene's
pairs that have no count."""
_MANTISSA_BITS = 52
_SAMPLED_WEIGHTS = 64
"""A gene's typical weight is the geometric mean of at most this many, evenly spaced."""
_LEAST_RELATIVE_WEIGHT = 1e-4
"""This share of the largest weight is added to each of those, so that a zero does not decide their mean."""
_NEGLIGIBLE_RATIO = 4
"""Weights that are this many times smaller than the typical one never matter, and share a bin."""
_NEGLIGIBLE_POWER = 1e-9
"""A scaled power under this becomes 0, early enough that no product is subnormal, which is slow on many processors."""
_SEARCHED_AT_ONCE = 256
"""The search for outliers passes over this many cells at a time, if none of them is large enough."""


@inline
def _flushed(value: np.float32) -> np.float32:
    """The value, or 0 if it is negligible."""
    return value if abs(value) > np.float32(_NEGLIGIBLE_POWER) else np.float32(0)


@leaf_kernel
def weight_powers(a: np.ndarray, start: int, scales: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Fill `low` and `high` (orders x genes x cells) with the powers of the scaled residuals, from the row `start` on.

    `a` is genes x rows. Times its entry in `scales`, a gene's residuals are at most 1 in size.
    """
    use_wide_vectors()
    for g in range(a.shape[0]):
        part = a[g, start : start + low.shape[2]]
        scale = a.dtype.type(scales[g])
        first = low[0, g]
        second = low[1, g]
        third = low[2, g]
        fourth = low[3, g]
        fifth = high[0, g]
        sixth = high[1, g]
        seventh = high[2, g]
        eighth = high[3, g]
        absolute_third = high[4, g]
        # Few outputs a loop, or the compiler will not prove that they do not overlap.
        for i in range(part.size):
            x = _flushed(np.float32(part[i] * scale))
            first[i] = x
            second[i] = x * x
        for i in range(part.size):
            square = _flushed(second[i])
            third[i], fourth[i] = square * first[i], square * square
        for i in range(part.size):
            power = _flushed(fourth[i])
            fifth[i], sixth[i] = power * first[i], power * second[i]
        for i in range(part.size):
            power = _flushed(fourth[i])
            cube = third[i]
            seventh[i] = power * cube
            eighth[i] = power * power
            absolute_third[i] = abs(cube)


@leaf_kernel
def bernoulli_cumulants(p: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (9 x probabilities) with the cumulants 1 to 8 of Bernoulli(p), and then a bound on the ninth.

    With v = p (1 - p), they begin p, v, v (1 - 2 p) and v (1 - 6 v).
    """
    first = out[0]
    second = out[1]
    third = out[2]
    fourth = out[3]
    fifth = out[4]
    sixth = out[5]
    seventh = out[6]
    eighth = out[7]
    bound = out[8]
    # As in `weight_powers`, each loop has few outputs. `count_cumulants` gives the orders 3 to 8.
    for i in range(p.size):
        chance = p[i]
        variance = chance - chance * chance
        first[i] = chance
        second[i] = variance
        bound[i] = bernoulli_remainder(variance)
    for i in range(p.size):
        third[i], fourth[i], fifth[i], _, _, _ = count_cumulants(second[i], p[i])
    for i in range(p.size):
        _, _, _, sixth[i], seventh[i], eighth[i] = count_cumulants(second[i], p[i])


@kernel
def take_outliers(a: np.ndarray, cells: np.ndarray, values: np.ndarray) -> float:
    """Move the entries of `a` that are largest in size to `values`, leaving zeros, and note their rows in `cells`.

    As many are taken as `cells` has room for. Returns the largest |a| that is left.
    """
    # The largest so far, in falling order, by insertion sort. One more is tracked than is taken.
    n_tracked = cells.size + 1
    rows = np.zeros(n_tracked, np.int64)
    magnitudes = np.full(n_tracked, -1.0)
    for start in range(0, a.size, _SEARCHED_AT_ONCE):
        part = a[start : start + _SEARCHED_AT_ONCE]
        if not largest_magnitude(part) > magnitudes[-1]:  # This check is quick, and passes over most parts.
            continue
        for i in range(part.size):
            magnitude = abs(part[i])
            if magnitude > magnitudes[-1]:
                k = n_tracked - 1
                while k > 0 and magnitudes[k - 1] < magnitude:
                    rows[k] = rows[k - 1]
                    magnitudes[k] = magnitudes[k - 1]
                    k -= 1
                rows[k] = start + i
                magnitudes[k] = magnitude
    for k in range(cells.size):
        row = rows[k]
        cells[k] = row
        values[k] = a[row]
        a[row] = 0
    return magnitudes[-1]


@kernel
def bin_weights(a: np.ndarray, largest: float, bins: np.ndarray) -> np.ndarray:
    """Put the weights `a` in bins by their sign and the logarithm of their size, which is at most `largest`.

    Fills `bins` with each cell's bin. Returns 2 x the bins in use: the means and standard deviations of their weights.

    A bin's *level* counts down from the largest weight: 8 levels to an octave for four octaves, then 4 to an octave,
    and one last level for all the weights that are negligible. Each level has a bin for either sign.
    """
    # A float's leading bits are about its logarithm, so a weight's depth under the largest takes one subtraction.
    # Depths are in fine bins. Past _FINE_BINS, two of those make one bin.
    shift = _MANTISSA_BITS - _BIN_BITS
    top = bits_of(largest) >> shift

    # The last level lies a fixed ratio under the typical weight, if there are bins enough to reach it.
    sample = a[:: a.size // _SAMPLED_WEIGHTS + 1]
    typical = 1.0
    for i in range(sample.size):
        magnitude = abs(sample[i]) + _LEAST_RELATIVE_WEIGHT * largest
        typical *= magnitude ** (1 / sample.size)
    negligible_depth = top - (bits_of(typical / _NEGLIGIBLE_RATIO) >> shift)
    last_level = min((negligible_depth + _FINE_BINS) // 2, MOST_BINS // 2 - 1)

    moments = np.zeros((MOST_BINS, 3))  # each bin's count, sum and sum of squares
    for i in range(a.size):
        depth = top - (bits_of(abs(a[i])) >> shift)
        level = min(depth, (depth + _FINE_BINS) // 2, last_level)
        place = np.uint64(2 * level + (a[i] < 0))
        bins[i] = place
        moments[place, 0] += 1
        moments[place, 1] += a[i]
        moments[place, 2] += np.float64(a[i]) ** 2

    # The bins that are used are then numbered from 0.
    numbers = np.zeros(MOST_BINS, np.uint8)
    means_and_spreads = np.empty((2, MOST_BINS))
    n_used = 0
    for k in range(MOST_BINS):
        cells = moments[k, 0]
        if cells:
            mean = moments[k, 1] / cells
            variance = moments[k, 2] / cells - mean**2
            means_and_spreads[0, n_used] = mean
            means_and_spreads[1, n_used] = np.sqrt(max(variance, 0.0))
            numbers[k] = n_used
            n_used += 1
    for i in range(a.size):
        bins[i] = numbers[bins[i]]
    return means_and_spreads[:, :n_used].copy()


@leaf_kernel
def project_bins(
    a: np.ndarray, bins: np.ndarray, means: np.ndarray, basis: np.ndarray, bounds: np.ndarray, out: np.ndarray
) -> None:
    """Add up the rows of `basis` (cells x vectors) by bin and batch, into `out` (2 x bins x batches x vectors).

    out[0] gets the plain sums. In out[1], each cell is weighted by its `a` less the mean of its bin. `bins` has each
    cell's bin, and batch b has the cells from `bounds[b]` to `bounds[b + 1]`.
    """
    for batch in range(bounds.size - 1):
        for i in range(bounds[batch], bounds[batch + 1]):
            place = np.uint64(bins[i])
            deviation = np.float32(a[i] - means[place])
            row = basis[i]
            plain_sums = out[0, place, batch]
            weighted_sums = out[1, place, batch]
            for j in range(row.size):
                plain_sums[j] += row[j]
                weighted_sums[j] += deviation * row[j]
