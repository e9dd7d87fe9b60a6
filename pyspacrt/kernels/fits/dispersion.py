"""The maximum-likelihood negative-binomial dispersion at fixed means.

One pass reduces the data to a few thousand weighted points, so the search itself costs nothing in n. Means
are binned 64 to an octave, and a bin becomes two points with its mean and variance (relative error 1e-9).
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import bits_of, from_bits, log1p_parts
from pyspacrt.kernels.jit import inline, kernel, use_wide_vectors, vector_kernel
from pyspacrt.kernels.tails.cgf import largest_magnitude

_SHIFT = 46
_BINS = 64 * 40
_TABLE = 1024
"""Counts up to this are tabulated; beyond it their sums are Euler-Maclaurin integrals."""


class _Summary(NamedTuple):
    """All that the likelihood needs of the data."""

    by_cell: tuple[np.ndarray, np.ndarray]
    """The means, as places and weights, where each cell weighs 1."""
    by_count: tuple[np.ndarray, np.ndarray]
    """The same, where each cell weighs its count."""
    exceeding: np.ndarray
    """How many counts exceed 0, 1, 2, ..."""
    large: np.ndarray
    """The counts that are beyond the table."""


@inline
def _deposit(moments: np.ndarray, top: int, mean: float, weight: float) -> None:
    """Add a mean to its bin's weight, and to its first two moments about the bin's lower edge."""
    b = min(top - (bits_of(abs(mean)) >> _SHIFT), _BINS - 1)
    gap = mean - from_bits((top - b) << _SHIFT)
    place = np.uint64(b)
    moments[place, 0] += weight
    moments[place, 1] += weight * gap
    moments[place, 2] += weight * gap * gap


@kernel
def _points(moments: np.ndarray, top: int, wild: np.ndarray, wild_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places and weights, from each bin's weight and two moments about its lower edge; `wild` means stand alone."""
    places = np.empty(2 * _BINS + wild.size)
    weights = np.empty(2 * _BINS + wild.size)
    used = wild.size
    for k in range(wild.size):
        places[k], weights[k] = wild[k], wild_weights[k]
    for b in range(_BINS):
        weight = moments[b, 0]
        if weight > 0:
            centre = moments[b, 1] / weight
            spread = math.sqrt(max(moments[b, 2] / weight - centre * centre, 0.0))
            centre += from_bits((top - b) << _SHIFT)
            places[used], places[used + 1] = max(centre - spread, 0.0), centre + spread
            weights[used], weights[used + 1] = weight / 2, weight / 2
            used += 2
    return places[:used], weights[:used]


@kernel
def _summarise(y: np.ndarray, mean: np.ndarray, largest: float) -> _Summary:
    # The bins span 40 octaves, so a mean far above every count must not set their top.
    ceiling = min(largest, 1024 * (1 + largest_magnitude(y)))
    top = max(bits_of(ceiling) >> _SHIFT, _BINS)
    wild = np.empty((3, y.size if largest > ceiling else 0))
    n_wild = 0
    by_cell, by_count = np.zeros((_BINS, 3)), np.zeros((_BINS, 3))
    exceeding = np.zeros(_TABLE + 1)
    large = np.empty(y.size)
    n_large = 0
    positive = np.empty(y.size + 1, np.uint32)
    n_positive = 0
    for i in range(y.size):
        if mean[i] > ceiling:
            wild[0, n_wild], wild[1, n_wild], wild[2, n_wild] = mean[i], 1.0, y[i]
            n_wild += 1
        else:
            _deposit(by_cell, top, mean[i], 1.0)
        # Listing the nonzero counts without a branch avoids a misprediction for each of them.
        positive[np.uint64(n_positive)] = i
        n_positive += y[i] > 0
    for k in range(n_positive):
        count = y[positive[k]]
        if mean[positive[k]] <= ceiling:
            _deposit(by_count, top, mean[positive[k]], count)
        exceeding[np.uint64(min(count, _TABLE) - 1)] += 1.0
        if count > _TABLE:
            large[n_large] = count
            n_large += 1
    used = 0
    for j in range(_TABLE - 1, -1, -1):
        exceeding[j] += exceeding[j + 1]
        used += exceeding[j] > 0
    cells = _points(by_cell, top, wild[0, :n_wild], wild[1, :n_wild])
    counts = _points(by_count, top, wild[0, :n_wild], wild[2, :n_wild])
    return _Summary(cells, counts, exceeding[:used], large[:n_large])


