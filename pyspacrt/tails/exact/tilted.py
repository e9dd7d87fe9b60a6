"""X = S - s under an exponential tilt t (the Esscher transform): its terms one by one, and its characteristic function.

Tilting multiplies the chance of each value x of a term by exp(t x), and normalises. The terms stay independent, and

    P(S >= s) = exp(K(t) - t s) E_t[exp(-t X); X >= 0].

Near the saddlepoint that expectation is not small, so absolute accuracy in it is relative accuracy in the tail.

Both classes here write X as `offset` plus a sum of `size` independent terms. `distributions` lists those for
`enumeration`. `characteristic` gives phi(w) = E_t exp(i w X) at w = 2 pi k / period, k = 0, 1, ..., for `inversion`.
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
from pyspacrt.tails.laws.base import _broadcast, _CountLaw

_SINE_BUDGET = 1.5e9
"""phi may take this many sines, or about two seconds. Past that the frequencies end early, and the bounds widen."""
_SINES_PER_LOGARITHM = 50
"""What a count term at one frequency, which takes a complex logarithm, is charged to that budget."""
_LARGEST_EXPONENT = 700
"""This cap on an exponent keeps exp from overflowing, or from underflowing to 0."""
_FIRST_BAND = 32
"""Tables are multiplied in over this many frequencies first, and then over bands that double."""

# Joining terms.
_MOSTLY_DISTINCT = 0.9
"""If over this share of the weights are distinct, equal terms are not pooled."""
_LONGEST_CONVOLUTION = 1e6
"""Terms of equal weight are convolved into one only if terms x sqrt(the total mean) is under this."""
_LARGEST_CONVOLVED_MEAN = 10
"""And only if every term's mean is under this."""

# Which method gives a count term's phi. The jump series falls by the factor |g / (1 - g)| a step, for the shape g.
_LARGEST_SERIES_SHAPE = 1 / 3
"""A binomial's series then falls by 1/2 a step."""
_LEAST_SERIES_SHAPE = -9
"""A negative binomial's series then falls by 0.9 a step."""
_LARGEST_SERIES_MEAN = 1e3
"""The transform's error grows with the rates of the jumps, and so with the mean."""
_FEW_TRIALS = 4.5
"""A binomial of up to four trials is quicker as that many Bernoulli terms. The half allows for rounding."""
_POISSON_SHAPE = 1e-100
"""A shape smaller than this in size is taken as 0."""

# The non-uniform FFT.
_CELLS_PER_FREQUENCY = 4
"""The grid has this many cells for each frequency, which oversamples those of both signs twofold."""
_NARROW_WINDOW = 12
"""The window's half width in cells."""
_WIDE_WINDOW = 16
"""The half width from a total mean of `_LARGE_TOTAL_MEAN` on, since the error is proportional to the jumps' rates."""
_LARGE_TOTAL_MEAN = 2e3

# The allowances in phi's relative error.
_TABLE_ERROR = 1e-11
"""Each table term may add this much."""
_COUNT_ERROR = 1e-14
"""Each count term that is multiplied in directly may add this much."""
_PHASE_ERROR = 4e-15
"""Each whole turn in a phase may add this much."""
_FFT_ROUNDING = 1e-13
"""The FFT's rounding may add this much for each unit of the jumps' rates. The next two are also for each unit."""
_CELL_ROUNDING = 2e-14
"""A cell of the grid can add up the jumps of every term, so may add this times the root of the number of terms."""
_WINDOW_ERROR_FACTOR = 10
"""The window may add this times exp(-2 pi half_width / 3), the order of its error under twofold oversampling."""

# Batches for count terms that are multiplied in directly.
_LEAST_BATCHES = 4
"""The budget should cover this many batches of frequencies, whose size is kept within the next two limits."""
_LEAST_FREQUENCIES_AT_ONCE = 16
_MOST_FREQUENCIES_AT_ONCE = 4096
_PRODUCTS_AT_ONCE = 8192
"""One step multiplies in this many terms times frequencies."""


