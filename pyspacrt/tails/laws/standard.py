"""The named null distributions from which terms are resampled. Each parameter is a scalar or one value an observation.

Their centred CGFs, K(u) = log E exp(u (W - E W)), are of three kinds:

    counts (binomial, Poisson, negative binomial):  K(u) = mean (log(1 + g (e^u - 1)) / g - u), for a shape g
    normal:                                         K(u) = variance u^2 / 2
    tables (categorical, empirical, Rademacher):    K(u) = log sum_j p_j exp(u (x_j - mean))

`base` describes the private methods, and the counts' shape. See docs/tails.md for their use.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import Shape
from pyspacrt.kernels.tails import cgf as _cgf
from pyspacrt.kernels.tails.cgf import Terms
from pyspacrt.kernels.tails.series import REMAINDER, THIRD_ABSOLUTE
from pyspacrt.tails.laws.base import _NO_SERIES, KernelTerms, Law, _broadcast, _CountLaw, _without_tables
from pyspacrt.tails.laws.heavy_tables import Table
from pyspacrt.tails.laws.quadrature import TabulatedLaw, padded

_CUMULANT_ROWS = 11
"""The cumulants have the orders 0 to 10. A series ends at the eighth, and the next two bound its remainder."""
_LEAST_DISPERSION = 1e-30
"""In a draw, this stands in for a dispersion of 0, whose gamma distribution would have an infinite shape."""
_SUM_TOLERANCE = 1e-6
"""How far a row of probabilities may be from summing to 1, before it is rescaled."""
_TIE_TOLERANCE = 1e-9
"""A value this close to an observed residual counts in both of its tails."""


def _parameters(**named: ArrayLike) -> list[np.ndarray]:
    """A law's parameters, checked, as vectors of one length. The keywords name them in error messages."""
    arrays = []
    for name, value in named.items():
        finite = _checks.finite(name, value)
        arrays.append(_checks.vector(name, np.atleast_1d(finite)))
    length = max(array.size for array in arrays)
    if any(array.size not in (1, length) for array in arrays):
        raise InputError(f"{' and '.join(named)} have different lengths; give one value, or one an observation.")
    return [_broadcast(array, length) for array in arrays]


def _require_probability(chance: np.ndarray) -> None:
    _checks.require("p", chance, (chance >= 0) & (chance <= 1), "lie between 0 and 1")


class Binomial(_CountLaw):
    """The number of successes in independent trials.

    Parameters
    ----------
    n
        The number of trials.
    p
        The probability of success.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.laws.Binomial(2, [0.5, 0.25]).mean.tolist()
    [1.0, 0.5]
    """

    def __init__(self, n: ArrayLike, p: ArrayLike) -> None:
        trials, chance = _parameters(n=n, p=p)
        is_whole = (trials >= 0) & (trials == np.rint(trials))
        _checks.require("n", trials, is_whole, "be a whole number, 0 or more")
        _require_probability(chance)
        super().__init__(mean=trials * chance, shape=chance.copy(), trials=trials.copy())

    def _draw(self, size: Shape, rng: np.random.Generator) -> np.ndarray:
        trials = np.asarray(self._trials, dtype=np.int64)
        return rng.binomial(trials, self._shape, size)


class Bernoulli(Binomial):
    """A variable that is 1 or 0.

    Parameters
    ----------
    p
        The probability of 1.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.laws.Bernoulli(0.5).variance.tolist()
    [0.25]
    """

    def __init__(self, p: ArrayLike) -> None:
        (chance,) = _parameters(p=p)
        _require_probability(chance)
        chance = chance.copy()
        # With one trial the mean is the shape, so they can share an array.
        _CountLaw.__init__(self, mean=chance, shape=chance, trials=np.ones(chance.size))


class NegativeBinomial(_CountLaw):
    """Counts with the variance mean (1 + dispersion * mean).

    Parameters
    ----------
    mean
        The expected count.
    dispersion
        0 or more. R's `theta` is 1 / dispersion.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.laws.NegativeBinomial(2, 0.5).variance.tolist()
    [4.0]
    """

    def __init__(self, mean: ArrayLike, dispersion: ArrayLike) -> None:
        centre, self._dispersion = _parameters(mean=mean, dispersion=dispersion)
        _checks.require("mean", centre, centre >= 0, "not be negative")
        _checks.require("dispersion", self._dispersion, self._dispersion >= 0, "not be negative")
        super().__init__(mean=centre.copy(), shape=-self._dispersion * centre)

    def _draw(self, size: Shape, rng: np.random.Generator) -> np.ndarray:
        """A negative binomial is a Poisson whose rate is gamma distributed, with the variance dispersion * mean^2."""
        if not self._dispersion.any():
            return rng.poisson(self.mean, size)
        dispersion = np.maximum(self._dispersion, _LEAST_DISPERSION)
        rate = rng.gamma(1 / dispersion, self.mean * dispersion, size)
        return rng.poisson(rate)


