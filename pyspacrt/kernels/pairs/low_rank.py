"""The two sides of a pair's cumulants over the shared cells: kappa_k = sum_i a_i^k kappa_k(p_i)."""

import numpy as np

from pyspacrt.kernels.elementary import bits_of
from pyspacrt.kernels.jit import inline, kernel, leaf_kernel, use_wide_vectors
from pyspacrt.kernels.tails.cgf import count_cumulants, largest_magnitude
from pyspacrt.kernels.tails.series import bernoulli_remainder

LOW_ORDERS, HIGH_ORDERS = 4, 5
"""A gene's powers are a to a^4, and then a^5 to a^8 and |a|^3."""
MOST_BINS = 192
_BIN_BITS, _FINE_BINS = 3, 32
"""The four largest octaves of either sign have 8 bins each, so that their weights are within 6% of their middle. Those
below have 4 each: they decide a sparse gene's pairs that have no count."""


@inline
def _flushed(value: np.float32) -> np.float32:
    """Early enough that no product is subnormal, which is slow on many processors."""
    return value if abs(value) > np.float32(1e-9) else np.float32(0)


@leaf_kernel
def weight_powers(a: np.ndarray, start: int, scales: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Fill orders x genes x cells, for the cells from `start` on. Times its scale, a gene's a is at most 1 in size."""
    use_wide_vectors()
    for g in range(a.shape[0]):
        part = a[g, start : start + low.shape[2]]
        scale = a.dtype.type(scales[g])
        first, second = low[0, g], low[1, g]
        third, fourth = low[2, g], low[3, g]
        fifth, sixth = high[0, g], high[1, g]
        seventh, eighth = high[2, g], high[3, g]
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
    """Fill 9 x values with the cumulants 1 to 8, and then the bound on the ninth."""
    first, second, third = out[0], out[1], out[2]
    fourth, fifth, sixth = out[3], out[4], out[5]
    seventh, eighth, bound = out[6], out[7], out[8]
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
    """Move the largest of `a` to `values`, leaving zeros, and note their `cells`. Returns the largest that is left."""
    size = cells.size + 1
    # The largest so far, in falling order.
    found = np.zeros(size, np.int64)
    sizes = np.full(size, -1.0)
    for start in range(0, a.size, 256):
        part = a[start : start + 256]
        if not largest_magnitude(part) > sizes[-1]:  # This check is quick, and passes over most parts.
            continue
        for i in range(part.size):
            magnitude = abs(part[i])
            if magnitude > sizes[-1]:
                k = size - 1
                while k > 0 and sizes[k - 1] < magnitude:
                    found[k] = found[k - 1]
                    sizes[k] = sizes[k - 1]
                    k -= 1
                found[k] = start + i
                sizes[k] = magnitude
    for k in range(cells.size):
        cells[k], values[k] = found[k], a[found[k]]
        a[found[k]] = 0
    return sizes[-1]


@kernel
def bin_weights(a: np.ndarray, largest: float, bins: np.ndarray) -> np.ndarray:
    """Give each cell the number of its bin of like weights. Returns 2 x bins: their means and standard deviations."""
    # A float's leading bits are about its logarithm, so a weight's depth under the largest takes one subtraction.
    shift = 52 - _BIN_BITS
    top = bits_of(largest) >> shift
    # Weights far under the typical one never matter, and share a bin.
    sample = a[:: a.size // 64 + 1]
    typical = 1.0
    for i in range(sample.size):
        typical *= (abs(sample[i]) + 1e-4 * largest) ** (1 / sample.size)
    negligible_depth = top - (bits_of(typical / 4) >> shift)
    last = min((negligible_depth + _FINE_BINS) // 2, MOST_BINS // 2 - 1)
    moments = np.zeros((MOST_BINS, 3))  # each bin's count, sum and sum of squares
    for i in range(a.size):
        depth = top - (bits_of(abs(a[i])) >> shift)
        depth = min(depth, (depth + _FINE_BINS) // 2, last)
        place = np.uint64(2 * depth + (a[i] < 0))
        bins[i] = place
        moments[place, 0] += 1
        moments[place, 1] += a[i]
        moments[place, 2] += np.float64(a[i]) ** 2
    # The bins that are used are then numbered from 0.
    numbers = np.zeros(MOST_BINS, np.uint8)
    found = np.empty((2, MOST_BINS))
    count = 0
    for k in range(MOST_BINS):
        cells = moments[k, 0]
        if cells:
            mean = moments[k, 1] / cells
            variance = moments[k, 2] / cells - mean**2
            found[0, count] = mean
            found[1, count] = np.sqrt(max(variance, 0.0))
            numbers[k] = count
            count += 1
    for i in range(a.size):
        bins[i] = numbers[bins[i]]
    return found[:, :count].copy()


@leaf_kernel
def project_bins(
    a: np.ndarray, bins: np.ndarray, means: np.ndarray, basis: np.ndarray, bounds: np.ndarray, out: np.ndarray
) -> None:
    """Add to `out` (2 x bins x batches x rank) the basis's sums over each bin; then those times a - mean."""
    for batch in range(bounds.size - 1):
        for i in range(bounds[batch], bounds[batch + 1]):
            place = np.uint64(bins[i])
            gap = np.float32(a[i] - means[place])
            row, masses, moments = basis[i], out[0, place, batch], out[1, place, batch]
            for j in range(row.size):
                masses[j] += row[j]
                moments[j] += gap * row[j]
