"""The tail of Q = |sum_i a_i (W_i - E W_i)|^2, where each a_i is a vector and the terms are sparse or skewed.

Q is the sum of the squares of its principal components. They are uncorrelated, but one term moves several at once. So
each term is shared out among them by its squared cosines, and keeps its whole length in each; then they are taken to
be independent. That keeps Q's mean, its variance and the effect of any one term. It is exact for normal terms, and for
vectors that are all parallel or at right angles. Each component's law is its saddlepoint density, and one Fourier
inversion adds up their squares. The `variant_sets` study compares the result with resampling.
"""

import math
from functools import cached_property
from typing import NamedTuple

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
            rate = arguments * slope - value
        curves = np.array([rate, np.abs(slope), curvature])
        is_beyond = ~np.all(curves < _BEYOND_THE_DOMAIN, axis=0) | np.isinf(value)
        # Past the CGF's domain the curves are huge, and the rate still rises.
        ones = np.ones(arguments.shape)
        beyond = _BEYOND_THE_DOMAIN * np.array([np.abs(arguments), ones, ones])
        return np.where(is_beyond, beyond, np.maximum(curves, 0))


def shapes_of(law: Law) -> tuple[list[TermShape], np.ndarray]:
    """A few shapes, and for each of the law's rows the one with about its skew and kurtosis."""
    second, third, fourth = law._cumulants()[2:5]
    is_random = second > 1e-100
    second = np.where(is_random, second, 1)
    # Large skews share a shape if they are within 5%, and large kurtoses within 10%.
    skew_bin = np.rint(20 * np.arcsinh(third / second**1.5))
    kurtosis_bin = np.rint(10 * np.arcsinh(fourth / second**2))
    codes = skew_bin + 1j * kurtosis_bin  # one number for the pair
    _, firsts, shape_of = np.unique(codes[is_random], return_index=True, return_inverse=True)
    places = np.zeros(codes.size, dtype=np.intp)
    places[is_random] = shape_of
    return [TermShape(law, row) for row in np.flatnonzero(is_random)[firsts]], places


class _ComponentLaws(NamedTuple):
    """Each is components x sides x tilts."""

    sizes: np.ndarray
    """|x|, the mean under that tilt."""
    rates: np.ndarray
    """t x - K(t)."""
    log_masses: np.ndarray
    """From each x to the next."""


def quadratic_log_tail(
    q: float, variances: np.ndarray, shapes: list[TermShape], steps: np.ndarray, shares: np.ndarray
) -> float:
    """log P(Q >= q), or NaN if the inversion fails.

    `variances` are the components'. Group g of terms has the shape shapes[g] and the length exp(STEP steps[g]), and
    holds shares[k, g] of the variance of component k. What they leave is normal.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        laws = _component_laws(q, variances, shapes, steps, shares)
        laws, log_tails = _with_total_of_one(laws)
        # The tables miss a little of Q's mean, so the cutoff moves by as much.
        q -= variances.sum() - _mean_of_squares(laws)
        if not q > 0:
            return math.nan

        # A component beyond the root of q decides alone. Up to there it is cut into cells.
        ends = np.minimum(_furthest_that_matter(laws, q, variances), math.sqrt(q))
        edges = np.outer(ends, np.linspace(0, 1, _CELLS + 1))
        log_beyond = np.array(list(map(_log_tails_at, edges, laws.sizes, log_tails)))
        log_beyond[:, 0] = 0
        log_any_alone = special.logsumexp(log_beyond[:, -1], b=edges[:, -1] == math.sqrt(q))

        log_drops = np.fmin(np.diff(log_beyond), 0)
        log_cell_masses = log_beyond[:, :-1] + np.log(-np.expm1(log_drops))
        middles = (edges[:, 1:] + edges[:, :-1]) / 2
        widths = edges[:, 1:2]
        squares = middles**2 - widths**2 / 12  # Sheppard's correction for grouping
        log_together = _log_tail_of_sum(q, squares, log_cell_masses, log_any_alone)
        return float(min(np.logaddexp(log_any_alone, log_together), 0.0))


def _with_total_of_one(laws: _ComponentLaws) -> tuple[_ComponentLaws, np.ndarray]:
    """A density misses a discrete law's total a little. An excess is scaled away, and a lack is taken to lie at 0.

    Also returns the log of each side's mass from each x on.
    """
    log_tails = np.logaddexp.accumulate(laws.log_masses[..., ::-1], axis=2)[..., ::-1]
    log_totals = np.logaddexp(log_tails[:, 0, 0], log_tails[:, 1, 0])
    excess = np.maximum(log_totals, 0)[:, None, None]
    return laws._replace(log_masses=laws.log_masses - excess), log_tails - excess


def _mean_of_squares(laws: _ComponentLaws) -> float:
    """By the trapezoid rule, within the CGFs' domains."""
    squares = np.minimum(laws.sizes, 1e100) ** 2
    by_segment = np.exp(laws.log_masses[..., :-1]) * (squares[..., :-1] + squares[..., 1:]) / 2
    return by_segment[laws.rates[..., 1:] < 1e3].sum()