class TiltedTables:
    """X for terms that take finitely many values. The terms are centred, and those of weight 0 are left out."""

    def __init__(self, total: WeightedSum, s: float, t: float) -> None:
        term_variances = total.weights**2 * total.law.variance
        # Wide terms first: they soonest show that a frequency is negligible.
        widest_first = np.argsort(-term_variances, kind="stable")
        self._rows = widest_first[: np.count_nonzero(total.weights)]
        """Each term's observation in the law."""
        self._law = total.law
        self._a = total.weights[self._rows]
        self._t = t
        self.offset = -s
        self.size = self._a.size

    def distributions(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each term's weighted values and their tilted masses, from the whole tables, by rising weight."""
        terms, _, _ = self._law._terms(self._a, self._rows, math.inf)
        for i in np.argsort(self._a):
            table = terms.table_of[i]
            values = terms.first[table]
            masses = terms.second[table]
            tilted_masses = np.empty(values.size)
            fourier.tilt_table(values, masses, self._t * self._a[i], tilted_masses)
            yield self._a[i] * values, tilted_masses

    def characteristic(self, period: float, count: int) -> tuple[np.ndarray, float]:
        """phi at the first `count` frequencies (fewer if the work runs out), and its relative error.

        Low frequencies need every term but only a coarse table; high ones the reverse. So the frequencies are taken in
        bands, each with the shortest quadrature rule that holds for it.
        """
        k = np.arange(count, dtype=float)
        phi = np.exp(_phases(k, self.offset / period))
        start = 0
        stop = _FIRST_BAND
        while start < count:
            band_end = min(stop, count)
            highest_frequency = 2 * np.pi * band_end / period
            # A table is evaluated at (t + i w) a, and the weights are under 2 in size.
            argument = 2 * math.hypot(self._t, highest_frequency)
            terms, _, _ = self._law._terms(self._a, self._rows, argument)
            band = slice(start, stop)
            start += fourier.multiply_by_tables(terms, self._t, period, k[band], phi[band], _SINE_BUDGET / 2)
            if start < band_end:  # The budget ran out.
                break
            stop *= 2
        return phi[:start], _TABLE_ERROR * self.size


class TiltedCounts:
    """X for binomial, Poisson and negative-binomial terms. Tilting keeps each in its family.

    It multiplies both the mean and the shape g by e^u / (1 + g (e^u - 1)), where u = t a. Here the terms are weighted
    counts that are not centred, and `offset` holds their centring. `rows` are the observations to include.
    """

    def __init__(self, law: _CountLaw, weights: np.ndarray, rows: np.ndarray, s: float, t: float) -> None:
        mean = _broadcast(law.mean, rows.size, rows)
        shape = _broadcast(law._shape, rows.size, rows)
        a, mean, shape = _pooled(weights[rows], mean, shape)
        self.offset = -s - a @ mean
        if law._trials is None:
            self._tilt_unbounded_counts(a, mean, shape, t)
        else:
            self._tilt_binomials(a, mean, shape, t)

    def _tilt_unbounded_counts(self, a: np.ndarray, mean: np.ndarray, shape: np.ndarray, t: float) -> None:
        """Set the weights, and the tilted means and shapes, of Poisson or negative-binomial terms."""
        growth = np.exp(np.minimum(t * a, _LARGEST_EXPONENT))
        factor = growth / (1 + shape * (growth - 1))
        self._a = a
        self._mean = mean * factor
        self._shape = shape * factor

    def _tilt_binomials(self, a: np.ndarray, mean: np.ndarray, chance: np.ndarray, t: float) -> None:
        """The same for binomial terms, whose shape is their chance of success. The tilt adds t a to its logit."""
        trials = np.rint(mean / chance)
        logit = np.log(chance) - np.log1p(-chance) + t * a
        # Count failures where they are the rarer outcome: a * successes = a * trials - a * failures.
        counts_failures = logit > 0
        self.offset += (a * trials)[counts_failures].sum()
        rarer_odds = np.exp(-np.minimum(np.abs(logit), _LARGEST_EXPONENT))
        self._a = np.where(counts_failures, -a, a)
        self._shape = rarer_odds / (1 + rarer_odds)
        self._mean = trials * self._shape

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The terms by rising |weight|, and the bounds of each run of equal weights, which is listed as one term.

        Group j is order[ends[j] : ends[j + 1]]. If convolving the runs would take too long, each term is a group.
        """
        order = np.argsort(np.abs(self._a), kind="stable")
        convolution_work = order.size * math.sqrt(self._mean.sum())
        is_affordable = convolution_work < _LONGEST_CONVOLUTION and self._mean.max() < _LARGEST_CONVOLVED_MEAN
        if not is_affordable:
            return order, np.arange(order.size + 1)
        weight_changes = np.diff(self._a[order]) != 0
        return order, np.flatnonzero(np.r_[True, weight_changes, True])

    @property
    def size(self) -> int:
        """How many terms `distributions` yields."""
        _, ends = self._groups
        return ends.size - 1

    def distributions(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each group's weighted total counts and their tilted masses. Both are empty if the counts are too many."""
        order, ends = self._groups
        for start, stop in pairwise(ends):
            group = order[start:stop]
            weight = self._a[group[0]]
            counts, masses = total_masses(self._mean[group], self._shape[group])
            yield weight * counts, masses

    def characteristic(self, period: float, count: int) -> tuple[np.ndarray, float]:
        """phi at the first `count` frequencies (fewer if the work runs out), and its relative error.

        Most terms enter together, through one FFT. The rest are multiplied in one by one, and only at the *live*
        frequencies, where phi is not yet negligible.
        """
        a = self._a
        mean = self._mean
        shape = self._shape
        # For these terms, log phi is a series of jumps that converges quickly.
        by_series = (shape <= _LARGEST_SERIES_SHAPE) & (shape >= _LEAST_SERIES_SHAPE) & (mean < _LARGEST_SERIES_MEAN)
        log_phi, series_error = _log_characteristic(a[by_series], mean[by_series], shape[by_series], period, count)

        live = np.flatnonzero(log_phi.real > math.log(fourier.NEGLIGIBLE))
        k = live.astype(float)
        live_phi = np.exp(log_phi[live] + _phases(k, self.offset / period))
        rest = np.flatnonzero(~by_series)
        finished = self._multiply_by_terms(rest, period, k, live_phi)

        phi = np.zeros(count, dtype=complex)
        phi[live] = live_phi
        reached = live[finished] if finished < live.size else count

        # A phase is rounded in proportion to its size, which is greatest at the last live frequency.
        uncentred_size = np.abs(a) @ mean + abs(self.offset)
        most_turns = (k[-1] + 1) * uncentred_size / period
        error = series_error + _PHASE_ERROR * most_turns + _COUNT_ERROR * rest.size
        return phi[:reached], error

    def _multiply_by_terms(self, rows: np.ndarray, period: float, k: np.ndarray, phi: np.ndarray) -> int:
        """Multiply `phi`, at the frequencies `k`, by the characteristic function of each of the terms `rows`.

        Returns how many of the frequencies the budget covered.
        """
        a = self._a[rows]
        mean = self._mean[rows]
        shape = self._shape[rows]
        # Wide terms first: they soonest show that a frequency is negligible.
        term_variances = a**2 * mean * (1 - shape)
        order = np.argsort(-term_variances)
        a = a[order]
        mean = mean[order]
        shape = shape[order]

        has_few_trials = (shape > 0) & (mean < _FEW_TRIALS * shape)
        chances = shape[has_few_trials]
        trials = np.rint(mean[has_few_trials] / chances).astype(int)
        bernoullis = _bernoulli_tables(np.repeat(a[has_few_trials], trials), np.repeat(chances, trials))
        # The chances are already tilted, so the kernel gets the tilt 0.
        finished = fourier.multiply_by_tables(bernoullis, 0.0, period, k, phi, _SINE_BUDGET)

        others = ~has_few_trials
        return _multiply_by_counts(a[others] / period, mean[others], shape[others], k[:finished], phi[:finished])


Tilted = TiltedCounts | TiltedTables


def tilt(total: WeightedSum, s: float, t: float) -> Tilted:
    """X = `total` - s under the tilt t, in the form that suits its law."""
    if isinstance(total.law, _CountLaw):
        return TiltedCounts(total.law, total.weights, np.flatnonzero(total.weights), s, t)
    return TiltedTables(total, s, t)


def _bernoulli_tables(weights: np.ndarray, chances: np.ndarray) -> Terms:
    """Bernoulli terms that are not centred, as tables of the values 0 and 1."""
    count = weights.size
    values = np.tile([0.0, 1.0], (count, 1))
    masses = np.column_stack([1 - chances, chances])
    table_of = np.arange(count, dtype=np.int32)
    return Terms(weights, values, masses, table_of, np.ones(count))


def _phases(k: np.ndarray, turns: float) -> np.ndarray:
    """2 pi i k `turns`: log phi of a constant that is `turns` periods. Whole turns are dropped, which keeps digits."""
    return 2j * np.pi * (k * turns % 1)


def _pooled(a: np.ndarray, mean: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, means and shapes of count terms, after pooling equal ones.

    Terms with one weight and one shape add up to a single term of the family, whose mean is the sum of theirs.
    """
    if np.unique(a).size > _MOSTLY_DISTINCT * a.size:
        return a, mean, shape
    order = np.lexsort((shape, a))
    a = a[order]
    mean = mean[order]
    shape = shape[order]
    differs_from_previous = (np.diff(a) != 0) | (np.diff(shape) != 0)
    starts = np.flatnonzero(np.r_[True, differs_from_previous])
    return a[starts], np.add.reduceat(mean, starts), shape[starts]


def _log_characteristic(
    a: np.ndarray, mean: np.ndarray, shape: np.ndarray, period: float, count: int
) -> tuple[np.ndarray, float]:
    """log phi of a weighted sum of counts at the first `count` frequencies, and a bound on its absolute error.

    log phi(w) = sum_j c_j (exp(i w x_j) - 1), over the jumps of `fourier.spread_jumps`. A non-uniform FFT evaluates it
    (Greengard and Lee 2004): spread the jumps on a grid with the Gaussian window exp(-x^2 / (4 tau)), transform the
    grid, and divide by the window's transform, sqrt(4 pi tau) exp(-tau angle^2).
    """
    if a.size == 0:
        return np.zeros(count, dtype=complex), 0.0
    half_width = _NARROW_WINDOW if mean.sum() < _LARGE_TOTAL_MEAN else _WIDE_WINDOW
    size = _CELLS_PER_FREQUENCY * count
    # This width balances the error of truncating the window against that of sampling it.
    tau = half_width / (3 * np.pi)
    sharpness = 1 / (4 * tau)

    padded = np.zeros(size + 2 * half_width)
    total_rate = fourier.spread_jumps(a, mean, shape, period, half_width, sharpness, padded)
    # The grid is periodic, so the padding at each end wraps round to the other.
    grid = padded[half_width:-half_width]
    grid[:half_width] += padded[-half_width:]
    grid[-half_width:] += padded[:half_width]

    log_phi = np.fft.rfft(grid)[:count].conj()
    angles = np.arange(count) * (2 * np.pi / size)
    log_phi *= np.exp(tau * angles**2) / math.sqrt(4 * np.pi * tau)
    # Frequency 0 gives sum c_j, with the same rounding as the other frequencies.
    log_phi -= log_phi[0].real
    return log_phi, _gridding_error(total_rate, a.size, half_width)


def _gridding_error(total_rate: float, n_terms: int, half_width: int) -> float:
    """A bound on the error of `_log_characteristic`, for jumps whose |c_j| add up to `total_rate`."""
    rounding = _FFT_ROUNDING + _CELL_ROUNDING * math.sqrt(n_terms)
    from_window = _WINDOW_ERROR_FACTOR * math.exp(-2 * np.pi * half_width / 3)
    # Each jump that was cut from a series would have added c_j (exp(i w x_j) - 1), which is at most 2 |c_j|.
    from_truncation = 2 * fourier.SERIES_TRUNCATION
    return total_rate * (from_window + rounding) + from_truncation


def _multiply_by_counts(turns: np.ndarray, mean: np.ndarray, shape: np.ndarray, k: np.ndarray, phi: np.ndarray) -> int:
    """As `fourier.multiply_by_tables`, for count terms whose jump series is too long.

    `turns` (weight / period), `mean` and `shape` have one entry for each term; `k` and `phi` one for each frequency.
    """
    if turns.size == 0:
        return k.size
    budget = _SINE_BUDGET / _SINES_PER_LOGARITHM
    affordable = budget / (_LEAST_BATCHES * turns.size)
    at_once = int(np.clip(affordable, _LEAST_FREQUENCIES_AT_ONCE, _MOST_FREQUENCIES_AT_ONCE))
    for start in range(0, k.size, at_once):
        stop = min(start + at_once, k.size)
        # A frequency drops out of `live` once its phi is negligible.
        live = np.arange(start, stop)
        terms_done = 0
        while live.size and terms_done < turns.size:
            terms_at_once = max(1, _PRODUCTS_AT_ONCE // live.size)
            part = slice(terms_done, terms_done + terms_at_once)
            term_turns = np.outer(turns[part], k[live])
            with np.errstate(divide="ignore", invalid="ignore"):
                phi[live] *= _count_characteristic(term_turns, mean[part], shape[part])
            budget -= term_turns.size
            live = live[np.abs(phi[live]) > fourier.NEGLIGIBLE]
            terms_done = part.stop
        if budget < 0:
            return stop
    return k.size


def _count_characteristic(turns: np.ndarray, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """The product of some count terms' phi at each frequency. `turns` is terms x frequencies: theta / (2 pi).

    A count with the shape g has log phi(theta) = (mean / g) log(1 + g (e^(i theta) - 1)). At g = 0 that is a Poisson's
    mean (e^(i theta) - 1).
    """
    from scipy.special import log1p  # NumPy's loses digits on small complex numbers

    g = shape[:, None]
    from_whole_turn = (turns + 0.5) % 1 - 0.5
    change = np.expm1(2j * np.pi * from_whole_turn)
    is_poisson = np.abs(g) < _POISSON_SHAPE
    log_phi_per_mean = np.where(is_poisson, change, log1p(g * change) / g)
    # Where a binomial's phi is 0, its logarithm is infinite and can leave a NaN.
    return np.nan_to_num(np.exp(mean @ log_phi_per_mean))
