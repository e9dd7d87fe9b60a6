"""Characteristic functions phi(w) = E exp(i w S) of long sums, at the frequencies w = 2 pi k / period.

`tails.exact.tilted` calls these kernels. The phi of a sum of independent terms is the product of theirs, and there are
two methods for it:

- Terms with finitely many values (tables) are multiplied in one by one, at a cost of terms x values x frequencies.
- For count terms, log phi is itself a Fourier series, sum_j c_j (exp(i w x_j) - 1), over *jumps* of size x_j and rate
  c_j, as for a compound Poisson sum. A non-uniform FFT evaluates it at all frequencies at once, and the kernels here
  do its first step, Gaussian gridding (Greengard and Lee 2004).

Angles are measured in *turns*, of 2 pi each: the value x is at x / period turns at the first frequency.
"""

import numpy as np

from pyspacrt.kernels.elementary import cos_sin_turns, exp
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel
from pyspacrt.kernels.tails.cgf import Terms

NEGLIGIBLE = 1e-12
"""A characteristic function this small is not refined further; every further factor could only shrink it."""
SERIES_TRUNCATION = 1e-9
"""The rates that are cut from the ends of all the terms' jump series add up to at most this."""
_JUMPS_AT_ONCE = 256
_FREQUENCIES_AT_ONCE = 32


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
    """Add the jumps of count terms to a periodic grid, each spread out by the window exp(-sharpness x^2).

    A count with the shape g has log phi(theta) = sum_j c_j (e^(i j theta) - 1) over j = 1, 2, ..., where

        c_j = mean (-rho)^(j-1) / (j (1 - g)),    rho = g / (1 - g).

    With the weight a its jumps have the sizes j a, so one FFT of the grid gives log phi at every frequency.

    `a`, `mean` and `shape` have one entry for each term, and |rho| must be under 1. `grid` covers one period, plus
    `half_width` cells of padding at each end. The window reaches that far, and its x is in cells.
    Returns the sum of |c|, which scales the transform's error.
    """
    window = np.empty(half_width + 1)
    batch = np.empty((4, _JUMPS_AT_ONCE))
    for m in range(window.size):
        window[m] = exp(-sharpness * m * m)
    magnitude = 0.0
    count = 0
    for i in range(a.size):
        ratio = -shape[i] / (1 - shape[i])
        turns = a[i] / period
        # The rates fall at least geometrically, so those from c_j on total at most |c_j| / (1 - |ratio|).
        least_rate = SERIES_TRUNCATION / a.size * (1 - abs(ratio))
        numerator = mean[i] / (1 - shape[i])
        j = 1
        while abs(numerator) > least_rate * j:
            rate = numerator / j
            batch[0, count] = j * turns
            batch[1, count] = rate
            count += 1
            if count == _JUMPS_AT_ONCE:
                _add_windows(batch, count, sharpness, window, grid)
                count = 0
            magnitude += abs(rate)
            numerator *= ratio
            j += 1
    _add_windows(batch, count, sharpness, window, grid)
    return magnitude


@leaf_kernel
def _add_windows(batch: np.ndarray, count: int, sharpness: float, window: np.ndarray, grid: np.ndarray) -> None:
    """Add a Gaussian window to the grid for each of the first `count` jumps in `batch`, which is overwritten.

    The first two rows of `batch` are the jumps' turns and rates; the other two are work space. With the sharpness s,
    a jump that lies d past a cell gives the cell m further on the share

        exp(-s (m - d)^2) = exp(-s d^2) exp(2 s d)^m exp(-s m^2).

    The last factor is window[m], so a whole window takes two exponentials.
    """
    half_width = window.size - 1
    size = grid.size - 2 * half_width
    places = batch[0, :count]
    heights = batch[1, :count]
    rises = batch[2, :count]
    falls = batch[3, :count]
    for k in range(count):
        fraction_of_turn = places[k] - np.floor(places[k])
        place = fraction_of_turn * size
        places[k] = min(np.floor(place), size - 1.0)
        gap = place - places[k]
        heights[k] *= exp(-sharpness * gap * gap)
        rises[k] = exp(2 * sharpness * gap)
        falls[k] = 1 / rises[k]
    # Walk outwards from each jump's cell, in both directions.
    for k in range(count):
        centre = int(places[k]) + half_width
        up = heights[k]
        down = heights[k]
        rise = rises[k]
        fall = falls[k]
        for m in range(half_width):
            up *= rise
            grid[np.uint64(centre + 1 + m)] += up * window[m + 1]
            grid[np.uint64(centre - m)] += down * window[m]
            down *= fall


