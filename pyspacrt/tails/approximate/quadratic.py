"""The tail of a quadratic form Q = |sum_i a_i (W_i - E W_i)|^2, such as SKAT's, whose terms are sparse or skewed.

Each a_i is a fixed vector, and the W_i are independent scalars. A `Law` has their distributions, one in each *row*. The
*term* a_i (W_i - E W_i) has the *length* L_i = |a_i| sd(W_i), and its *shape* is the distribution of W_i, standardised.

Q = sum_k X_k^2, where the X_k are the principal components of the sum of the terms. They are uncorrelated, but one term
moves several at once. They are replaced by independent variables with the cumulant generating functions (CGFs)

    K(t) = sum_i c_ik^2 K_i(t L_i),

where K_i is the CGF of term i's shape, and c_ik is the cosine between a_i and component k. So a term is shared out by
its squared cosines, and keeps its whole length in each component. That keeps Q's mean, its variance and the effect of
any one term. It is exact for normal terms, and if every a_i lies along one component. There are three stages:

1. Each component gets its saddlepoint density (Daniels 1954), on a grid of tilts t. At x = K'(t) that is
   exp(-rate) / sqrt(2 pi K''(t)), where rate = t x - K(t).
2. A component beyond sqrt(q) puts Q past q alone. Up to there, the distribution of each |X_k| is cut into cells.
3. One Fourier inversion of the sum of the discretised X_k^2 gives P(Q >= q, and every X_k^2 < q). To that is added
   sum_k P(X_k^2 >= q), the union bound on the chance that some component passes q alone.

The `variant_sets` study compares the result with resampling. See docs/set_methods.md.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pyspacrt.kernels.tails.cgf import cgf_curve
from pyspacrt.tails.laws.standard import Law

# The terms.
STEP = 0.05
"""The spacing of a logarithmic grid, whose *step* j is exp(STEP j). Lengths, tilts and their products lie on it."""
_LEAST_STEP = -330
_MOST_STEP = 140
"""The first and last steps at which a shape's CGF is tabulated: its argument runs from e^-16.5 to e^7 in size."""
SHORTEST = 90
"""A term this many steps shorter than the longest, a hundredth of it, counts as normal."""
_BEYOND_THE_DOMAIN = 1e30
"""Stands for a curve's value outside the CGF's domain."""
_LEAST_VARIANCE = 1e-100
"""A row of a law whose variance is at most this counts as constant."""
_SKEWNESS_BINS = 20
_KURTOSIS_BINS = 10
"""Bins per unit of arcsinh(skewness) and of arcsinh(excess kurtosis). Rows in the same pair of bins share a shape. So
large skewnesses do within 5%, and large kurtoses within 10%."""
_VALUE_BIN = 0.1
"""The width of a histogram's bins, on the arcsinh scale. Merging so loses about a thousandth of the variance."""

# The components.
_FIRST_TILT = 0.01
"""The grid of tilts starts at this over the largest component's standard deviation."""
_LEAST_NORMAL_SHARE = 1e-9
"""At least this share of a component's variance is normal."""
_LARGEST_SQUARED_TILT_STEP = 400
"""The cap on (t d)^2 in the continuity correction, where d is a component's lattice spacing."""
_LARGEST_RATE = 1e3
"""Points with a larger rate have no mass to speak of, or lie outside the CGF's domain."""
_NEGLIGIBLE_RATE = 30
"""A component's cells end where its rate is this much over |q - E Q| / (the largest component's variance). That ratio
is about twice -log P(Q >= q) for normal terms."""
_CELLS = 200
"""The number of cells into which each |X_k| is cut. At p = 1e-6, neighbouring cells' tails differ by about 12%."""

