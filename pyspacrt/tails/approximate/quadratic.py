"""The tail of Q = |sum_i a_i (W_i - E W_i)|^2, where each a_i is a vector and the terms are sparse or skewed.

Q is the sum of the squares of its principal components. They are uncorrelated, but one term moves several at once. So
each term is shared out among them by its squared cosines, and keeps its whole length in each; then they are taken to
be independent. That keeps Q's mean, its variance and the effect of any one term. It is exact for normal terms, and for
vectors that are all parallel or at right angles. Each component's law is its saddlepoint density, and one Fourier
inversion adds up their squares. The `variant_sets` study compares the result with resampling.
"""

import math
from functools import cached_property

import numpy as np
from scipy import special

from pyspacrt.kernels.tails.cgf import cgf_curve
from pyspacrt.tails.laws.standard import Law

STEP = 0.05
"""Of one grid for the logs of lengths and of tilts, so that their products are on it too."""
_LEAST, _MOST = -330, 140
"""The steps at which a term of variance 1 is tabulated, from e^-16.5 to e^7."""
SHORTEST = 90
"""A term this many steps shorter than the longest, a hundredth of it, counts as normal."""
_BEYOND_THE_DOMAIN = 1e30
_CELLS = 200
"""Of each component's size. At p = 1e-6, neighbouring cells' tails differ by about 12%."""
_MOST_FREQUENCIES = 2000


class TermShape:
    """One row of a law, scaled to variance 1."""

    def __init__(self, law: Law, row: int) -> None:
        self._law, self._row = law, row

    @cached_property
    def curves(self) -> np.ndarray:
        """The rate u K' - K, |K'| and K''; for negative and positive u; at each step."""
        spread = math.sqrt(self._law.variance[self._row % self._law.variance.size])
        terms, series, _ = self._law._terms(np.array([1 / spread]), np.array([self._row]), 0.0)
        if tables := self._law._detailed_tables:
            terms = terms._replace(first=tables[0], second=tables[1])
        arguments = np.outer([-1, 1], np.exp(STEP * np.arange(_LEAST, _MOST + 1)))
        value, slope, curvature = cgf_curve(terms, series, arguments.ravel()).reshape(3, 2, -1)
        with np.errstate(invalid="ignore", over="ignore"):
            curves = np.array([arguments * slope - value, np.abs(slope), curvature])
        is_beyond = ~np.all(curves < _BEYOND_THE_DOMAIN, axis=0) | np.isinf(value)
        beyond = _BEYOND_THE_DOMAIN * np.array([np.abs(arguments), *np.ones((2, *arguments.shape))])
        return np.where(is_beyond, beyond, np.maximum(curves, 0))


def shapes_of(law: Law) -> tuple[list[TermShape], np.ndarray]:
    """A few shapes, and for each of the law's rows the one with about its skew and kurtosis."""
    second, third, fourth = law._cumulants()[2:5]
    is_random = second > 1e-100
    second = np.where(is_random, second, 1)
    skew, kurtosis = np.rint(20 * np.arcsinh(third / second**1.5)), np.rint(10 * np.arcsinh(fourth / second**2))
    codes = skew + 1j * kurtosis
    _, rows, shape_of = np.unique(codes[is_random], return_index=True, return_inverse=True)
    places = np.zeros(codes.size, dtype=np.intp)
    places[is_random] = shape_of
    return [TermShape(law, row) for row in np.flatnonzero(is_random)[rows]], places


