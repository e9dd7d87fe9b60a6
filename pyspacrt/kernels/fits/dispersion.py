"""The maximum-likelihood negative-binomial dispersion at fixed means, as in `MASS::theta.ml`.

The dispersion eta is 1 / theta there. With Var y = mean (1 + eta mean), an observation's log-likelihood exceeds the
Poisson's by

    sum_{j < y} log(1 + eta j)  -  y log(1 + eta mean)  -  (log(1 + eta mean) - eta mean) / eta.

Over all observations, the first term needs only a table of the counts. The second needs the distribution of the means
weighted by the counts, and the third their plain distribution. So one pass reduces the data to a few thousand weighted
points, and the search for eta does not visit the observations again. Means are binned 64 to an octave, and a bin
becomes two points with its mean and variance (relative error 1e-9).
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import bits_of, from_bits, log1p_parts
from pyspacrt.kernels.jit import inline, kernel, use_wide_vectors, vector_kernel
from pyspacrt.kernels.tails.cgf import largest_magnitude

_SHIFT = 46
"""A positive double's bits, shifted by this, are its bin's key: the exponent, and the first 6 bits of the fraction."""
_BINS = 64 * 40
"""The bins cover 40 octaves, and are numbered down from that with the key `top`. The last takes all smaller means
too."""
_WEIGHT, _FIRST_MOMENT, _SECOND_MOMENT = range(3)
"""What is kept of a bin. The moments are about its lower edge."""
_OUTLYING_RATIO = 1024
"""A mean over this many times (1 + the largest count) is an outlier, and is not binned. If it set the top of the bins,
the other means could all fall in the last one."""
_TABLE = 1024
"""The sum over j < y is tabulated for j under this. For a larger count, the rest is an Euler-Maclaurin integral."""

_NEARLY_POISSON = 1e-9
"""The score at eta = 0 is taken where no variance exceeds Poisson's by more than this share."""
_GRID_RATIO = 4
"""While the root is being bracketed, each value of eta is this many times the last."""
_SECOND_MODE_FROM, _SECOND_MODE_TO = 1e-3, 1e4
"""If the likelihood falls at eta = 0, a second maximum is looked for between these values of eta."""
_FIRST_UPPER_BOUND = 0.1
_LARGEST_DISPERSION = 1e8
"""The search returns the first value past this, even if the likelihood still rises."""
_LOPSIDED = 1e8
"""With this ratio between the scores at a bracket's ends, interpolation would not move."""
_NARROWING = 8
"""The upper end of such a bracket is divided by this instead."""
_MOST_INTERPOLATIONS = 200
_TOLERANCE = 1e-10
"""The search ends when the bracket's width is under this share of eta."""


class _Summary(NamedTuple):
    """All that the likelihood needs of the data."""

    by_cell: tuple[np.ndarray, np.ndarray]
    """The distribution of the means, as points and their weights, where each observation weighs 1."""
    by_count: tuple[np.ndarray, np.ndarray]
    """The same, where each observation weighs its count."""
    exceeding: np.ndarray
    """How many counts exceed 0, 1, 2, ..., as far as the table goes."""
    large: np.ndarray
    """The counts that are beyond the table."""


@inline
def _deposit(moments: np.ndarray, top: int, mean: float, weight: float) -> None:
    """Add a mean to its bin's weight, and to its first two moments about the bin's lower edge.

    `moments` is bins x 3, and its row b is for the key `top` - b.
    """
    key = bits_of(abs(mean)) >> _SHIFT
    b = min(top - key, _BINS - 1)
    lower_edge = from_bits((top - b) << _SHIFT)
    gap = mean - lower_edge
    place = np.uint64(b)
    moments[place, _WEIGHT] += weight
    moments[place, _FIRST_MOMENT] += weight * gap
    moments[place, _SECOND_MOMENT] += weight * gap * gap