def _furthest_that_matter(laws: _ComponentLaws, q: float, variances: np.ndarray) -> np.ndarray:
    """For each component, the |x| past which it is far less likely than any normal Q would be to reach q."""
    hopeless_rate = 30 + abs(q - variances.sum()) / variances.max()
    first_hopeless = np.where(laws.rates > hopeless_rate, laws.sizes, np.inf).min(axis=2)
    by_side = np.minimum(first_hopeless, laws.sizes[..., -1])
    return by_side.max(axis=1)


def _component_laws(
    q: float, variances: np.ndarray, shapes: list[TermShape], steps: np.ndarray, shares: np.ndarray
) -> _ComponentLaws:
    # The tilts start at a hundredth of a standard deviation, and stay where every group is tabulated.
    least_step = math.floor(math.log(0.01 / math.sqrt(variances.max())) / STEP)
    grid = np.arange(max(least_step, _LEAST - steps.min()), _MOST - steps.max() + 1)
    tilts = np.exp(STEP * grid)
    lengths = np.exp(STEP * steps)
    curves = np.array([shape.curves[..., grid + step - _LEAST] for shape, step in zip(shapes, steps, strict=True)])
    term_rates, term_slopes, term_curvatures = curves.swapaxes(0, 1)

    # A group with the share v of a component's variance is v / length^2 terms of its length.
    shares = shares * np.minimum(variances / shares.sum(axis=1), 1)[:, None]
    normal = np.maximum(variances - shares.sum(axis=1), 1e-9 * variances)[:, None, None]
    rates = np.tensordot(shares / lengths**2, term_rates, 1) + normal * tilts**2 / 2
    sizes = np.tensordot(shares / lengths, term_slopes, 1) + normal * tilts
    log_curvatures = np.log(np.tensordot(shares, term_curvatures, 1) + normal)

    # The saddlepoint density exp(-rate) / sqrt(2 pi K''), times dx = K'' t d(log t).
    log_densities = log_curvatures / 2 - rates + np.log(STEP * tilts / math.sqrt(2 * math.pi))
    decides_alone = sizes**2 > (q - variances.sum()) / 2
    log_densities += np.where(decides_alone, _log_allowance_for_steps(log_curvatures), 0)
    return _ComponentLaws(sizes, rates, _log_integrals(log_densities))


def _log_integrals(log_densities: np.ndarray) -> np.ndarray:
    """From each point of the last axis to the next, for a density that is exponential between them."""
    falls = np.maximum(np.abs(np.diff(log_densities)), 1e-9)
    higher_ends = np.maximum(log_densities[..., 1:], log_densities[..., :-1])
    segments = higher_ends + np.log(-np.expm1(-falls) / falls)
    return np.concatenate([segments, log_densities[..., -1:]], axis=2)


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
    below = np.interp(edges, sizes[0], log_tails[0], right=-np.inf)
    above = np.interp(edges, sizes[1], log_tails[1], right=-np.inf)
    return np.logaddexp(below, above)