# The inversion.
_NEGLIGIBLE_BOUND = 7
"""The inversion is skipped if its log Chernoff bound is this far under the log of the tail that it is added to."""
_HARMLESS_ERROR = 3
"""A result that is not positive counts as 0 if its log error is this far under that log tail, and otherwise fails."""
_INVERSION_ERROR = 1e-3
"""The error that the inversion is taken to have, as a share of Chernoff's bound."""
_LARGEST_TILT = 1e6
"""The cap on the inversion's tilt times q."""
_PERIOD_SDS = 8
_PERIOD_DECAYS = 12
"""The period spans so many standard deviations of the tilted sum, plus so many times 1 / tilt. A period that is long in
both senses keeps the aliasing under a thousandth of the result."""
_BLURS_A_SCALE = 8
"""A slight normal term, the *blur*, is added to smooth the discretised sum. Its standard deviation is the lesser of the
tilted sum's and 1 / tilt, over this."""
_BLURS_A_BAND = 4.5
"""The frequencies end at this over the blur's standard deviation, where its characteristic function is 4e-5."""
_MOST_FREQUENCIES = 2000
"""The blur is widened if it would need more."""
_NEGLIGIBLE_PHI = 1e-9
"""The frequencies also end once the modulus of the tilted sum's characteristic function is under this."""


class TermShape:
    """One row of a law, centred and scaled to variance 1."""

    def __init__(self, law: Law, row: int) -> None:
        self._law = law
        self._row = row

    def atoms(self) -> tuple[np.ndarray, np.ndarray]:
        """Its values and their probabilities, as `Law._atoms` gives them."""
        values, masses = self._law._atoms(self._row)
        centred = values - masses @ values
        return centred / math.sqrt(masses @ centred**2), masses

    @cached_property
    def histogram(self) -> tuple[float, ...]:
        """Its values and then their probabilities, with neighbours merged. That hides single samples' residuals."""
        values, masses = self.atoms()
        is_possible = masses > 0
        _, group = np.unique(np.rint(np.arcsinh(values[is_possible]) / _VALUE_BIN), return_inverse=True)
        group_masses = np.bincount(group, masses[is_possible])
        group_values = np.bincount(group, (masses * values)[is_possible]) / group_masses
        return (*group_values.tolist(), *group_masses.tolist())

    @cached_property
    def curves(self) -> np.ndarray:
        """3 x 2 x steps: the rate u K'(u) - K(u), |K'(u)| and K''(u); for negative and positive u; at each step.

        K is the shape's CGF. Step j has |u| = exp(STEP j), from _LEAST_STEP to _MOST_STEP.
        """
        law = self._law
        sd = math.sqrt(law.variance[self._row % law.variance.size])  # A law may have one row for all.
        terms, series, _ = law._terms(np.array([1 / sd]), np.array([self._row]), 0.0)
        # `_terms` may shorten a table to a quadrature rule that holds only for small u, so the detailed one is used.
        if law._detailed_tables:
            values, masses = law._detailed_tables
            terms = terms._replace(first=values, second=masses)

        steps = np.arange(_LEAST_STEP, _MOST_STEP + 1)
        arguments = np.outer([-1, 1], np.exp(STEP * steps))
        value, slope, curvature = cgf_curve(terms, series, arguments.ravel()).reshape(3, 2, -1)
        with np.errstate(invalid="ignore", over="ignore"):
            rate = arguments * slope - value
        curves = np.array([rate, np.abs(slope), curvature])

        # Past the CGF's domain the curves are huge, and the rate still rises.
        is_beyond = ~np.all(curves < _BEYOND_THE_DOMAIN, axis=0) | np.isinf(value)
        ones = np.ones(arguments.shape)
        beyond = _BEYOND_THE_DOMAIN * np.array([np.abs(arguments), ones, ones])
        return np.where(is_beyond, beyond, np.maximum(curves, 0))


