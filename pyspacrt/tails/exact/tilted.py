"""X = S - s under an exponential tilt t: its terms one by one, and its characteristic function.

P(S >= s) = exp(K(t) - t s) E_t[exp(-t X); X >= 0], and near the saddlepoint that expectation is not small,
so absolute accuracy in it is relative accuracy in the tail.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from pyspacrt.kernels.tails import fourier
from pyspacrt.kernels.tails.cgf import Terms
from pyspacrt.kernels.tails.discrete import total_masses
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.laws.standard import _CountLaw, _spread

_SINE_BUDGET = 1.5e9
"""About two seconds. Past it the frequencies end early, and the bounds widen."""
_LONGEST_CONVOLUTION = 1e6


class TiltedTables:
    """Terms that take finitely many values."""

    def __init__(self, total: WeightedSum, s: float, t: float) -> None:
        spread = total.weights**2 * total.law.variance
        # Wide terms first: they soonest show that a frequency is negligible.
        self._rows = np.argsort(-spread, kind="stable")[: np.count_nonzero(total.weights)]
        self._law = total.law
        self._a = total.weights[self._rows]
        self._t = t
        self.offset = -s
        self.size = self._a.size

    def distributions(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each term's values and tilted masses."""
        terms, _, _ = self._law._terms(self._a, self._rows, math.inf)
        for i in np.argsort(self._a):
            values = terms.first[terms.table_of[i]]
            masses = terms.second[terms.table_of[i]]
            tilted = np.empty(values.size)
            fourier.tilt_table(values, masses, self._t * self._a[i], tilted)
            yield self._a[i] * values, tilted

    def characteristic(self, period: float, count: int) -> tuple[np.ndarray, float]:
        """phi at the first `count` frequencies (fewer if the work runs out), and its relative error."""
        k = np.arange(count, dtype=float)
        phi = np.exp(_phases(k, self.offset / period))
        start, stop = 0, 32
        # Low frequencies need every term but only a coarse table; high ones the reverse.
        while start < count:
            argument = 2 * math.hypot(self._t, 2 * np.pi * min(stop, count) / period)
            terms, _, _ = self._law._terms(self._a, self._rows, argument)
            part = slice(start, stop)
            start += fourier.multiply_by_tables(terms, self._t, period, k[part], phi[part], _SINE_BUDGET / 2)
            if start < min(stop, count):
                break
            stop *= 2
        return phi[:start], 1e-11 * self.size


class TiltedCounts:
    """Binomial, Poisson and negative-binomial terms. Tilting keeps each in its family."""

    def __init__(self, law: _CountLaw, weights: np.ndarray, rows: np.ndarray, s: float, t: float) -> None:
        mean = _spread(law.mean, rows.size, rows)
        shape = _spread(law._shape, rows.size, rows)
        a, mean, shape = _pooled(weights[rows], mean, shape)
        self.offset = -s - a @ mean
        if law._trials is None:
            growth = np.exp(np.minimum(t * a, 700))
            factor = growth / (1 + shape * (growth - 1))
            self._a = a
            self._mean = mean * factor
            self._shape = shape * factor
            return
        trials = np.rint(mean / shape)
        logit = np.log(shape) - np.log1p(-shape) + t * a
        # Count failures where they are the rarer outcome.
        self.offset += (a * trials)[logit > 0].sum()
        odds = np.exp(-np.minimum(np.abs(logit), 700))
        self._a = np.where(logit > 0, -a, a)
        self._shape = odds / (1 + odds)
        self._mean = trials * self._shape

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The terms by rising |weight|, and the bounds of each run of equal weights, which is listed as one term."""
        order = np.argsort(np.abs(self._a), kind="stable")
        ends = np.flatnonzero(np.r_[True, np.diff(self._a[order]) != 0, True])
        convolution_work = order.size * math.sqrt(self._mean.sum())
        is_affordable = convolution_work < _LONGEST_CONVOLUTION and self._mean.max() < 10
        return order, ends if is_affordable else np.arange(order.size + 1)

    @property
    def size(self) -> int:
        return self._groups[1].size - 1

    def distributions(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        order, ends = self._groups
        for start, stop in pairwise(ends):
            group = order[start:stop]
            counts, masses = total_masses(self._mean[group], self._shape[group])
            yield self._a[group[0]] * counts, masses

    def characteristic(self, period: float, count: int) -> tuple[np.ndarray, float]:
        """phi at the first `count` frequencies (fewer if the work runs out), and its relative error."""
        a = self._a
        mean = self._mean
        shape = self._shape
        # For these terms, log phi is a series of jumps that converges quickly.
        by_series = (shape <= 1 / 3) & (shape >= -9) & (mean < 1e3)
        log_phi, error = _log_characteristic(a[by_series], mean[by_series], shape[by_series], period, count)
        live = np.flatnonzero(log_phi.real > math.log(fourier.NEGLIGIBLE))
        k = live.astype(float)
        values = np.exp(log_phi[live] + _phases(k, self.offset / period))
        rest = np.flatnonzero(~by_series)
        done = self._multiply_by_terms(rest, period, k, values)
        phi = np.zeros(count, dtype=complex)
        phi[live] = values
        reached = live[done] if done < live.size else count
        most_turns = (k[-1] + 1) * (np.abs(a) @ mean + abs(self.offset)) / period
        return phi[:reached], error + 4e-15 * most_turns + 1e-14 * rest.size

    def _multiply_by_terms(self, rows: np.ndarray, period: float, k: np.ndarray, phi: np.ndarray) -> int:
        """Multiply phi by these terms' own, one by one. Returns how many of the frequencies the budget covered."""
        a, mean, shape = self._a[rows], self._mean[rows], self._shape[rows]
        # Wide terms first: they soonest show that a frequency is negligible.
        order = np.argsort(-(a**2) * mean * (1 - shape))
        a, mean, shape = a[order], mean[order], shape[order]
        # A binomial of up to four trials is quicker as that many coins.
        is_few = (shape > 0) & (mean < 4.5 * shape)
        trials = np.rint(mean[is_few] / shape[is_few]).astype(int)
        coins = _coins(np.repeat(a[is_few], trials), np.repeat(shape[is_few], trials))
        done = fourier.multiply_by_tables(coins, 0.0, period, k, phi, _SINE_BUDGET)
        return _multiply_by_counts(a[~is_few] / period, mean[~is_few], shape[~is_few], k[:done], phi[:done])