@kernel
def _points(
    moments: np.ndarray, top: int, outliers: np.ndarray, outlier_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points and their weights, from the `moments` (bins x 3) that `_deposit` has added up.

    A bin puts half of its weight one standard deviation to each side of its mean. The `outliers` stand alone.
    """
    points = np.empty(2 * _BINS + outliers.size)
    weights = np.empty(points.size)
    for k in range(outliers.size):
        points[k] = outliers[k]
        weights[k] = outlier_weights[k]
    used = outliers.size
    for b in range(_BINS):
        weight = moments[b, _WEIGHT]
        if weight > 0:
            mean_gap = moments[b, _FIRST_MOMENT] / weight
            variance = moments[b, _SECOND_MOMENT] / weight - mean_gap * mean_gap
            deviation = math.sqrt(max(variance, 0.0))
            centre = mean_gap + from_bits((top - b) << _SHIFT)
            points[used] = max(centre - deviation, 0.0)
            points[used + 1] = centre + deviation
            weights[used] = weight / 2
            weights[used + 1] = weight / 2
            used += 2
    return points[:used], weights[:used]


@kernel
def _summarise(y: np.ndarray, mean: np.ndarray, largest: float) -> _Summary:
    """Reduce the counts y and their means, of which `largest` is the largest, to a `_Summary`.

    Means up to `ceiling` are binned, in the 40 octaves under it. Any above it are listed one by one.
    """
    ceiling = min(largest, _OUTLYING_RATIO * (1 + largest_magnitude(y)))
    top = max(bits_of(ceiling) >> _SHIFT, _BINS)  # At least _BINS, so that no bin has a negative key.

    # These are all allocated before the first loop. With some between the loops, this took twice as long in a screen.
    by_cell = np.zeros((_BINS, 3))
    by_count = np.zeros((_BINS, 3))
    exceeding = np.zeros(_TABLE + 1)
    large = np.empty(y.size)

    # Every observation adds its mean, with the weight 1.
    outliers = np.empty((3, y.size if largest > ceiling else 0))  # Their means, and their two kinds of weight.
    n_outliers = 0
    positive = np.empty(y.size + 1, np.uint32)
    n_positive = 0
    for i in range(y.size):
        if mean[i] > ceiling:
            outliers[0, n_outliers] = mean[i]
            outliers[1, n_outliers] = 1.0
            outliers[2, n_outliers] = y[i]
            n_outliers += 1
        else:
            _deposit(by_cell, top, mean[i], 1.0)
        # Listing the nonzero counts without a branch avoids a misprediction for each of them.
        positive[np.uint64(n_positive)] = i
        n_positive += y[i] > 0

    # A nonzero count adds its mean again, with the count as the weight, and enters the table.
    n_large = 0
    for k in range(n_positive):
        row = positive[k]
        count = y[row]
        if mean[row] <= ceiling:
            _deposit(by_count, top, mean[row], count)
        exceeding[np.uint64(min(count, _TABLE) - 1)] += 1.0
        if count > _TABLE:
            large[n_large] = count
            n_large += 1

    # So far entry j has the number of counts, capped at _TABLE, that equal j + 1. Summing from the end gives the number
    # that exceed j.
    table_size = 0
    for j in range(_TABLE - 1, -1, -1):
        exceeding[j] += exceeding[j + 1]
        table_size += exceeding[j] > 0

    outlying_means = outliers[0, :n_outliers]
    cell_points = _points(by_cell, top, outlying_means, outliers[1, :n_outliers])
    count_points = _points(by_count, top, outlying_means, outliers[2, :n_outliers])
    return _Summary(cell_points, count_points, exceeding[:table_size], large[:n_large])


@vector_kernel
def _gain_and_score(summary: _Summary, eta: float) -> tuple[float, float]:
    """The log-likelihood above the Poisson's, and its derivative in eta. The module's docstring has the terms."""
    use_wide_vectors()
    means, cells = summary.by_cell
    counted_means, counts = summary.by_count
    exceeding = summary.exceeding
    large = summary.large
    gain = 0.0
    score = 0.0

    # Throughout, `logarithm` is log(1 + x), and `remainder` is log(1 + x) - x.
    # -(log(1 + x) - x) / eta, with x = eta mean. Its derivative is (log(1 + x) - x / (1 + x)) / eta^2.
    for k in range(means.size):
        x = eta * means[k]
        logarithm, remainder = log1p_parts(x)
        gain -= cells[k] * remainder
        # The two forms are equal. The first does not cancel at small x, nor the second at large x.
        score += cells[k] * (remainder + x * x / (1 + x) if x < 1 else logarithm - x / (1 + x))
    gain = gain / eta
    score = score / (eta * eta)

    # -y log(1 + eta mean)
    for k in range(counts.size):
        x = eta * counted_means[k]
        gain -= counts[k] * log1p_parts(x)[0]
        score -= counts[k] * counted_means[k] / (1 + x)

    # The sum of log(1 + eta j) over j < y, as far as the table goes.
    for j in range(exceeding.size):
        x = eta * j
        gain += exceeding[j] * log1p_parts(x)[0]
        score += exceeding[j] * j / (1 + x)

    # The rest of that sum is F(y - 1/2) - F(_TABLE - 1/2), by the midpoint form of the Euler-Maclaurin formula. With
    # x = eta u, F(u) = ((1 + x) log(1 + x) - x) / eta - eta / (24 (1 + x)). The last round takes all the lower limits.
    for k in range(large.size + 1):
        is_upper_limit = k < large.size
        limit = large[k] if is_upper_limit else _TABLE
        x = eta * (limit - 0.5)
        weight = 1.0 if is_upper_limit else -1.0 * large.size
        logarithm, remainder = log1p_parts(x)
        gain += weight * ((remainder + x * logarithm) / eta - eta / (24 * (1 + x)))
        score -= weight * (remainder / (eta * eta) + 1 / (24 * (1 + x) ** 2))
    return gain, score


@kernel
def ml_dispersion(y: np.ndarray, mean: np.ndarray) -> float:
    """The eta in Var = mean (1 + eta mean) that is likeliest for the counts y, or zero without overdispersion.

    Both arrays have an entry for each observation. The score's root is bracketed between `low` and `high`, and then
    found by the Illinois variant of regula falsi (Dowell and Jarratt 1971).
    """
    largest = largest_magnitude(mean)
    summary = _summarise(y, mean, largest)
    if summary.exceeding.size == 0:  # Every count is zero.
        return 0.0

    # Find a `low` at which the likelihood rises.
    low = _NEARLY_POISSON / max(largest, 1.0)
    low_score = _gain_and_score(summary, low)[1]
    rises_at_zero = low_score > 0
    # A few observations with large means can make zero a local maximum, with a higher one beyond.
    while not low_score > 0:
        low = max(_GRID_RATIO * low, _SECOND_MODE_FROM)
        if low > _SECOND_MODE_TO:
            return 0.0
        low_score = _gain_and_score(summary, low)[1]

    # Find a `high` at which it falls.
    high = max(_GRID_RATIO * low, _FIRST_UPPER_BOUND)
    high_score = _gain_and_score(summary, high)[1]
    while high_score > 0 and high < _LARGEST_DISPERSION:
        low = high
        low_score = high_score
        high = _GRID_RATIO * high
        high_score = _gain_and_score(summary, high)[1]

    # An outlying mean makes the score at `low` so large that interpolation would not move.
    while high_score < 0 and low_score > -_LOPSIDED * high_score and high > 2 * _NARROWING * low:
        middle = high / _NARROWING
        middle_score = _gain_and_score(summary, middle)[1]
        if middle_score > 0:
            low = middle
            low_score = middle_score
        else:
            high = middle
            high_score = middle_score
    if not high_score < 0:  # `high` is the root, or has passed _LARGEST_DISPERSION.
        return high

    # From here on `high` is the latest estimate, and `low` the bracket's other end, on whichever side.
    eta = high
    gain = 0.0
    for _ in range(_MOST_INTERPOLATIONS):
        eta = (low * high_score - high * low_score) / (high_score - low_score)
        gain, score = _gain_and_score(summary, eta)
        if score == 0 or abs(high - low) <= _TOLERANCE * eta:
            break
        if (score > 0) == (high_score > 0):
            # The other end stays again. Halving its score draws the next estimate towards it.
            low_score /= 2
        else:
            low = high
            low_score = high_score
        high = eta
        high_score = score

    # A second maximum must beat the one at zero.
    return eta if rises_at_zero or gain > 0 else 0.0