def shapes_of(law: Law) -> tuple[list[TermShape], np.ndarray]:
    """A few shapes, and for each of the law's rows the index of the one with about its skewness and kurtosis.

    Each shape is that of the first row in its bin. A constant row gets the index 0.
    """
    second, third, fourth = law._cumulants()[2:5]
    is_random = second > _LEAST_VARIANCE
    second = np.where(is_random, second, 1)
    skewness_bin = np.rint(_SKEWNESS_BINS * np.arcsinh(third / second**1.5))
    kurtosis_bin = np.rint(_KURTOSIS_BINS * np.arcsinh(fourth / second**2))
    codes = skewness_bin + 1j * kurtosis_bin  # one number for the pair
    _, firsts, shape_of = np.unique(codes[is_random], return_index=True, return_inverse=True)

    first_rows = np.flatnonzero(is_random)[firsts]
    shapes = [TermShape(law, row) for row in first_rows]
    places = np.zeros(codes.size, dtype=np.intp)
    places[is_random] = shape_of
    return shapes, places


class _ComponentLaws(NamedTuple):
    """The components' distributions. Each array is components x sides (negative, positive) x tilts."""

    sizes: np.ndarray
    """|x|, where x = K'(t) is the mean under that tilt."""
    rates: np.ndarray
    """t x - K(t)."""
    log_masses: np.ndarray
    """The log probability from each x to the next."""


class _Cells(NamedTuple):
    """The distributions of the components' squares, cut into cells up to q at most."""

    squares: np.ndarray
    log_masses: np.ndarray
    """Both are components x _CELLS."""
    log_any_alone: float
    """log sum_k P(X_k^2 >= q), over the components whose cells reach q."""


def quadratic_log_tail(
    q: float, variances: np.ndarray, shapes: list[TermShape], steps: np.ndarray, shares: np.ndarray
) -> float:
    """log P(Q >= q). It is NaN if the inversion fails, or if q is not positive once it is corrected for Q's mean.

    The terms come in groups of one shape and one length.

    Parameters
    ----------
    variances
        One for each principal component. They add up to Q's mean.
    shapes, steps
        Group g has the shape shapes[g] and the length exp(STEP steps[g]).
    shares
        Components x groups: the variance, not a fraction, that each group gives each component. The rest of a
        component's variance is taken to be normal.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        laws = _component_laws(q, variances, shapes, steps, shares)
        laws, log_tails = _with_total_of_one(laws)
        # The tabulated densities miss Q's mean a little. The cutoff moves by as much, to keep its distance from it.
        q -= variances.sum() - _mean_of_squares(laws)
        if not q > 0:
            return math.nan

        cells = _cut_into_cells(laws, log_tails, q, variances)
        log_together = _log_tail_of_sum(q, cells.squares, cells.log_masses, cells.log_any_alone)
        log_tail = np.logaddexp(cells.log_any_alone, log_together)
        return float(min(log_tail, 0.0))


def sum_log_tail(
    size: float, variance: float, shapes: list[TermShape], steps: np.ndarray, shares: np.ndarray, lattice_power: float
) -> float:
    """log P(|X| >= size) for a single sum X of such terms: `quadratic_log_tail` with one component, and its `shares`.

    `lattice_power` is 1 if the terms lie on one lattice, and 0 if their sum is smooth.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        laws = _component_laws(size**2, np.array([variance]), shapes, steps, shares[None], lattice_power)
        laws, log_tails = _with_total_of_one(laws)
        (log_tail,) = _log_tails_at(np.array([size]), laws.sizes[0], log_tails[0])
        return float(min(log_tail, 0.0))


