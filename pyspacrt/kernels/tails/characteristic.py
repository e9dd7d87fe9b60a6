"""The characteristic function of a split sum under the exponential tilt t, for the exact tails' Fourier inversions.

    phi(w) = E_t exp(i w S) = exp(K(t + i w) - K(t))

It is a product over the independent terms, so each function here multiplies a running product in place. The
frequencies are w = 2 pi `harmonics` / `period`. Complex vectors such as phi are held as 2 x frequencies, with the real
parts and then the imaginary ones, so that the loops vectorise. Angles are in turns, that is, in units of 2 pi.
"""

import math

import numpy as np

from pyspacrt.kernels.elementary import angle_in_turns, cos_sin_turns, exp, log1p_parts
from pyspacrt.kernels.jit import inline, kernel, use_wide_vectors, vector_kernel
from pyspacrt.kernels.tails.cgf import ORDER, Terms
from pyspacrt.kernels.tails.fourier import tilt_table

_POWER_ROUNDING = 1e-9
"""A power this close to 1 is 1."""
_LEAST_SQUARED_MODULUS = 1e-15
"""A factor's squared modulus is raised to this, so that it has a logarithm."""
_POISSON_SHAPE = 1e-200
"""A Poisson law is a binomial one of very many trials, each with this probability."""
_LARGEST_EXPONENT = 300.0
"""t a is capped at this, so that the tilted odds stay finite."""
_OVERSAMPLING = 4
"""A table's grid has at least this many cells for each harmonic up to the highest."""