def _tilted(q: float, values: np.ndarray, log_masses: np.ndarray, tilt: float) -> tuple[float, np.ndarray]:
    """The log of Chernoff's bound on the sum's tail at q, and the tables' masses under the tilt."""
    logs = log_masses + tilt * values
    tops = logs.max(axis=1, keepdims=True)
    masses = np.exp(logs - tops)
    totals = masses.sum(axis=1, keepdims=True)
    cgf = np.sum(tops + np.log(totals))
    return float(cgf - tilt * q), masses / totals


def _tilt_towards(q: float, values: np.ndarray, log_masses: np.ndarray, log_beside: float) -> float:
    """Roughly the tilt that gives the sum the mean q. The inversion is exact at any tilt, and only quickest there."""
    from scipy import optimize

    def overshoot(log_tilt: float) -> float:
        _, masses = _tilted(q, values, log_masses, math.exp(log_tilt))
        return float(np.vdot(masses, values) / q - 1)

    low = math.log(0.5 / q)
    high = math.log(min(4 - 2 * log_beside, 1e6) / q)  # A larger one would bound the tail far under `log_beside`.
    if overshoot(low) >= 0:
        return math.exp(low)
    if low < high and overshoot(high) > 0:
        return math.exp(optimize.brentq(overshoot, low, high, xtol=0.01))
    return math.exp(high)


def _log_tail_of_sum(q: float, values: np.ndarray, log_masses: np.ndarray, log_beside: float) -> float:
    """Of independent terms with these tables, whose masses may add up to less than 1.

    It is to be added to `log_beside`, and need be accurate only beside that.
    """
    tilt = _tilt_towards(q, values, log_masses, log_beside)
    log_bound, masses = _tilted(q, values, log_masses, tilt)
    if log_bound < log_beside - 7:
        return -math.inf
    share = _share_of_bound(q, values, masses, tilt)
    if share > 0:
        return log_bound + math.log(share)
    # The share is lost in the inversion's error, which is harmless only if that is small beside the other tail.
    log_error = log_bound + math.log(1e-3 - share)
    return -math.inf if log_error < log_beside - 3 else math.nan


def _share_of_bound(q: float, values: np.ndarray, masses: np.ndarray, tilt: float) -> float:
    """The tail over Chernoff's bound, from the tilted tables: sum_k phi(w_k) / (tilt + i w_k), over the period."""
    centred = values - (masses * values).sum(axis=1, keepdims=True)
    spread = math.sqrt(np.vdot(masses, centred**2))
    gap = np.vdot(masses, values) - q
    # A period that is long in both ways keeps the wrapped tails under a thousandth of the result.
    period = 8 * spread + abs(gap) + 12 / tilt
    frequency = 2 * math.pi / period
    # A slight normal term smooths the cells' steps. Its own phi has fallen to 4e-5 at 4.5 over its spread.
    blur = max(min(spread, 1 / tilt) / 8, 4.5 / (_MOST_FREQUENCIES * frequency))
    count = math.ceil(4.5 / (blur * frequency))

    turn = np.exp(1j * frequency * centred)
    waves = masses.astype(complex)
    total = 0.5 / tilt
    for k in range(1, count):
        waves *= turn
        characteristic = waves.sum(axis=1).prod()
        omega = k * frequency
        shifted_and_blurred = characteristic * np.exp(1j * omega * gap - (omega * blur) ** 2 / 2)
        total += (shifted_and_blurred / complex(tilt, omega)).real
        if abs(characteristic) < 1e-9:
            break
    return total * frequency / math.pi
