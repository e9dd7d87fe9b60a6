"""The method of `tails.quick` in one kernel, for the commonest case: Bernoulli terms, away from the centre."""

import math

import numpy as np

from pyspacrt.kernels.cgf import ORDER, Terms, cgf_slopes, cgf_value, count_terms
from pyspacrt.kernels.elementary import cos_sin_turns, exp
from pyspacrt.kernels.fourier import tilted_variance_histogram
from pyspacrt.kernels.jit import kernel, leaf_kernel, use_wide_vectors, vector_kernel
from pyspacrt.kernels.saddlepoint import find_root
from pyspacrt.kernels.series import REMAINDER, bernoulli_series, large_rows

_ERROR = 2e-4
"""The relative error that each approximation may add."""
_MOST_FREQUENCIES, _MOST_PRODUCTS = 20_000, 4e6


@kernel
def _split(a: np.ndarray, p: np.ndarray, cutoff: float) -> tuple[Terms, np.ndarray, float]:
    """The terms above the cutoff, the series of the others, and the largest |weight| in that."""
    series = np.zeros(ORDER + 1)
    rows, largest = large_rows(a, cutoff)
    bernoulli_series(a, p, largest, series)
    weights = np.empty(rows.size)
    variances = np.empty(rows.size)
    chances = np.empty(rows.size)
    for k in range(rows.size):
        weights[k], chances[k] = a[rows[k]], p[rows[k]]
        variances[k] = chances[k] * (1 - chances[k])
    return count_terms(weights, variances, chances), series, largest


@leaf_kernel
def _butterflies(real: np.ndarray, imaginary: np.ndarray, turned: np.ndarray, half: int) -> None:
    """One stage of a decimation-in-frequency transform, on a stretch of 2 `half` values."""
    left = real[:half]
    right = real[half:]
    left_i = imaginary[:half]
    right_i = imaginary[half:]
    cosines = turned[0, half : 2 * half]
    sines = turned[1, half : 2 * half]
    for k in range(half):
        x, y = left[k] - right[k], left_i[k] - right_i[k]
        left[k], left_i[k] = left[k] + right[k], left_i[k] + right_i[k]
        right[k], right_i[k] = x * cosines[k] - y * sines[k], x * sines[k] + y * cosines[k]


@leaf_kernel
def _cosine_sums(grid: np.ndarray, imaginary: np.ndarray, turned: np.ndarray, out: np.ndarray) -> None:
    """out[k] = sum_j grid[j] cos(2 pi j k / size), for k under a quarter of the size. `grid` is used up."""
    half = grid.size // 2
    bits = 0
    while half >= 4:
        for start in range(0, grid.size, 2 * half):
            _butterflies(grid[start : start + 2 * half], imaginary[start : start + 2 * half], turned, half)
        half, bits = half // 2, bits + 1
    # The last two stages would only add up each four values, for the frequencies that are wanted.
    for k in range(out.size):
        place = 0
        for bit in range(bits):
            place |= ((k >> bit) & 1) << (bits - 1 - bit)
        out[k] = grid[4 * place] + grid[4 * place + 1] + grid[4 * place + 2] + grid[4 * place + 3]


def rotations(size: int) -> np.ndarray:
    """Cosines and sines for a transform of this size: the stage of width 2h has its h angles from place h on."""
    place = np.arange(1, size)
    half = 2 ** np.floor(np.log2(place))
    angles = np.append(0, np.pi * (place - half) / half)
    return np.array([np.cos(angles), np.sin(angles)])