def _component_laws(
    q: float,
    variances: np.ndarray,
    shapes: list[TermShape],
    steps: np.ndarray,
    shares: np.ndarray,
    lattice_power: float = 0.5,
) -> _ComponentLaws:
    """Each component's saddlepoint density, integrated between the tilts. The arguments are `quadratic_log_tail`'s.

    A group with the length L that holds the variance v of a component counts as v / L^2 terms of that length. So it
    adds (v / L^2) K_g(t L) to the component's CGF, where K_g is that of its shape. The other components smooth a
    lattice in part, so the continuity correction is taken to the `lattice_power`.
    """
    tilt_steps = _tilt_steps(variances, steps)
    tilts = np.exp(STEP * tilt_steps)
    lengths = np.exp(STEP * steps)
    # The shapes' curves at u = t L. Each is groups x sides x tilts.
    firsts = (tilt_steps[0] + steps - _LEAST_STEP).tolist()
    curves = [shape.curves[..., first : first + tilts.size] for shape, first in zip(shapes, firsts, strict=True)]
    term_rates, term_slopes, term_curvatures = np.array(curves).swapaxes(0, 1)

    # Groups that hold more than a component's variance are scaled down to it. Any variance that they leave is normal.
    shrinkage = np.minimum(variances / shares.sum(axis=1), 1)
    shares = shares * shrinkage[:, None]
    normal_variances = np.maximum(variances - shares.sum(axis=1), _LEAST_NORMAL_SHARE * variances)
    normal = normal_variances[:, None, None]
    rates = np.tensordot(shares / lengths**2, term_rates, 1) + normal * tilts**2 / 2
    sizes = np.tensordot(shares / lengths, term_slopes, 1) + normal * tilts
    log_curvatures = np.log(np.tensordot(shares, term_curvatures, 1) + normal)

    # The saddlepoint density exp(-rate) / sqrt(2 pi K''), times dx = K'' t d(log t).
    log_densities = log_curvatures / 2 - rates + np.log(STEP * tilts / math.sqrt(2 * math.pi))
    # A component's discreteness matters where its square is over half of q's excess over Q's mean.
    is_decisive = sizes**2 > (q - variances.sum()) / 2
    log_densities += np.where(is_decisive, lattice_power * _log_continuity_correction(log_curvatures), 0)
    return _ComponentLaws(sizes, rates, _log_integrals(log_densities))