@vector_kernel
def fourier_transform(real: np.ndarray) -> np.ndarray:
    """sum_j real[j] exp(2 pi i j k / size) for k under half the size, which is a power of two.

    The even and odd values are the two parts of one complex sequence, for Stockham's form of the fast transform.
    """
    half = real.size // 2
    twiddles = np.empty(half, np.complex128)  # exp(2 pi i k / size)
    source = np.empty(half, np.complex128)
    target = np.empty(half, np.complex128)
    for k in range(half):
        cosine, sine = cos_sin_turns(k / real.size)
        twiddles[k] = complex(cosine, sine)
        source[k] = complex(real[2 * k], real[2 * k + 1])

    # Each pass of butterflies goes from one buffer to the other, which leaves the result in its natural order.
    run = 1
    while run < half:
        for start in range(0, half // 2, run):
            rotation = twiddles[2 * start]
            for k in range(start, start + run):
                left = source[np.uint64(k)]
                right = source[np.uint64(k + half // 2)]
                target[np.uint64(k + start)] = left + right
                target[np.uint64(k + start + run)] = (left - right) * rotation
        source, target = target, source
        run *= 2

    # A real sequence's transform is conjugate-symmetric, which separates those of the even and the odd values.
    for k in range(half):
        mirrored = source[(half - k) & (half - 1)].conjugate()
        of_even = 0.5 * (source[k] + mirrored)
        of_odd = -0.5j * (source[k] - mirrored)
        target[k] = of_even + twiddles[k] * of_odd
    return target


@inline
def _multiply_value(phi: np.ndarray, k: int, x: float, y: float) -> None:
    """Multiply phi's k-th value by x + i y."""
    real, imaginary = phi[0, k], phi[1, k]
    phi[0, k] = real * x - imaginary * y
    phi[1, k] = real * y + imaginary * x


@vector_kernel
def multiply_by_power(phi: np.ndarray, less_one: np.ndarray, power: float) -> None:
    """Multiply phi by (1 + less_one)^power. Taking the factor less 1 keeps the digits of one that is close to 1.

    Both arrays are 2 x frequencies. The power need not be whole, or positive: it is taken in polar form, with the
    factor's angle between -pi and pi.
    """
    use_wide_vectors()
    if abs(power - 1) < _POWER_ROUNDING:
        for k in range(phi.shape[1]):
            _multiply_value(phi, k, 1 + less_one[0, k], less_one[1, k])
        return
    for k in range(phi.shape[1]):
        x, y = less_one[0, k], less_one[1, k]
        square_less_one = max(x * (2 + x) + y * y, -1 + _LEAST_SQUARED_MODULUS)  # |1 + less_one|^2 - 1
        log_square, _ = log1p_parts(square_less_one)
        modulus = exp(power / 2 * log_square)
        cosine, sine = cos_sin_turns(power * angle_in_turns(1 + x, y))
        _multiply_value(phi, k, modulus * cosine, modulus * sine)


@vector_kernel
def _multiply_by_counts(phi: np.ndarray, terms: Terms, t: float, harmonics: np.ndarray, period: float) -> float:
    """Multiply phi by that of the uncentred count terms. Returns the offset that the caller must add to their sum.

    A term with the shape g gives (1 + h (e^(i w a) - 1))^n. Here n = mean / g is the number of trials, which is
    negative for a negative binomial, and h = g e^(t a) / (1 - g + g e^(t a)) is the shape under the tilt.
    """
    use_wide_vectors()
    less_one = np.empty(phi.shape)
    offset = 0.0
    for i in range(terms.weights.size):
        weight = terms.weights[i]
        variance = terms.first[0, i]
        shape = terms.second[0, i]
        if not variance > 0:
            continue
        shape = shape if abs(shape) > _POISSON_SHAPE else _POISSON_SHAPE
        trials = variance / (shape * (1 - shape))
        offset -= weight * trials * shape
        success = shape * exp(min(t * weight, _LARGEST_EXPONENT))
        tilted_shape = success / (1 - shape + success)
        if tilted_shape > 0.5:
            # Counting failures instead keeps the logarithm on one branch.
            offset += weight * trials
            weight = -weight
            tilted_shape = (1 - shape) / (1 - shape + success)
        turns = weight / period
        for k in range(harmonics.size):
            cosine, sine = cos_sin_turns(turns * harmonics[k])
            less_one[0, k] = tilted_shape * (cosine - 1)
            less_one[1, k] = tilted_shape * sine
        multiply_by_power(phi, less_one, trials)
    return offset


@kernel
def _multiply_by_tables(phi: np.ndarray, terms: Terms, t: float, harmonics: np.ndarray, period: float) -> float:
    """Multiply phi by that of the table terms, less their tilted means. Returns those means' total, as an offset.

    This is a non-uniform FFT: each tilted table is spread on a grid by cubic B-splines and transformed, and the
    splines' own transform is divided out.
    """
    less_one = np.empty(phi.shape)
    tilted_masses = np.empty(terms.first.shape[1])
    offset = 0.0
    for i in range(terms.weights.size):
        weight = terms.weights[i]
        table = terms.table_of[i]
        copies = terms.copies[i]
        values = terms.first[table]
        tilt_table(values, terms.second[table], t * weight, tilted_masses)

        # The splines alias by the fourth power of the frequency over the grid's, and each copy adds that again.
        least_size = _OVERSAMPLING * (harmonics[-1] + 4) * max(copies, 1.0) ** 0.25
        size = 1 << int(math.ceil(math.log2(least_size)))
        grid, tilted_mean = spline_grid(values, tilted_masses, weight * size / period, size)
        offset += copies * weight * tilted_mean
        _without_splines(fourier_transform(grid), harmonics, less_one)
        multiply_by_power(phi, less_one, copies)
    return offset


@vector_kernel
def spline_grid(values: np.ndarray, masses: np.ndarray, scale: float, size: int) -> tuple[np.ndarray, float]:
    """The masses at `scale` (values - their mean) on a periodic grid of `size` cells; and that mean.

    Each mass is shared among the four nearest cells by the cubic B-spline, which is 2/3 - d^2 (1 - d / 2) at a
    distance d under 1, and (2 - d)^3 / 6 from there to 2.
    """
    mean = 0.0
    for j in range(values.size):
        mean += masses[j] * values[j]
    grid = np.zeros(size)
    wrap = size - 1  # The size is a power of two, so `& wrap` is the remainder.
    for j in range(values.size):
        place = scale * (values[j] - mean)
        cell = np.int64(np.floor(place))
        # The distances to the cells on the left and on the right.
        x = place - cell
        y = 1 - x
        mass = masses[j]
        grid[np.uint64((cell - 1) & wrap)] += mass * y * y * y * (1 / 6)
        grid[np.uint64(cell & wrap)] += mass * (2 / 3 - x * x * (1 - x / 2))
        grid[np.uint64((cell + 1) & wrap)] += mass * (2 / 3 - y * y * (1 - y / 2))
        grid[np.uint64((cell + 2) & wrap)] += mass * x * x * x * (1 / 6)
    return grid, mean


@vector_kernel
def _without_splines(spectrum: np.ndarray, harmonics: np.ndarray, less_one: np.ndarray) -> None:
    """Fill `less_one` with a table's phi - 1 at the harmonics, from the `fourier_transform` of its `spline_grid`.

    That is divided by the spline's own transform, (sin x / x)^4 at x = pi harmonic / cells.
    """
    for k in range(harmonics.size):
        harmonic = max(harmonics[k], 1e-9)  # At 0, x / sin x would be 0 / 0.
        turns = harmonic / (4 * spectrum.size)  # The grid has twice as many cells as the spectrum has values.
        _, sine = cos_sin_turns(turns)
        factor = (2 * np.pi * turns / sine) ** 4
        value = spectrum[np.uint64(harmonics[k])]
        less_one[0, k] = value.real * factor - 1
        less_one[1, k] = value.imag * factor


@kernel
def multiply_by_terms(
    phi: np.ndarray, terms: Terms, series: np.ndarray, t: float, shift: float, harmonics: np.ndarray, period: float
) -> None:
    """Multiply phi by the characteristic function of S - `shift`, where S is the terms plus the cumulant series.

    Parameters
    ----------
    phi
        2 x harmonics, changed in place.
    t
        The tilt under which S is drawn.
    harmonics
        Whole numbers in rising order, as floats. Harmonic k has the frequency 2 pi k / period.
    """
    if terms.table_of.size:
        offset = _multiply_by_tables(phi, terms, t, harmonics, period)
    else:
        offset = _multiply_by_counts(phi, terms, t, harmonics, period)
    multiply_by_series(phi, series, t, offset - shift, harmonics, period)


@vector_kernel
def multiply_by_series(
    phi: np.ndarray, series: np.ndarray, t: float, offset: float, harmonics: np.ndarray, period: float
) -> None:
    """Multiply phi by exp(K(t + i w) - K(t) + i w offset), where K is the cumulant series."""
    use_wide_vectors()
    at_tilt, _ = _series_at(series, t, 0.0)
    for k in range(harmonics.size):
        turns = harmonics[k] / period
        real, imaginary = _series_at(series, t, 2 * np.pi * turns)
        # A true characteristic function never exceeds 1 in modulus, but a truncated series can.
        modulus = exp(min(real - at_tilt, 0.0))
        cosine, sine = cos_sin_turns(imaginary * (0.5 / np.pi) + offset * turns)
        _multiply_value(phi, k, modulus * cosine, modulus * sine)


@inline
def _series_at(series: np.ndarray, x: float, y: float) -> tuple[float, float]:
    """The real and imaginary parts of sum_k series[k] (x + i y)^k / k!, by Horner's rule."""
    real = imaginary = 0.0
    for k in range(ORDER, 1, -1):
        real += series[k]
        next_real = (real * x - imaginary * y) * (1 / k)
        imaginary = (real * y + imaginary * x) * (1 / k)
        real = next_real
    return real * x - imaginary * y, real * y + imaginary * x