@vector_kernel
def _envelope(a: np.ndarray, p: np.ndarray, t: float, spread: float, turned: np.ndarray) -> np.ndarray:
    """A bound on the tilted |phi| at the frequencies 0, 1, 2, ... over `spread`."""
    grid = np.zeros(turned.shape[1])
    variances = np.empty(p.size)
    for i in range(p.size):
        variances[i] = p[i] * (1 - p[i])
    terms = count_terms(a, variances, p)
    tilted_variance_histogram(terms, t, np.inf, 2 * np.pi * spread, grid)
    sums = np.empty(grid.size // 4)
    _cosine_sums(grid, np.zeros(grid.size), turned, sums)
    total = sums[0]
    for k in range(sums.size):
        sums[k] = exp(sums[k] - total)
    return sums


@vector_kernel
def _multiply_by_coins(terms: Terms, t: float, turns: np.ndarray, real: np.ndarray, imaginary: np.ndarray) -> None:
    """Multiply phi, at the frequencies 2 pi `turns`, by that of each term under tilt t, without its centring."""
    use_wide_vectors()
    a = terms.weights
    chances = terms.second[0]
    for i in range(a.size):
        odds = chances[i] * exp(min(t * a[i], 300.0))
        tilted = odds / (1 - chances[i] + odds)
        weight = a[i]
        for k in range(turns.size):
            cosine, sine = cos_sin_turns(weight * turns[k])
            x = 1 + tilted * (cosine - 1)
            y = tilted * sine
            real[k], imaginary[k] = real[k] * x - imaginary[k] * y, real[k] * y + imaginary[k] * x


@kernel
def _series_at(series: np.ndarray, z: complex) -> complex:
    """sum_k series[k] z^k / k!, by Horner's rule."""
    total = 0j
    for k in range(ORDER, 1, -1):
        total = (total + series[k]) * z * (1 / k)
    return total * z


@kernel
def _inverted(
    a: np.ndarray, p: np.ndarray, s: float, t: float, turns: np.ndarray, cutoff: float
) -> tuple[float, float, float]:
    """Sums over the frequencies w = 2 pi `turns`: of Re phi / (t + i w), of Re phi, and of the series' error."""
    terms, series, largest = _split(a, p, cutoff)
    if terms.weights.size * turns.size > _MOST_PRODUCTS:
        return np.nan, np.nan, 0.0
    shift = s
    origin = _series_at(series, complex(t, 0)).real
    for i in range(terms.weights.size):  # np.sum would make loading this kernel import SciPy's BLAS.
        shift += terms.weights[i] * terms.second[0, i]
    real, imaginary = np.empty(turns.size), np.empty(turns.size)
    for k in range(turns.size):
        frequency = 2 * np.pi * turns[k]
        rest = _series_at(series, complex(t, frequency))
        cosine, sine = cos_sin_turns((rest.imag - frequency * shift) / (2 * np.pi))
        modulus = exp(min(rest.real - origin, 0.0))
        real[k], imaginary[k] = modulus * cosine, modulus * sine
    _multiply_by_coins(terms, t, turns, real, imaginary)
    step = density = error = 0.0
    for k in range(turns.size):
        frequency = 2 * np.pi * turns[k]
        squared = t * t + frequency * frequency
        step += (real[k] * t + imaginary[k] * frequency) / squared
        density += real[k]
        error += math.sqrt(real[k] ** 2 + imaginary[k] ** 2) * series[REMAINDER] * largest * squared**4 / 362880
    return step, density, error


@kernel
def _period(terms: Terms, series: np.ndarray, s: float, tilt: tuple, furthest: float, allowed: float) -> float:
    """As `tails.tilt_choice.TiltChoice.period`. `tilt` is t, the tilted spread and K(t) - t s."""
    t, spread, log_scale = tilt
    below = above = np.inf
    for share in (1.0, 0.5, 0.25):
        gap = share * min(t, 8 / spread)
        excess = cgf_value(terms, series, t - gap) - (t - gap) * s - log_scale
        below = min(below, (excess - math.log(allowed)) / gap)
        gap = share * min(5 / spread, furthest - t)
        excess = cgf_value(terms, series, t + gap) - (t + gap) * s - log_scale
        above = min(above, (excess - math.log(allowed)) / gap)
    return max(below, above)


@kernel
def _band_end(envelope: np.ndarray, depth: float, allowed: float) -> tuple[int, float]:
    """The last frequency that is needed, and what those beyond it could add to the tilted tail."""
    unseen = 0.0
    for last in range(envelope.size - 1, 1, -1):
        share = envelope[last] * (2 / np.pi) / math.sqrt(depth * depth + last * last)
        if unseen + share >= allowed:
            return last, unseen
        unseen += share
    return 1, unseen


@kernel
def bernoulli_tail(
    a: np.ndarray, p: np.ndarray, s: float, sd: float, floor: float, turned: np.ndarray
) -> tuple[float, float]:
    """log P(S >= s) and the relative half-width of its bounds, or NaN. `sd` is that of S, and `turned` is `rotations`.

    A tail that is surely under `floor` gives minus infinity and a bound on its logarithm.
    """
    if not s > 0.2 * sd:
        return np.nan, np.nan
    limit = min(1.5 * s / sd**2, 4 / sd)
    terms, series, largest = _split(a, p, 0.7 / limit)
    while cgf_slopes(terms, series, limit)[0] < s:
        bound = cgf_value(terms, series, limit) - limit * s
        if bound < floor:
            return -np.inf, bound
        limit *= 2
        if limit * sd > 1e6:
            return np.nan, np.nan
        if limit * largest > 0.7:
            terms, series, largest = _split(a, p, 0.7 / limit)
    t, curvature = find_root(terms, series, s, limit / 1.5)
    spread = math.sqrt(curvature)
    if not t * spread > 0.5:
        return np.nan, np.nan
    log_scale = cgf_value(terms, series, t) - t * s
    if log_scale < floor:
        return -np.inf, log_scale
    allowed = _ERROR * 0.4 / (1 + t * spread)
    period = _period(terms, series, s, (t, spread, log_scale), max(2.5 * limit, 2 / max(largest, 1e-300)), allowed)
    envelope = _envelope(a, p, t, spread, turned)
    last, unseen = _band_end(envelope, t * spread, allowed)
    top = (last + 1) / spread
    if last > envelope.size / 4 or not top * period < 2 * np.pi * _MOST_FREQUENCIES:
        return np.nan, np.nan
    turns = np.empty(int(top * period / (2 * np.pi)) + 1)
    count = 0
    for k in range(1, turns.size + 1):
        below = min(int(2 * np.pi * k / period * spread), envelope.size - 2)
        turns[count] = k / period
        count += max(envelope[below], envelope[below + 1]) > 1e-3 * allowed
    for largest_argument in (4.0, 2.0, 1.0):
        step, density, error = _inverted(a, p, s, t, turns[:count], largest_argument / math.hypot(t, top))
        if 2 * error / period <= 3 * allowed:
            estimate = (2 * step + 1 / t) / period
            atoms = abs(2 * density + 1) / period * np.pi * spread / envelope.size
            if not estimate > allowed / _ERROR / 5:
                break
            return math.log(estimate) + log_scale, (2 * allowed + unseen + 2 * error / period + atoms) / estimate
    return np.nan, np.nan