@vector_kernel
def _gain_and_score(summary: _Summary, eta: float) -> tuple[float, float]:
    """The log-likelihood above the Poisson's, and its derivative in eta.

    A cell adds sum_{j < y} log(1 + eta j) - (y + 1 / eta) log(1 + eta mean) + mean.
    """
    use_wide_vectors()
    (means, cells), (counted_means, counts), exceeding, large = summary
    gain = score = 0.0
    for k in range(means.size):
        x = eta * means[k]
        logarithm, bent = log1p_parts(x)
        gain -= cells[k] * bent
        score += cells[k] * (bent + x * x / (1 + x) if x < 1 else logarithm - x / (1 + x))
    gain = gain / eta
    score = score / (eta * eta)
    for k in range(counts.size):
        gain -= counts[k] * log1p_parts(eta * counted_means[k])[0]
        score -= counts[k] * counted_means[k] / (1 + eta * counted_means[k])
    for j in range(exceeding.size):
        gain += exceeding[j] * log1p_parts(eta * j)[0]
        score += exceeding[j] * j / (1 + eta * j)
    for k in range(large.size + 1):
        x = eta * ((large[k] if k < large.size else _TABLE) - 0.5)
        weight = 1.0 if k < large.size else -1.0 * large.size
        logarithm, bent = log1p_parts(x)
        gain += weight * ((bent + x * logarithm) / eta - eta / (24 * (1 + x)))
        score -= weight * (bent / (eta * eta) + 1 / (24 * (1 + x) ** 2))
    return gain, score


@kernel
def ml_dispersion(y: np.ndarray, mean: np.ndarray) -> float:
    """The eta in Var = mean (1 + eta mean) that is likeliest for the counts y, or zero without overdispersion.

    The score's root is bracketed between `low` and `high`, and then found by interpolation.
    """
    largest = largest_magnitude(mean)
    summary = _summarise(y, mean, largest)
    if summary.exceeding.size == 0:
        return 0.0
    low = 1e-9 / max(largest, 1.0)
    low_score = _gain_and_score(summary, low)[1]
    rises_at_zero = low_score > 0
    # A few cells with large means can make zero a local maximum, with a higher one beyond.
    while not low_score > 0:
        low = max(4 * low, 1e-3)
        if low > 1e4:
            return 0.0
        low_score = _gain_and_score(summary, low)[1]
    high = max(4 * low, 0.1)
    high_score = _gain_and_score(summary, high)[1]
    while high_score > 0 and high < 1e8:
        low = high
        low_score = high_score
        high = 4 * high
        high_score = _gain_and_score(summary, high)[1]
    # A wild mean makes the score at `low` so large that interpolation would not move.
    while high_score < 0 and low_score > -1e8 * high_score and high > 16 * low:
        middle_score = _gain_and_score(summary, high / 8)[1]
        if middle_score > 0:
            low = high / 8
            low_score = middle_score
        else:
            high = high / 8
            high_score = middle_score
    eta, gain = high, 1.0
    for _ in range(200 if high_score < 0 else 0):  # the Illinois method
        eta = (low * high_score - high * low_score) / (high_score - low_score)
        gain, score = _gain_and_score(summary, eta)
        if score == 0 or abs(high - low) <= 1e-10 * eta:
            break
        if (score > 0) == (high_score > 0):
            low_score /= 2
        else:
            low, low_score = high, high_score
        high, high_score = eta, score
    return eta if rises_at_zero or gain > 0 else 0.0
