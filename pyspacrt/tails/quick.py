"""The exact tail of a few large terms plus a smooth rest, from a short band of frequencies.

The small terms blur the sum, so its characteristic function dies out early. Within that band they enter through
their cumulants, and only the large terms are visited. docs/tails.md says what the bounds rest on.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels import fourier
from pyspacrt.kernels.cgf import largest_magnitude
from pyspacrt.kernels.series import small_variance
from pyspacrt.tails.coins import LEAST_RTOL, LEAST_TERMS, WIDEST, coins_tail
from pyspacrt.tails.inversion import Inverted, fast_length, smoothed_step
from pyspacrt.tails.laws import Bernoulli, Categorical, Law, _CountLaw, _spread
from pyspacrt.tails.quadrature import TabulatedLaw
from pyspacrt.tails.split import Split, SplitSum
from pyspacrt.tails.stratified import Stratified
from pyspacrt.tails.sums import WeightedSum
from pyspacrt.tails.tilt_choice import TiltChoice
from pyspacrt.tails.tilted import TiltedCounts, _log_characteristic

_LEAST_LONG_TERMS = 20
_MOST_FREQUENCIES = 1 << 17
_SHORT_TABLE = 17
_HISTOGRAM = 1 << 14
_NORMAL_DECAY = 4.5
"""A normal rest has died out at this frequency, over its standard deviation."""


class _Band(NamedTuple):
    """The frequencies that are computed end at `top`. From there to `quiet`, phi adds at most `unseen`."""

    top: float
    quiet: float
    unseen: float


def has_long_tables(total: WeightedSum) -> bool:
    return total.weights.size * sum(table.binned[0].size for table in _long_tables(total.law)) > 1e6


def quick_tail(total: WeightedSum, s: float, rtol: float, floor: float) -> np.ndarray | None:
    """As `exact_tail`, for s inside the support; None if the rest is not smooth enough for `rtol`."""
    if total.weights.size <= (_LEAST_LONG_TERMS if _long_tables(total.law) else LEAST_TERMS) or rtol < LEAST_RTOL:
        return None
    if isinstance(total.law, Bernoulli):
        chances = _spread(total.law.mean, total.weights.size)
        if (logs := coins_tail(total.weights, chances, s, total.sd, rtol, floor)) is not None:
            return logs
    parts = SplitSum(total)
    if not math.isfinite(parts.cgf(0.0)):  # The cumulants overflow.
        return None
    if (bound := _rough_bound(parts, s, floor)) < floor:
        return np.array([-math.inf, -math.inf, bound])
    tilt = TiltChoice(parts, s)
    guess = 0.4 / (1 + tilt.t * tilt.sd)
    for _ in range(3):
        allowed = guess * rtol / 20
        period = tilt.period(allowed)
        band = _count_band(total, tilt, allowed) if isinstance(total.law, _CountLaw) else _table_band(total, tilt, rtol)
        if band is None:
            return None
        inverted, numerical = _invert(parts, s, tilt.t, period, band, allowed)
        estimate = inverted.estimate
        numerical = numerical + tilt.aliased(period)
        half_width = inverted.half_width + numerical
        is_accurate = 2 * numerical <= rtol * estimate and 2 * half_width <= WIDEST * estimate
        if is_accurate or not 0 < estimate < guess / 2:
            break
        guess = estimate
    # For long tables no other route is affordable, so wider bounds are kept.
    if is_accurate or (half_width < estimate and has_long_tables(total)):
        return np.log([estimate - half_width, estimate, estimate + half_width]) + tilt.log_scale
    return None


def _invert(parts: SplitSum, s: float, t: float, period: float, band: _Band, allowed: float) -> tuple[Inverted, float]:
    """The tilted tail, and the error from the frequencies and the cumulants that were left out."""
    count = int(band.top * period / (2 * np.pi)) + 2
    if count > _MOST_FREQUENCIES:
        count = _MOST_FREQUENCIES
        band = _Band(0.0, 0.0, 0.0)
    sizes = np.hypot(t, 2 * np.pi / period * np.arange(count))
    for largest_argument in (4.0, 2.0, 1.0):
        cutoff = largest_argument / (sizes[-1] * parts.total.law._reach)
        split = parts.split(cutoff)
        phi = _characteristic(parts.total, split, s, t, period, count, cutoff / 3)
        truncated = float(2 * np.abs(phi) @ (np.minimum(split.truncation(sizes), 10) / sizes) / period)
        if truncated <= 3 * allowed:
            break
    quiet_count = max(count, int(band.quiet * period / (2 * np.pi)))
    return smoothed_step(phi, 0.0, t, period, quiet_count), band.unseen + truncated


def _rough_bound(parts: SplitSum, s: float, floor: float) -> float:
    """A Chernoff bound on the log tail. A skewed sum's short side is far under `floor`, and costly to refine."""
    bound = 0.0
    t = 1 / parts.sd
    while s > 0 and floor > -math.inf and bound >= floor:
        following = parts.cgf(t) - t * s
        if not following < bound + 1:
            break
        bound = min(bound, following)
        t = 3 * t
    return bound


def _smoothing_cutoff(total: WeightedSum, cutoff: float, least: float) -> tuple[float, float]:
    """The largest cutoff, up to the one given, under which the terms have a spread of `least` times it; and that."""
    variance = _spread(total.law.variance, total.weights.size)
    while True:
        spread = math.sqrt(small_variance(total.weights, variance, cutoff))
        if spread >= least * cutoff or spread == 0:
            return cutoff, spread
        cutoff = min(cutoff / 2, spread / least)