def _coins(weights: np.ndarray, chances: np.ndarray) -> Terms:
    """Bernoulli terms, as tables."""
    count = weights.size
    faces = np.tile([0.0, 1.0], (count, 1))
    masses = np.column_stack([1 - chances, chances])
    return Terms(weights, faces, masses, np.arange(count, dtype=np.int32), np.ones(count))


def _phases(k: np.ndarray, turns: float) -> np.ndarray:
    """i times the angle of k `turns`. Whole turns are dropped first, which keeps its digits."""
    return 2j * np.pi * (k * turns % 1)


Tilted = TiltedCounts | TiltedTables


def tilt(total: WeightedSum, s: float, t: float) -> Tilted:
    if isinstance(total.law, _CountLaw):
        return TiltedCounts(total.law, total.weights, np.flatnonzero(total.weights), s, t)
    return TiltedTables(total, s, t)


def _pooled(a: np.ndarray, mean: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Terms with one weight and one shape add up to a single term of the family."""
    if np.unique(a).size > 0.9 * a.size:
        return a, mean, shape
    order = np.lexsort((shape, a))
    a = a[order]
    mean = mean[order]
    shape = shape[order]
    starts = np.flatnonzero(np.r_[True, (np.diff(a) != 0) | (np.diff(shape) != 0)])
    return a[starts], np.add.reduceat(mean, starts), shape[starts]


def _log_characteristic(
    a: np.ndarray, mean: np.ndarray, shape: np.ndarray, period: float, count: int
) -> tuple[np.ndarray, float]:
    """log phi by a non-uniform FFT with a Gaussian window and twofold oversampling, and its error."""
    if a.size == 0:
        return np.zeros(count, dtype=complex), 0.0
    half_width = 12 if mean.sum() < 2e3 else 16
    size = 4 * count
    tau = half_width / (3 * np.pi)
    padded = np.zeros(size + 2 * half_width)
    magnitude = fourier.spread_jumps(a, mean, shape, period, half_width, 1 / (4 * tau), padded)
    grid = padded[half_width:-half_width]
    grid[:half_width] += padded[-half_width:]
    grid[-half_width:] += padded[:half_width]
    spectrum = np.fft.rfft(grid)[:count].conj()
    angles = np.arange(count) * (2 * np.pi / size)
    spectrum *= np.exp(tau * angles**2) / math.sqrt(4 * np.pi * tau)  # undoes the window
    spectrum -= spectrum[0].real  # the sum of the jumps, with the same rounding as the other frequencies
    rounding = 1e-13 + 2e-14 * math.sqrt(a.size)  # A cell of the grid can add up the jumps of every term.
    aliasing = 10 * math.exp(-2 * np.pi * half_width / 3)
    return spectrum, magnitude * (aliasing + rounding) + 2e-9


def _multiply_by_counts(turns: np.ndarray, mean: np.ndarray, shape: np.ndarray, k: np.ndarray, phi: np.ndarray) -> int:
    """As `fourier.multiply_by_tables`, for count terms whose jump series is too long."""
    if turns.size == 0:
        return k.size
    from scipy.special import log1p  # NumPy's loses digits on small complex numbers

    budget = _SINE_BUDGET / 50
    at_once = int(np.clip(budget / (4 * turns.size), 16, 4096))
    for start in range(0, k.size, at_once):
        live = np.arange(start, min(start + at_once, k.size))
        done = 0
        while live.size and done < turns.size:
            part = slice(done, done + max(1, 8192 // live.size))
            g = shape[part, None]
            from_whole_turn = (np.outer(turns[part], k[live]) + 0.5) % 1 - 0.5
            change = np.expm1(2j * np.pi * from_whole_turn)
            with np.errstate(divide="ignore", invalid="ignore"):
                logs = np.where(np.abs(g) < 1e-100, change, log1p(g * change) / g)
                phi[live] *= np.nan_to_num(np.exp(mean[part] @ logs))
            budget -= change.size
            live = live[np.abs(phi[live]) > fourier.NEGLIGIBLE]
            done = part.stop
        if budget < 0:
            return min(start + at_once, k.size)
    return k.size