@vector_kernel
def _multiply_by_term(
    turns: np.ndarray, masses: np.ndarray, k: np.ndarray, real: np.ndarray, imaginary: np.ndarray, work: np.ndarray
) -> float:
    """Multiply real + i imaginary, in place, by one term's phi(k) = sum_j masses_j exp(2 pi i k turns_j).

    `turns` and `masses` have one entry for each of the term's values. `k`, `real` and `imaginary` have one for each
    frequency, and the two rows of `work` at least as many. Returns the sum of the products' squared moduli.
    """
    cosines = work[0]
    sines = work[1]
    cosines[:] = 0.0
    sines[:] = 0.0
    for j in range(turns.size):
        for m in range(k.size):
            cosine, sine = cos_sin_turns(turns[j] * k[m])
            cosines[m] += masses[j] * cosine
            sines[m] += masses[j] * sine
    squared_norm = 0.0
    for m in range(k.size):
        x = real[m]
        y = imaginary[m]
        cosine = cosines[m]
        sine = sines[m]
        real[m] = x * cosine - y * sine
        imaginary[m] = x * sine + y * cosine
        squared_norm += real[m] ** 2 + imaginary[m] ** 2
    return squared_norm


@kernel
def multiply_by_tables(terms: Terms, t: float, period: float, k: np.ndarray, phi: np.ndarray, budget: float) -> int:
    """Multiply `phi`, in place, by the characteristic function of each of the table `terms` under the tilt t.

    `phi[m]` is at the frequency 2 pi k[m] / period. Each term counts once, whatever its `copies`. The frequencies are
    taken in batches, and a batch skips the remaining terms once all of it is NEGLIGIBLE.
    Returns how many frequencies were finished before `budget` sines had been spent.
    """
    a, values, probabilities, table_of, _ = terms
    turns = np.empty(values.shape[1])
    masses = np.empty(values.shape[1])
    work = np.empty((2, _FREQUENCIES_AT_ONCE))
    for start in range(0, k.size, _FREQUENCIES_AT_ONCE):
        stop = start + _FREQUENCIES_AT_ONCE
        batch = phi[start:stop]
        real = np.empty(batch.size)
        imaginary = np.empty(batch.size)
        for m in range(batch.size):
            real[m] = batch[m].real
            imaginary[m] = batch[m].imag
        for i in range(a.size):
            row = table_of[i]
            tilt_table(values[row], probabilities[row], t * a[i], masses)
            for j in range(turns.size):
                turns[j] = a[i] * values[row, j] / period
            budget -= turns.size * batch.size
            squared_norm = _multiply_by_term(turns, masses, k[start:stop], real, imaginary, work)
            if squared_norm < NEGLIGIBLE**2:
                break
        for m in range(batch.size):
            batch[m] = complex(real[m], imaginary[m])
        if budget < 0:
            return start + batch.size
    return k.size


@vector_kernel
def tilt_table(values: np.ndarray, probabilities: np.ndarray, u: float, out: np.ndarray) -> None:
    """Tilt a table exponentially: out[j] = probabilities[j] exp(u values[j]), scaled to sum to 1."""
    # The largest exponent is subtracted from all, so that none overflows.
    shift = 0.0
    for j in range(values.size):
        shift = max(shift, u * values[j])
    total = 0.0
    for j in range(values.size):
        out[j] = probabilities[j] * exp(u * values[j] - shift)
        total += out[j]
    for j in range(values.size):
        out[j] /= total