def _count_band(total: WeightedSum, tilt: TiltChoice, allowed: float) -> _Band | None:
    """From |phi(w)| <= exp(-sum d_i (1 - cos w a_i)), which one small FFT gives for the terms under a cutoff."""
    terms = total.law._terms(total.weights, None, 0.0)[0]
    cutoff = 2.0
    steps = np.arange(1, _HISTOGRAM // 4)
    band = None
    for _ in range(3):
        cutoff, spread = _smoothing_cutoff(total, cutoff, 0.5)
        if spread == 0:
            break
        spread = tilt.sd if cutoff == 2 else spread
        grid = np.zeros(_HISTOGRAM)
        fourier.tilted_variance_histogram(terms, tilt.t, cutoff, 2 * np.pi * spread, grid)
        spectrum = np.fft.rfft(grid).real
        shares = np.exp(spectrum[steps] - spectrum[0]) / np.hypot(tilt.t * spread, steps) * (2 / np.pi)
        beyond = np.cumsum(shares[::-1])[::-1]
        last = int(np.searchsorted(-beyond, -2 * allowed))
        if last < steps.size // 8:
            band = _Band(steps[last] / spread, steps[-1] / spread, float(beyond[last]))
        # A long band means narrow peaks, which the smaller terms alone resolve better.
        if last < steps.size // 32:
            break
        cutoff /= 8
    return band


def _table_band(total: WeightedSum, tilt: TiltChoice, rtol: float) -> _Band:
    """Tables have no such bound. Many small terms are taken to be normal, as they are unless all lie on a lattice."""
    a, law = total.weights, total.law
    typical = float(np.median(np.abs(a[:: max(1, a.size // 256)])))
    cutoff = max(largest_magnitude(a) / 3, 1.2 * typical)
    _, spread = _smoothing_cutoff(total, cutoff, 4 * math.sqrt(law.variance.mean()))
    blind = 4 * np.pi * (2 * tilt.t + 0.5 / tilt.sd) / rtol
    if spread > 0 and (has_long_tables(total) or np.unique(a[:1024]).size > 32):
        return _Band(_NORMAL_DECAY / spread, 4096 / spread, 0.0)
    return _Band(blind, 0.0, 0.0)


def _characteristic(
    total: WeightedSum, split: Split, s: float, t: float, period: float, count: int, cluster_width: float
) -> np.ndarray:
    """phi of S - s under tilt t, at the first `count` multiples of 2 pi / period."""
    law = total.law
    a = total.weights[split.rows]
    frequencies = 2 * np.pi / period * np.arange(count)
    log_rest = split.log_characteristic(t, frequencies)
    log_rest.real = np.minimum(log_rest.real, 0)
    if isinstance(law, _CountLaw) and a.size:
        large = TiltedCounts(law, total.weights, split.rows, s, t).characteristic(period, fast_length(count))[0]
        return np.exp(log_rest) * (large[:count] if large.size >= count else np.nan)
    phi = np.exp(log_rest - 1j * frequencies * s)
    if a.size and _long_tables(law):
        phi *= _clustered_characteristic(law, a, split.rows, t, period, count, cluster_width)
    elif a.size:
        terms = law._terms(a, split.rows, math.inf)[0]
        fourier.multiply_by_tables(terms, t, period, np.arange(count, dtype=float), phi, math.inf)
    return phi


def _long_tables(law: Law) -> list[TabulatedLaw]:
    """The tables that many terms share, if the law has such."""
    laws = law._laws if isinstance(law, Stratified) else [law] if isinstance(law, Categorical) else []
    is_long = any(len(own._masses) == 1 and own._masses.size > _SHORT_TABLE for own in laws)
    return [own._tabulated for own in laws] if is_long else []


def _clustered_characteristic(
    law: Law, a: np.ndarray, rows: np.ndarray, t: float, period: float, count: int, width: float
) -> np.ndarray:
    """Terms of one table whose weights agree to within `width` count as copies of their mean, plus a normal term."""
    tables = _long_tables(law)
    table_of = law._stratum[rows] if isinstance(law, Stratified) else np.zeros(a.size, dtype=np.int32)
    labels, cluster, sizes = np.unique(
        np.rint(a / width) * len(tables) + table_of, return_inverse=True, return_counts=True
    )
    centres = np.bincount(cluster, a) / sizes
    scatters = np.bincount(cluster, (a - centres[cluster]) ** 2)
    phi = np.ones(count, dtype=complex)
    variance = 0.0
    for label, size, centre, scatter in zip(labels, sizes, centres, scatters, strict=True):
        values, masses = tables[int(label % len(tables))].binned
        tilted = np.empty(values.size)
        fourier.tilt_table(values, masses, t * centre, tilted)
        # A Poisson process with these jumps has log phi = the table's phi - 1.
        less_one = _log_characteristic(centre * values, tilted, np.zeros(values.size), period, fast_length(count))[0]
        phi *= (1 + less_one[:count]) ** size
        variance += scatter * (tilted @ (values - tilted @ values) ** 2)
    frequencies = 2 * np.pi / period * np.arange(count)
    return phi * np.exp(variance * frequencies * (1j * t - frequencies / 2))