def quadratic_log_tail(
    q: float, variances: np.ndarray, shapes: list[TermShape], steps: np.ndarray, shares: np.ndarray
) -> float:
    """log P(Q >= q), or NaN if the inversion fails.

    `variances` are the components'. Group g of terms has the shape shapes[g] and the length exp(STEP steps[g]), and
    holds shares[k, g] of the variance of component k. What they leave is normal.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        sizes, rates, log_masses = _component_laws(q, variances, shapes, steps, shares)
        log_tails = np.logaddexp.accumulate(log_masses[..., ::-1], axis=2)[..., ::-1]
        # A density misses a discrete law's total a little. That is made up at 0, where it adds nothing to Q.
        excess = np.maximum(np.logaddexp(*log_tails[..., 0].T), 0)[:, None, None]
        log_masses, log_tails = log_masses - excess, log_tails - excess
        squares = np.minimum(sizes, 1e100) ** 2
        by_segment = np.exp(log_masses[..., :-1]) * (squares[..., :-1] + squares[..., 1:]) / 2
        q -= variances.sum() - by_segment[rates[..., 1:] < 1e3].sum()
        if not q > 0:
            return math.nan
        hopeless = 30 + abs(q - variances.sum()) / variances.max()
        reaches = np.minimum(np.where(rates > hopeless, sizes, np.inf).min(axis=2), sizes[..., -1]).max(axis=1)
        edges = np.outer(np.minimum(reaches, math.sqrt(q)), np.linspace(0, 1, _CELLS + 1))
        beyond = np.array(list(map(_log_tails_at, edges, sizes, log_tails)))
        beyond[:, 0] = 0
        cells = beyond[:, :-1] + np.log(-np.expm1(np.fmin(np.diff(beyond), 0)))
        any_alone = special.logsumexp(beyond[:, -1], b=edges[:, -1] == math.sqrt(q))
        values = ((edges[:, 1:] + edges[:, :-1]) / 2) ** 2 - (edges[:, 1:2] ** 2) / 12
        return float(min(np.logaddexp(any_alone, _log_tail_of_sum(q, values, cells, any_alone)), 0.0))


def _component_laws(
    q: float, variances: np.ndarray, shapes: list[TermShape], steps: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Components x sides x tilts: |x|, its rate, and the log mass from there to the next."""
    first = max(math.floor(math.log(0.01 / math.sqrt(variances.max())) / STEP), _LEAST - steps.min())
    grid = np.arange(first, _MOST - steps.max() + 1)
    tilts = np.exp(STEP * grid)
    lengths = np.exp(STEP * steps)
    curves = np.array([shape.curves[..., grid + step - _LEAST] for shape, step in zip(shapes, steps, strict=True)])
    shares = shares * np.minimum(variances / shares.sum(axis=1), 1)[:, None]
    normal = np.maximum(variances - shares.sum(axis=1), 1e-9 * variances)[:, None, None]
    rates = np.tensordot(shares / lengths**2, curves[:, 0], 1) + normal * tilts**2 / 2
    sizes = np.tensordot(shares / lengths, curves[:, 1], 1) + normal * tilts
    log_curvatures = np.log(np.tensordot(shares, curves[:, 2], 1) + normal)
    log_densities = log_curvatures / 2 - rates + np.log(STEP * tilts / math.sqrt(2 * math.pi))
    decides_alone = sizes**2 > (q - variances.sum()) / 2
    log_densities += np.where(decides_alone, _log_allowance_for_steps(log_curvatures), 0)
    falls = np.maximum(np.abs(np.diff(log_densities)), 1e-9)
    segments = np.maximum(log_densities[..., 1:], log_densities[..., :-1]) + np.log(-np.expm1(-falls) / falls)
    return sizes, rates, np.concatenate([segments, log_densities[..., -1:]], axis=2)


def _log_allowance_for_steps(log_curvatures: np.ndarray) -> np.ndarray:
    """A count's tail at one of its values exceeds the smooth one by (t d / 2) coth(t d / 2), with half of the ties.

    For a binomial or Poisson law with steps of d, (t d)^2 is the expression in log K'' below. The other components
    blur the steps in part, so the root of that factor is taken.
    """
    slope = np.gradient(log_curvatures, STEP, axis=2)
    squared = slope**2 - 2 * (np.gradient(slope, STEP, axis=2) - slope)
    half_step = np.sqrt(np.clip(squared, 1e-12, 400)) / 2
    return np.log(half_step / np.tanh(half_step)) / 2


def _log_tails_at(edges: np.ndarray, sizes: np.ndarray, log_tails: np.ndarray) -> np.ndarray:
    """One component's log P(|X| > edge), from both its sides."""
    return np.logaddexp(*(np.interp(edges, x, tail, right=-np.inf) for x, tail in zip(sizes, log_tails, strict=True)))


def _log_tail_of_sum(q: float, values: np.ndarray, log_masses: np.ndarray, log_beside: float) -> float:
    """Of independent terms with these tables, whose masses may add up to less than 1.

    It is to be added to `log_beside`, and need be accurate only beside that.
    """
    from scipy import optimize

    def tilted(tilt: float) -> tuple[float, np.ndarray]:
        logs = log_masses + tilt * values
        tops = logs.max(axis=1, keepdims=True)
        masses = np.exp(logs - tops)
        totals = masses.sum(axis=1, keepdims=True)
        return float(np.sum(tops + np.log(totals)) - tilt * q), masses / totals

    def overshoot(log_tilt: float) -> float:
        return float(np.vdot(tilted(math.exp(log_tilt))[1], values) / q - 1)

    low, high = math.log(0.5 / q), math.log(min(4 - 2 * log_beside, 1e6) / q)
    if overshoot(low) >= 0:
        high = low
    tilt = math.exp(optimize.brentq(overshoot, low, high, xtol=0.01) if low < high and overshoot(high) > 0 else high)
    log_bound, masses = tilted(tilt)
    if log_bound < log_beside - 7:
        return -math.inf
    centred = values - (masses * values).sum(axis=1, keepdims=True)
    spread = math.sqrt(np.vdot(masses, centred**2))
    gap = np.vdot(masses, values) - q
    # A period that is long in both ways keeps the wrapped tails under a thousandth of the result.
    period = 8 * spread + abs(gap) + 12 / tilt
    frequency = 2 * math.pi / period
    blur = max(min(spread, 1 / tilt) / 8, 4.5 / (_MOST_FREQUENCIES * frequency))
    turn = np.exp(1j * frequency * centred)
    waves = masses.astype(complex)
    total = 0.5 / tilt
    for k in range(1, math.ceil(4.5 / (blur * frequency))):
        waves *= turn
        characteristic = waves.sum(axis=1).prod()
        omega = k * frequency
        total += (characteristic * np.exp(1j * omega * gap - (omega * blur) ** 2 / 2) / complex(tilt, omega)).real
        if abs(characteristic) < 1e-9:
            break
    share = total * frequency / math.pi
    if share > 0:
        return log_bound + math.log(share)
    return -math.inf if log_bound + math.log(1e-3 - share) < log_beside - 3 else math.nan
