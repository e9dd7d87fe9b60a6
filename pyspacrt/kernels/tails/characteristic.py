"""The characteristic function of a split sum under the tilt t, at the frequencies 2 pi `harmonics` / `period`.

phi is 2 x frequencies: the real parts, and the imaginary ones.
"""

import math

import numpy as np

from pyspacrt.kernels.elementary import angle_in_turns, cos_sin_turns, exp, log1p_parts
from pyspacrt.kernels.jit import inline, kernel, use_wide_vectors, vector_kernel
from pyspacrt.kernels.tails.cgf import ORDER, Terms
from pyspacrt.kernels.tails.fourier import tilt_table


@vector_kernel
def fourier_transform(real: np.ndarray) -> np.ndarray:
    """sum_j real[j] exp(2 pi i j k / size) for k under half the size, which is a power of two.

    The even and odd values are the two parts of one complex sequence, for Stockham's form of the fast transform.
    """
    half = real.size // 2
    turned = np.empty(half, np.complex128)
    source = np.empty(half, np.complex128)
    target = np.empty(half, np.complex128)
    for k in range(half):
        cosine, sine = cos_sin_turns(k / real.size)
        turned[k] = complex(cosine, sine)
        source[k] = complex(real[2 * k], real[2 * k + 1])
    run = 1
    while run < half:
        for start in range(0, half // 2, run):
            rotation = turned[2 * start]
            for k in range(start, start + run):
                left = source[np.uint64(k)]
                right = source[np.uint64(k + half // 2)]
                target[np.uint64(k + start)] = left + right
                target[np.uint64(k + start + run)] = (left - right) * rotation
        source, target = target, source
        run *= 2
    for k in range(half):
        mirrored = source[(half - k) & (half - 1)].conjugate()
        of_even = 0.5 * (source[k] + mirrored)
        of_odd = -0.5j * (source[k] - mirrored)
        target[k] = of_even + turned[k] * of_odd
    return target


@inline
def _rotate(phi: np.ndarray, k: int, x: float, y: float) -> None:
    """Multiply one value of phi by x + i y."""
    real, imaginary = phi[0, k], phi[1, k]
    phi[0, k] = real * x - imaginary * y
    phi[1, k] = real * y + imaginary * x


@vector_kernel
def multiply_by_power(phi: np.ndarray, less_one: np.ndarray, power: float) -> None:
    """Multiply phi by (1 + less_one)^power."""
    use_wide_vectors()
    if abs(power - 1) < 1e-9:
        for k in range(phi.shape[1]):
            _rotate(phi, k, 1 + less_one[0, k], less_one[1, k])
        return
    for k in range(phi.shape[1]):
        x, y = less_one[0, k], less_one[1, k]
        square_less_one = max(x * (2 + x) + y * y, -1 + 1e-15)  # |1 + less_one|^2 - 1
        modulus = exp(power / 2 * log1p_parts(square_less_one)[0])
        cosine, sine = cos_sin_turns(power * angle_in_turns(1 + x, y))
        _rotate(phi, k, modulus * cosine, modulus * sine)


@vector_kernel
def _multiply_by_counts(phi: np.ndarray, terms: Terms, t: float, harmonics: np.ndarray, period: float) -> float:
    """Each term gives (1 + g (e^(i w a) - 1))^(mean / g), with its tilted g. Returns the sum's offset."""
    use_wide_vectors()
    less_one = np.empty(phi.shape)
    offset = 0.0
    for i in range(terms.weights.size):
        weight = terms.weights[i]
        variance = terms.first[0, i]
        shape = terms.second[0, i]
        if not variance > 0:
            continue
        shape = shape if abs(shape) > 1e-200 else 1e-200  # A Poisson law is a binomial one of many trials.
        trials = variance / (shape * (1 - shape))
        offset -= weight * trials * shape
        odds = shape * exp(min(t * weight, 300.0))
        tilted = odds / (1 - shape + odds)
        if tilted > 0.5:
            # Counting failures instead keeps the logarithm on one branch.
            offset += weight * trials
            weight = -weight
            tilted = (1 - shape) / (1 - shape + odds)
        turns = weight / period
        for k in range(harmonics.size):
            cosine, sine = cos_sin_turns(turns * harmonics[k])
            less_one[0, k] = tilted * (cosine - 1)
            less_one[1, k] = tilted * sine
        multiply_by_power(phi, less_one, trials)
    return offset


@kernel
def _multiply_by_tables(phi: np.ndarray, terms: Terms, t: float, harmonics: np.ndarray, period: float) -> float:
    """Each tilted table is spread on a grid by cubic splines, and transformed. Returns the sum's offset."""
    less_one = np.empty(phi.shape)
    masses = np.empty(terms.first.shape[1])
    offset = 0.0
    for i in range(terms.weights.size):
        weight, table, copies = terms.weights[i], terms.table_of[i], terms.copies[i]
        values = terms.first[table]
        tilt_table(values, terms.second[table], t * weight, masses)
        # The splines alias by the fourth power of the frequency over the grid's, and each copy adds that again.
        least_size = 4 * (harmonics[-1] + 4) * max(copies, 1.0) ** 0.25
        size = 1 << int(math.ceil(math.log2(least_size)))
        grid, centre = spline_grid(values, masses, weight * size / period, size)
        offset += copies * weight * centre
        _without_splines(fourier_transform(grid), harmonics, less_one)
        multiply_by_power(phi, less_one, copies)
    return offset


@vector_kernel
def spline_grid(values: np.ndarray, masses: np.ndarray, scale: float, size: int) -> tuple[np.ndarray, float]:
    """The masses at `scale` (values - their mean) on a periodic grid, and that mean."""
    centre = 0.0
    for j in range(values.size):
        centre += masses[j] * values[j]
    grid = np.zeros(size)
    wrap = size - 1  # The size is a power of two, so `& wrap` is the remainder.
    for j in range(values.size):
        place = scale * (values[j] - centre)
        cell = np.int64(np.floor(place))
        x = place - cell
        y = 1 - x
        mass = masses[j]
        grid[np.uint64((cell - 1) & wrap)] += mass * y * y * y * (1 / 6)
        grid[np.uint64(cell & wrap)] += mass * (2 / 3 - x * x * (1 - x / 2))
        grid[np.uint64((cell + 1) & wrap)] += mass * (2 / 3 - y * y * (1 - y / 2))
        grid[np.uint64((cell + 2) & wrap)] += mass * x * x * x * (1 / 6)
    return grid, centre


@vector_kernel
def _without_splines(spectrum: np.ndarray, harmonics: np.ndarray, less_one: np.ndarray) -> None:
    """Divide by the spline's own transform, sinc^4, and subtract 1."""
    for k in range(harmonics.size):
        turns = max(harmonics[k], 1e-9) / (4 * spectrum.size)
        factor = (2 * np.pi * turns / cos_sin_turns(turns)[1]) ** 4
        value = spectrum[np.uint64(harmonics[k])]
        less_one[0, k] = value.real * factor - 1
        less_one[1, k] = value.imag * factor


@kernel
def multiply_by_terms(
    phi: np.ndarray, terms: Terms, series: np.ndarray, t: float, shift: float, harmonics: np.ndarray, period: float
) -> None:
    """Multiply phi by that of the terms plus the series, less `shift`."""
    if terms.table_of.size:
        offset = _multiply_by_tables(phi, terms, t, harmonics, period)
    else:
        offset = _multiply_by_counts(phi, terms, t, harmonics, period)
    multiply_by_series(phi, series, t, offset - shift, harmonics, period)


@vector_kernel
def multiply_by_series(
    phi: np.ndarray, series: np.ndarray, t: float, offset: float, harmonics: np.ndarray, period: float
) -> None:
    """By exp(K(t + i w) - K(t) + i w offset)."""
    use_wide_vectors()
    origin = _series_at(series, t, 0.0)[0]
    for k in range(harmonics.size):
        turns = harmonics[k] / period
        real, imaginary = _series_at(series, t, 2 * np.pi * turns)
        modulus = exp(min(real - origin, 0.0))
        cosine, sine = cos_sin_turns(imaginary * (0.5 / np.pi) + offset * turns)
        _rotate(phi, k, modulus * cosine, modulus * sine)


@inline
def _series_at(series: np.ndarray, x: float, y: float) -> tuple[float, float]:
    """sum_k series[k] (x + i y)^k / k!, by Horner's rule."""
    real = imaginary = 0.0
    for k in range(ORDER, 1, -1):
        real += series[k]
        real, imaginary = (real * x - imaginary * y) * (1 / k), (real * y + imaginary * x) * (1 / k)
    return real * x - imaginary * y, real * y + imaginary * x