class Poisson(NegativeBinomial):
    """Counts whose variance is their mean.

    Parameters
    ----------
    mean
        The expected count.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.laws.Poisson(3).variance.tolist()
    [3.0]
    """

    def __init__(self, mean: ArrayLike) -> None:
        super().__init__(mean, 0.0)


class Normal(Law):
    """The normal law.

    Parameters
    ----------
    mean, sd
        Its mean and standard deviation.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.laws.Normal(1, 3).variance.tolist()
    [9.0]
    """

    def __init__(self, mean: ArrayLike = 0.0, sd: ArrayLike = 1.0) -> None:
        centre, spread = _parameters(mean=mean, sd=sd)
        _checks.require("sd", spread, spread >= 0, "not be negative")
        self.mean = centre.copy()
        self.variance = spread**2
        self.bernstein_scale = spread / 2
        is_random = spread > 0
        self.support = np.where(is_random, -np.inf, centre), np.where(is_random, np.inf, centre)

    def _draw(self, size: Shape, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.mean, np.sqrt(self.variance), size)

    def _terms(self, a: np.ndarray, rows: np.ndarray | None, argument: float) -> KernelTerms:
        """The sum is normal too, so no term is listed, and the series holds only its variance."""
        series = _NO_SERIES.copy()
        series[2] = a**2 @ _broadcast(self.variance, a.size, rows)
        no_terms = _without_tables(a[:0], np.empty(0), np.empty(0))
        return KernelTerms(no_terms, series, np.inf)

    def _atoms(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Hermite rule."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        row %= self.mean.size
        return self.mean[row] + np.sqrt(self.variance[row]) * nodes, weights / weights.sum()

    def _cumulants(self) -> np.ndarray:
        """All but the second are 0."""
        is_second = np.arange(_CUMULANT_ROWS) == 2
        return np.outer(is_second, self.variance)

    @cached_property
    def _reach(self) -> float:
        """The series is exact at any t."""
        return 0.0


class Categorical(Law):
    """A law with finitely many values.

    Parameters
    ----------
    values, probabilities
        Each is one row for all observations, or one row an observation.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.laws.Categorical([0, 4], [0.75, 0.25]).mean.tolist()
    [1.0]
    """

    def __init__(self, values: ArrayLike, probabilities: ArrayLike) -> None:
        points, masses = _checked_tables(values, probabilities)
        self._values = points
        """Tables x values, as are `_masses` and `_centred`. There is one table an observation, or one for all."""
        self._masses = masses

        is_possible = masses > 0
        least = points.min(1, where=is_possible, initial=np.inf)
        greatest = points.max(1, where=is_possible, initial=-np.inf)
        self.support = (least, greatest)
        self.bernstein_scale = greatest - least

        mean = (points * masses).sum(axis=1)
        # Rounding must not put the mean outside the support.
        self.mean = np.clip(mean, least, greatest)
        self._centred = np.where(is_possible, points - self.mean[:, None], 0.0)
        """The values less their mean, with 0 for those that cannot occur."""
        self.variance = (self._centred**2 * masses).sum(axis=1)

    @property
    def _has_one_table(self) -> bool:
        """Whether all observations share a table. Only then is a long one shortened."""
        return len(self._masses) == 1

    @cached_property
    def _tabulated(self) -> TabulatedLaw:
        """The shared table's possible values, centred, with its shorter forms."""
        is_possible = self._masses[0] > 0
        return TabulatedLaw(self._centred[0, is_possible], self._masses[0, is_possible])

    def _draw(self, size: Shape, rng: np.random.Generator) -> np.ndarray:
        """By the inverse of the distribution function: a uniform draw picks the value whose interval holds it."""
        uniform = rng.random(size)
        edges = np.cumsum(self._masses, axis=1)
        edges = edges[:, :-1] / edges[:, -1:]
        if self._has_one_table:
            picked = np.searchsorted(edges[0], uniform, side="right")
            return self._values[0, picked]
        edges_passed = sum(uniform >= edge for edge in edges.T)
        return self._values[np.arange(len(edges)), edges_passed]

    def _terms(self, a: np.ndarray, rows: np.ndarray | None, argument: float) -> KernelTerms:
        """A shared table is replaced by a Gauss rule that holds up to `argument`. Other tables are given whole."""
        copies = np.ones(a.size)
        if self._has_one_table:
            rule = self._tabulated.rule(argument)
            table_of = np.zeros(a.size, np.int32)
            terms = Terms(a, rule.values[None], rule.masses[None], table_of, copies)
            return KernelTerms(terms, _NO_SERIES, rule.limit)
        table_of = np.arange(a.size, dtype=np.int32) if rows is None else rows.astype(np.int32)
        terms = Terms(a, self._centred, self._masses, table_of, copies)
        return KernelTerms(terms, _NO_SERIES, np.inf)

    @cached_property
    def _table_cumulants(self) -> np.ndarray:
        """Cumulants 2 to 8. The two unused places get E |W - EW|^3 and a bound for the series' remainder."""
        with np.errstate(over="ignore", invalid="ignore"):  # An overflow fails the error check.
            cumulants = self._cumulants()
            ninth = np.abs(cumulants[_cgf.ORDER + 1])
            tenth = np.abs(cumulants[_cgf.ORDER + 2])
            # Twice the next two terms: at SERIES_LIMIT the series shrinks by a factor of about eight a term.
            cumulants[REMAINDER] = 2 * (ninth + tenth / (self._reach or 1))
        cumulants[THIRD_ABSOLUTE] = self._third_moment
        return np.ascontiguousarray(cumulants[: _cgf.ORDER + 1].T)

    @cached_property
    def _detailed_tables(self) -> tuple[np.ndarray, np.ndarray] | None:
        return padded([self._tabulated.binned]) if self._has_one_table else None

    @property
    def _whole_tables(self) -> list[Table]:
        return [self._tabulated.full] if self._has_one_table else []

    def _cumulants(self) -> np.ndarray:
        return _cgf.cumulants_by_row(self._centred, self._masses, _CUMULANT_ROWS)

    def _atoms(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        row %= len(self._masses)
        return self._values[row], self._masses[row]

    def _log_end_mass(self, upper: np.ndarray) -> np.ndarray:
        least, greatest = self.support
        return np.where(upper, self._log_mass_at(greatest), self._log_mass_at(least))

    def _log_mass_at(self, points: np.ndarray) -> np.ndarray:
        """log P(W = point), for one point in each table. A value may be listed more than once."""
        is_at_point = self._values == points[:, None]
        return np.log((self._masses * is_at_point).sum(axis=1))

    def _term_tails(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a table both tails are exact."""
        if self._has_one_table:
            return self._tabulated.tails(residual)
        gap = self._centred - residual[:, None]
        below = (self._masses * (gap <= _TIE_TOLERANCE)).sum(axis=1)
        above = (self._masses * (gap >= -_TIE_TOLERANCE)).sum(axis=1)
        return below, above

    @cached_property
    def _third_moment(self) -> np.ndarray:
        """E |W - EW|^3, exactly."""
        return (np.abs(self._centred) ** 3 * self._masses).sum(axis=1)


def _checked_tables(values: ArrayLike, probabilities: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """`Categorical`'s arguments as two new matrices of one shape, tables x values, with masses that sum to 1.

    An argument with a single row is repeated for each row of the other.
    """
    points = np.atleast_2d(_checks.finite("values", values))
    masses = np.atleast_2d(_checks.finite("probabilities", probabilities))
    are_matrices = max(points.ndim, masses.ndim) <= 2
    columns_match = points.shape[1] == masses.shape[1]
    has_shared_row = len(points) == 1 or len(masses) == 1
    rows_match = has_shared_row or len(points) == len(masses)
    if not (are_matrices and columns_match and rows_match):
        raise InputError(f"values {points.shape} and probabilities {masses.shape} must have matching shapes.")

    _checks.require("probabilities", masses, masses >= 0, "not be negative")
    totals = masses.sum(axis=1)
    sums_to_one = np.abs(totals - 1) < _SUM_TOLERANCE
    _checks.require("probabilities", totals, sums_to_one, "sum to 1 in each row")

    points, masses = np.broadcast_arrays(points, masses / totals[:, None])
    return np.array(points, order="C"), np.array(masses, order="C")


class Empirical(Categorical):
    """A draw, with replacement, from observed values.

    Parameters
    ----------
    values
        The values, which may repeat.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.laws.Empirical([1, 1, 1, 5]).mean.tolist()
    [2.0]
    """

    def __init__(self, values: ArrayLike) -> None:
        distinct, counts = np.unique(_checks.vector("values", values), return_counts=True)
        super().__init__(distinct, counts / counts.sum())


class Rademacher(Categorical):
    """-1 or 1, with equal chances.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ps.laws.Rademacher().variance.tolist()
    [1.0]
    """

    def __init__(self) -> None:
        super().__init__([-1.0, 1.0], [0.5, 0.5])


def rarer_chance(variance: np.ndarray) -> np.ndarray:
    """The p up to 1/2 with p (1 - p) = variance.

    That is (1 - sqrt(1 - 4 variance)) / 2, here in a form that does not cancel when the variance is small.
    """
    return 2 * variance / (1 + np.sqrt(1 - 4 * variance))
