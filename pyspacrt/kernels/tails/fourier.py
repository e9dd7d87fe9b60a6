"""Characteristic functions of long sums on a grid of frequencies 2 pi k / period."""

import numpy as np

from pyspacrt.kernels.elementary import cos_sin_turns, exp
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel
from pyspacrt.kernels.tails.cgf import Terms

NEGLIGIBLE = 1e-12
"""A characteristic function this small is not refined further; every further factor could only shrink it."""
_JUMPS_AT_ONCE = 256


@vector_kernel
def spread_jumps(
    a: np.ndarray,
    mean: np.ndarray,
    shape: np.ndarray,
    period: float,
    half_width: int,
    sharpness: float,
    grid: np.ndarray,
) -> float:
    """Spread count laws' jump measures on a padded, periodic grid with the window exp(-sharpness x^2).

    A count law has log phi(theta) = sum_j c_j (e^(i j theta) - 1) with c_j = mean (-rho)^(j-1) / (j (1 - g))
    and rho = g / (1 - g), so one FFT of the grid gives log phi at every frequency.
    Returns the sum of |c|; what is cut from the series totals under 1e-9.
    """
    bell, batch = np.empty(half_width + 1), np.empty((4, _JUMPS_AT_ONCE))
    for m in range(bell.size):
        bell[m] = exp(-sharpness * m * m)
    magnitude, count = 0.0, 0
    for i in range(a.size):
        ratio = -shape[i] / (1 - shape[i])
        turns = a[i] / period
        floor = 1e-9 / a.size * (1 - abs(ratio))
        mass = mean[i] / (1 - shape[i])
        j = 1
        while abs(mass) > floor * j:
            c = mass / j
            batch[0, count], batch[1, count] = j * turns, c
            count += 1
            if count == _JUMPS_AT_ONCE:
                _add_windows(batch, count, sharpness, bell, grid)
                count = 0
            magnitude += abs(c)
            mass *= ratio
            j += 1
    _add_windows(batch, count, sharpness, bell, grid)
    return magnitude


@leaf_kernel
def _add_windows(batch: np.ndarray, count: int, sharpness: float, bell: np.ndarray, grid: np.ndarray) -> None:
    """The first two rows of `batch` are jumps' turns and masses; the others are work space.

    exp(-s (m - d)^2) = exp(-s d^2) exp(2 s d)^m exp(-s m^2), so a whole window takes two exponentials.
    """
    half_width = bell.size - 1
    size = grid.size - 2 * half_width
    places = batch[0, :count]
    heights = batch[1, :count]
    rises = batch[2, :count]
    falls = batch[3, :count]
    for k in range(count):
        place = (places[k] - np.floor(places[k])) * size
        places[k] = min(np.floor(place), size - 1.0)
        gap = place - places[k]
        heights[k] *= exp(-sharpness * gap * gap)
        rises[k] = exp(2 * sharpness * gap)
        falls[k] = 1 / rises[k]
    for k in range(count):
        centre = int(places[k]) + half_width
        up = heights[k]
        down = heights[k]
        rise = rises[k]
        fall = falls[k]
        for m in range(half_width):
            up *= rise
            grid[np.uint64(centre + 1 + m)] += up * bell[m + 1]
            grid[np.uint64(centre - m)] += down * bell[m]
            down *= fall


@vector_kernel
def _multiply_by_term(
    turns: np.ndarray, masses: np.ndarray, k: np.ndarray, real: np.ndarray, imaginary: np.ndarray, work: np.ndarray
) -> float:
    """Multiply in one term's characteristic function. Returns the sum of squared moduli."""
    cosines, sines = work[0], work[1]
    cosines[:], sines[:] = 0.0, 0.0
    for j in range(turns.size):
        for m in range(k.size):
            cosine, sine = cos_sin_turns(turns[j] * k[m])
            cosines[m] += masses[j] * cosine
            sines[m] += masses[j] * sine
    size = 0.0
    for m in range(k.size):
        x, y = real[m], imaginary[m]
        cosine, sine = cosines[m], sines[m]
        real[m] = x * cosine - y * sine
        imaginary[m] = x * sine + y * cosine
        size += real[m] ** 2 + imaginary[m] ** 2
    return size


@kernel
def multiply_by_tables(terms: Terms, t: float, period: float, k: np.ndarray, phi: np.ndarray, budget: float) -> int:
    """Multiply phi, at frequencies `k`, by each table's characteristic function under tilt t.

    Returns how many frequencies were finished before `budget` sines had been spent.
    """
    a, values, probabilities, table_of, _ = terms
    turns = np.empty(values.shape[1])
    masses = np.empty(values.shape[1])
    work = np.empty((2, 32))
    for start in range(0, k.size, 32):
        part = phi[start : start + 32]
        real, imaginary = np.empty(part.size), np.empty(part.size)
        for m in range(part.size):
            real[m], imaginary[m] = part[m].real, part[m].imag
        for i in range(a.size):
            row = table_of[i]
            tilt_table(values[row], probabilities[row], t * a[i], masses)
            for j in range(turns.size):
                turns[j] = a[i] * values[row, j] / period
            budget -= turns.size * part.size
            if _multiply_by_term(turns, masses, k[start : start + 32], real, imaginary, work) < NEGLIGIBLE**2:
                break
        for m in range(part.size):
            part[m] = complex(real[m], imaginary[m])
        if budget < 0:
            return start + part.size
    return k.size


@vector_kernel
def tilt_table(values: np.ndarray, probabilities: np.ndarray, u: float, out: np.ndarray) -> None:
    """out[j] = probabilities[j] exp(u values[j]), scaled to sum to 1."""
    shift = total = 0.0
    for j in range(values.size):
        shift = max(shift, u * values[j])
    for j in range(values.size):
        out[j] = probabilities[j] * exp(u * values[j] - shift)
        total += out[j]
    for j in range(values.size):
        out[j] /= total