def _tilt_steps(variances: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The steps of the tilts: from _FIRST_TILT on, and only where every group's t L is tabulated."""
    first_tilt = _FIRST_TILT / math.sqrt(variances.max())
    first_wanted = math.floor(math.log(first_tilt) / STEP)
    first_tabulated = _LEAST_STEP - steps.min()
    last_tabulated = _MOST_STEP - steps.max()
    return np.arange(max(first_wanted, first_tabulated), last_tabulated + 1)


def _log_continuity_correction(log_curvatures: np.ndarray) -> np.ndarray:
    """The log of the factor by which a component's discreteness raises its tail, from log K'' at each tilt.

    At lattice spacing d, the mid-p tail P(X > x) + P(X = x) / 2 is near (t d / 2) coth(t d / 2) times the smooth one.
    The spacing is inferred from f, which is log K'' as a function of log t: for d times a binomial or Poisson variable,
    (t d)^2 = f'^2 - 2 (f'' - f').
    """
    slope = np.gradient(log_curvatures, STEP, axis=2)
    bend = np.gradient(slope, STEP, axis=2)
    squared_tilt_step = slope**2 - 2 * (bend - slope)
    half_step = np.sqrt(np.clip(squared_tilt_step, 1e-12, _LARGEST_SQUARED_TILT_STEP)) / 2
    return np.log(half_step / np.tanh(half_step))


def _log_integrals(log_densities: np.ndarray) -> np.ndarray:
    """The log integrals from each point of the last axis to the next, for a density that is exponential between them.

    The points are 1 apart. A segment over which the log density falls by f has its higher end's density times
    (1 - e^-f) / f. The last point starts no segment, and gets its own density as its mass.
    """
    falls = np.maximum(np.abs(np.diff(log_densities)), 1e-9)  # At 0, the factor would be 0 / 0.
    higher_ends = np.maximum(log_densities[..., 1:], log_densities[..., :-1])
    segments = higher_ends + np.log(-np.expm1(-falls) / falls)
    return np.concatenate([segments, log_densities[..., -1:]], axis=2)


def _with_total_of_one(laws: _ComponentLaws) -> tuple[_ComponentLaws, np.ndarray]:
    """Normalise the densities, and also return the log of each side's mass from each x on.

    A density misses a discrete law's total a little. An excess is scaled away, and a lack is taken to lie at 0.
    """
    inwards = laws.log_masses[..., ::-1]
    log_tails = np.logaddexp.accumulate(inwards, axis=2)[..., ::-1]
    log_totals = np.logaddexp(log_tails[:, 0, 0], log_tails[:, 1, 0])
    log_excess = np.maximum(log_totals, 0)[:, None, None]
    normalised = laws._replace(log_masses=laws.log_masses - log_excess)
    return normalised, log_tails - log_excess


def _mean_of_squares(laws: _ComponentLaws) -> float:
    """Q's mean under the tabulated densities, sum_k E X_k^2: by the trapezoid rule, within the CGFs' domains."""
    squares = np.minimum(laws.sizes, 1e100) ** 2  # The cap keeps them finite.
    masses = np.exp(laws.log_masses[..., :-1])
    by_segment = masses * (squares[..., :-1] + squares[..., 1:]) / 2
    is_within = laws.rates[..., 1:] < _LARGEST_RATE
    return by_segment[is_within].sum()


def _cut_into_cells(laws: _ComponentLaws, log_tails: np.ndarray, q: float, variances: np.ndarray) -> _Cells:
    """Cut each |X_k| into equal cells, up to sqrt(q) or as far as matters.

    `log_tails` is components x sides x tilts, and has the log mass beyond each of the laws' sizes. A cell's square is
    that of its middle, less width^2 / 12, which is what grouping adds to a smooth density's second moment. The mass
    past the last cell goes into `log_any_alone` if the cells reach sqrt(q), and is otherwise dropped.
    """
    root_q = math.sqrt(q)
    ends = np.minimum(_furthest_that_matter(laws, q, variances), root_q)
    edges = np.outer(ends, np.linspace(0, 1, _CELLS + 1))
    log_beyond = np.array(list(map(_log_tails_at, edges, laws.sizes, log_tails)))
    log_beyond[:, 0] = 0  # This puts any mass that the density lacks in the first cell.
    reaches_q = edges[:, -1] == root_q
    log_any_alone = special.logsumexp(log_beyond[:, -1], b=reaches_q)

    # A cell's mass is the difference of the tails at its edges.
    log_drops = np.fmin(np.diff(log_beyond), 0)
    log_masses = log_beyond[:, :-1] + np.log(-np.expm1(log_drops))
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    widths = edges[:, 1:2]
    squares = middles**2 - widths**2 / 12  # Sheppard's correction for grouping
    return _Cells(squares, log_masses, log_any_alone)


def _furthest_that_matter(laws: _ComponentLaws, q: float, variances: np.ndarray) -> np.ndarray:
    """For each component, the |x| past which it is far less likely than any normal Q would be to reach q."""
    negligible_rate = _NEGLIGIBLE_RATE + abs(q - variances.sum()) / variances.max()
    first_negligible = np.where(laws.rates > negligible_rate, laws.sizes, np.inf).min(axis=2)
    by_side = np.minimum(first_negligible, laws.sizes[..., -1])
    return by_side.max(axis=1)


def _log_tails_at(edges: np.ndarray, sizes: np.ndarray, log_tails: np.ndarray) -> np.ndarray:
    """One component's log P(|X| > edge), interpolated from its `sizes` and `log_tails`, which are sides x tilts."""
    below = np.interp(edges, sizes[0], log_tails[0], right=-np.inf)
    above = np.interp(edges, sizes[1], log_tails[1], right=-np.inf)
    return np.logaddexp(below, above)


def _log_tail_of_sum(q: float, values: np.ndarray, log_masses: np.ndarray, log_beside: float) -> float:
    """log P(sum >= q) for independent terms, by Fourier inversion under an exponential tilt. NaN if that fails.

    `values` and `log_masses` are terms x cells, and a term's masses may add up to less than 1. The tail is to be added
    to exp(`log_beside`), and need be accurate only beside that.
    """
    tilt = _tilt_towards(q, values, log_masses, log_beside)
    log_bound, masses = _tilted(q, values, log_masses, tilt)
    if log_bound < log_beside - _NEGLIGIBLE_BOUND:
        return -math.inf
    share = _share_of_bound(q, values, masses, tilt)
    if share > 0:
        return log_bound + math.log(share)
    # The share is lost in the inversion's error, which is harmless only if that is small beside the other tail.
    log_error = log_bound + math.log(_INVERSION_ERROR - share)
    return -math.inf if log_error < log_beside - _HARMLESS_ERROR else math.nan


def _tilted(q: float, values: np.ndarray, log_masses: np.ndarray, tilt: float) -> tuple[float, np.ndarray]:
    """K(tilt) - tilt q, the log of Chernoff's bound on the sum's tail; and the terms' masses under the tilt.

    `values` and `log_masses` are terms x cells. K adds up each term's log sum(mass exp(tilt value)), from which the
    largest exponent is taken out. The tilted masses add up to 1 for each term.
    """
    logs = log_masses + tilt * values
    tops = logs.max(axis=1, keepdims=True)
    masses = np.exp(logs - tops)
    totals = masses.sum(axis=1, keepdims=True)
    cgf = np.sum(tops + np.log(totals))
    return float(cgf - tilt * q), masses / totals


def _tilt_towards(q: float, values: np.ndarray, log_masses: np.ndarray, log_beside: float) -> float:
    """Roughly the saddlepoint, the tilt that gives the sum the mean q, kept within limits.

    The inversion formula holds at any positive tilt, so the root need not be accurate.
    """
    from scipy import optimize

    def overshoot(log_tilt: float) -> float:
        _, masses = _tilted(q, values, log_masses, math.exp(log_tilt))
        tilted_mean = np.vdot(masses, values)
        return float(tilted_mean / q - 1)

    least_log_tilt = math.log(0.5 / q)
    # The limit on tilt * q. A saddlepoint past it would put Chernoff's bound far under exp(log_beside).
    largest = min(4 - 2 * log_beside, _LARGEST_TILT)
    largest_log_tilt = math.log(largest / q)
    if overshoot(least_log_tilt) >= 0:
        return math.exp(least_log_tilt)
    if least_log_tilt < largest_log_tilt and overshoot(largest_log_tilt) > 0:
        return math.exp(optimize.brentq(overshoot, least_log_tilt, largest_log_tilt, xtol=0.01))
    return math.exp(largest_log_tilt)


def _share_of_bound(q: float, values: np.ndarray, masses: np.ndarray, tilt: float) -> float:
    """The tail over Chernoff's bound, from the tilted `masses` (terms x cells).

    That is (1 / period) sum_k phi(w_k) / (tilt + i w_k) over w_k = 2 pi k / period for all integers k, where phi is the
    characteristic function of the tilted sum, less q and plus the blur. A negative k gives the conjugate of the
    positive one's term. Numerical error can make the result negative.
    """
    term_means = (masses * values).sum(axis=1, keepdims=True)
    centred = values - term_means
    sd = math.sqrt(np.vdot(masses, centred**2))
    gap = np.vdot(masses, values) - q

    period = _PERIOD_SDS * sd + abs(gap) + _PERIOD_DECAYS / tilt
    spacing = 2 * math.pi / period
    wanted_blur = min(sd, 1 / tilt) / _BLURS_A_SCALE
    least_blur = _BLURS_A_BAND / (_MOST_FREQUENCIES * spacing)
    blur = max(wanted_blur, least_blur)
    count = math.ceil(_BLURS_A_BAND / (blur * spacing))

    # `waves` is masses * exp(i w centred), and one rotation takes it from each frequency w to the next.
    rotation = np.exp(1j * spacing * centred)
    waves = masses.astype(complex)
    total = 0.5 / tilt  # The frequency 0 counts half, since the total is doubled.
    for k in range(1, count):
        waves *= rotation
        centred_phi = waves.sum(axis=1).prod()
        w = k * spacing
        shifted_and_blurred = centred_phi * np.exp(1j * w * gap - (w * blur) ** 2 / 2)
        total += (shifted_and_blurred / complex(tilt, w)).real
        if abs(centred_phi) < _NEGLIGIBLE_PHI:
            break
    return total * spacing / math.pi
