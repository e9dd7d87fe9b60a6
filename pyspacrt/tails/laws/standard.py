"""The laws that resampled terms are drawn from. Each parameter is a scalar or has one value an observation."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import Seed, Shape
from pyspacrt.kernels.tails import cgf as _cgf
from pyspacrt.kernels.tails.cgf import Terms
from pyspacrt.kernels.tails.clipped import Transforms
from pyspacrt.kernels.tails.series import REMAINDER, THIRD_ABSOLUTE
from pyspacrt.tails.laws.heavy_tables import Table, clipped_transforms
from pyspacrt.tails.laws.quadrature import TabulatedLaw, padded

_NO_SERIES = np.zeros(_cgf.ORDER + 1)
_NO_TABLES = np.empty(0, dtype=np.int32), np.empty(0)
"""The last two fields of count terms."""


class Law:
    """Independent variables W_i. Each attribute has one value an observation, or one for all.

    Attributes
    ----------
    mean, variance
        Those of W.
    support
        The least and greatest possible values.
    bernstein_scale
        b with |E (W - EW)^k| <= k!/2 b^(k-2) Var W for every k >= 3.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> isinstance(ps.laws.Poisson(2), ps.laws.Law)
    True
    """

    mean: np.ndarray
    variance: np.ndarray
    support: tuple[np.ndarray, np.ndarray]
    bernstein_scale: np.ndarray

    def cgf(self, t: ArrayLike, derivative: int = 0) -> np.ndarray:
        """The centred cumulant generating function, log E exp(t (W - EW)).

        Parameters
        ----------
        t
            One argument, or one an observation.
        derivative
            0, 1 or 2.

        Returns
        -------
        numpy.ndarray
            One value an observation. It is infinite outside its domain.

        Examples
        --------
        >>> import pyspacrt as ps
        >>> ps.laws.Normal(sd=2).cgf(1).tolist()
        [2.0]
        """
        if derivative not in (0, 1, 2):
            raise InputError(f"derivative must be 0, 1 or 2; got {derivative!r}.")
        arguments, rows = np.broadcast_arrays(_checks.finite("t", t), np.arange(self.mean.size))
        out = np.empty(arguments.shape)
        for place in np.ndindex(out.shape):
            u = float(arguments[place])
            terms, series, _ = self._terms(np.ones(1), rows[place][None], abs(u))
            values = (_cgf.cgf_value(terms, series, u), *_cgf.cgf_slopes(terms, series, u))
            out[place] = values[derivative] if np.isfinite(values[0]) else np.inf
        return out

    def sample(self, size: int | tuple[int, ...] | None = None, rng: Seed = None) -> np.ndarray:
        """Draws of W.

        Parameters
        ----------
        size
            The shape of the result, whose last axis runs over the observations. By default, one draw of each.
        rng
            A seed or a NumPy generator.

        Returns
        -------
        numpy.ndarray
            The draws.

        Examples
        --------
        >>> import pyspacrt as ps
        >>> ps.laws.Bernoulli([0, 1]).sample((2, 2), rng=0).tolist()
        [[0.0, 1.0], [0.0, 1.0]]
        """
        shape = self.mean.shape if size is None else size
        return np.asarray(self._draw(shape, np.random.default_rng(rng)), dtype=float)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={np.array2string(self.mean, precision=4, threshold=6)})"

    def _draw(self, size: Shape, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def _independent_terms(self, weights: np.ndarray) -> tuple["Law", np.ndarray]:
        """A law of independent terms, and their weights, with the same weighted sum."""
        return self, weights

    def _terms(self, a: np.ndarray, rows: np.ndarray | None, argument: float) -> tuple[Terms, np.ndarray, float]:
        """The kernels' terms and series for weights `a` on `rows` (None: all).

        They hold for |t a| <= `argument` at least; the third value is their own limit.
        """
        raise NotImplementedError

    def _cumulants(self) -> np.ndarray:
        """Cumulants 0 to 8 at least (the first two unused), with one column an observation."""
        raise NotImplementedError

    def _log_end_mass(self, upper: np.ndarray) -> np.ndarray:
        """The log probability of the greatest value where `upper`, and of the least elsewhere."""
        raise NotImplementedError

    def _term_tails(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lower bounds on P(W - EW <= residual) and P(W - EW >= residual), for each observation."""
        return np.zeros(residual.size), np.zeros(residual.size)

    @cached_property
    def _table_cumulants(self) -> np.ndarray:
        """The tables of `_terms` x the places of a series (see `kernels.tails.series`)."""
        return np.empty((0, _cgf.ORDER + 1))

    @cached_property
    def _detailed_tables(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Where `_terms` shortens long tables: values and probabilities that keep their fine structure too."""
        return None

    @property
    def _whole_tables(self) -> list[Table]:
        """The same tables in full, if many observations share each."""
        return []

    @cached_property
    def _clipped_transforms(self) -> Transforms | None:
        """None unless those are heavy-tailed."""
        return clipped_transforms(self._whole_tables) if self._whole_tables else None

    @cached_property
    def _third_moment(self) -> np.ndarray:
        """E |W - EW|^3, or a close bound on it."""
        return self.variance * self.bernstein_scale

    @cached_property
    def _reach(self) -> float:
        """The cumulant series converges for |t| < pi / reach at least."""
        return float(np.max(self.support[1] - self.support[0]))


def _parameters(**named: ArrayLike) -> list[np.ndarray]:
    arrays = [_checks.vector(name, np.atleast_1d(_checks.finite(name, value))) for name, value in named.items()]
    length = max(array.size for array in arrays)
    if any(array.size not in (1, length) for array in arrays):
        raise InputError(f"{' and '.join(named)} have different lengths; give one value, or one an observation.")
    return [_spread(array, length) for array in arrays]


def _spread(values: np.ndarray, length: int, rows: np.ndarray | None = None) -> np.ndarray:
    if values.size == 1:
        return np.full(length, values[0])
    return values if rows is None else values[rows]


class _CountLaw(Law):
    """Binomial, Poisson and negative binomial: Var = mean (1 - shape), as in `kernels.tails.cgf`."""

    def __init__(self, mean: np.ndarray, shape: np.ndarray, trials: np.ndarray | None = None) -> None:
        self.mean = mean
        self._shape = shape
        self._trials = trials
        self.variance = mean * (1 - shape)
        random = self.variance > 0
        greatest = np.inf if trials is None else trials
        self.support = np.where(random, 0.0, mean), np.where(random, greatest, mean)
        self.bernstein_scale = 1 - shape + np.sqrt(self.variance) / 2 if trials is None else trials

    def _terms(self, a: np.ndarray, rows: np.ndarray | None, argument: float) -> tuple[Terms, np.ndarray, float]:
        variance = _spread(self.variance, a.size, rows)
        shape = _spread(self._shape, a.size, rows)
        return Terms(a, variance[None], shape[None], *_NO_TABLES), _NO_SERIES, np.inf

    def _cumulants(self) -> np.ndarray:
        v = self.variance
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array([v, v, v, *_cgf.count_cumulants.py_func(v, self._shape)])

    def _log_end_mass(self, upper: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithm = np.where(upper, np.log(self._shape), np.log1p(-self._shape))
            return self.mean * np.where(self._shape == 0, -1.0, logarithm / self._shape)

    def _term_tails(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = np.rint(residual + self.mean)
        is_least = count == self.support[0]
        is_greatest = count == self.support[1]
        end_mass = np.exp(self._log_end_mass(is_greatest))
        return np.where(is_least, end_mass, is_greatest), np.where(is_greatest, end_mass, is_least)

    @cached_property
    def _reach(self) -> float:
        least = float(self._shape.min())
        return 1.0 if least >= 0 else max(1.0, np.pi / np.log1p(-1 / least))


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
        _checks.require("n", trials, (trials >= 0) & (trials == np.rint(trials)), "be a whole number, 0 or more")
        _checks.require("p", chance, (chance >= 0) & (chance <= 1), "lie between 0 and 1")
        super().__init__(trials * chance, chance.copy(), trials.copy())

    def _draw(self, size: Shape, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(np.asarray(self._trials, dtype=np.int64), self._shape, size)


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
        _checks.require("p", chance, (chance >= 0) & (chance <= 1), "lie between 0 and 1")
        chance = chance.copy()
        _CountLaw.__init__(self, chance, chance, np.ones(chance.size))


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
        super().__init__(centre.copy(), -self._dispersion * centre)

    def _draw(self, size: Shape, rng: np.random.Generator) -> np.ndarray:
        if not self._dispersion.any():
            return rng.poisson(self.mean, size)
        dispersion = np.maximum(self._dispersion, 1e-30)
        return rng.poisson(rng.gamma(1 / dispersion, self.mean * dispersion, size))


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
        self.support = np.where(spread > 0, -np.inf, centre), np.where(spread > 0, np.inf, centre)

    def _draw(self, size: Shape, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.mean, np.sqrt(self.variance), size)

    def _terms(self, a: np.ndarray, rows: np.ndarray | None, argument: float) -> tuple[Terms, np.ndarray, float]:
        series = _NO_SERIES.copy()
        series[2] = a**2 @ _spread(self.variance, a.size, rows)
        return Terms(a[:0], np.empty((1, 0)), np.empty((1, 0)), *_NO_TABLES), series, np.inf

    def _cumulants(self) -> np.ndarray:
        return np.outer(np.arange(11) == 2, self.variance)

    @cached_property
    def _reach(self) -> float:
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
        points = np.atleast_2d(_checks.finite("values", values))
        masses = np.atleast_2d(_checks.finite("probabilities", probabilities))
        rows = {len(points), len(masses)} - {1}
        if max(points.ndim, masses.ndim) > 2 or points.shape[1] != masses.shape[1] or len(rows) > 1:
            raise InputError(f"values {points.shape} and probabilities {masses.shape} must have matching shapes.")
        _checks.require("probabilities", masses, masses >= 0, "not be negative")
        totals = masses.sum(axis=1)
        _checks.require("probabilities", totals, np.abs(totals - 1) < 1e-6, "sum to 1 in each row")
        points, masses = (np.array(x, order="C") for x in np.broadcast_arrays(points, masses / totals[:, None]))
        possible = masses > 0
        low = points.min(1, where=possible, initial=np.inf)
        high = points.max(1, where=possible, initial=-np.inf)
        self.mean = np.clip((points * masses).sum(axis=1), low, high)
        self._values, self._masses = points, masses
        self._centred = np.where(possible, points - self.mean[:, None], 0.0)
        self.variance = (self._centred**2 * masses).sum(axis=1)
        self.support = (low, high)
        self.bernstein_scale = high - low

    @cached_property
    def _tabulated(self) -> TabulatedLaw:
        possible = self._masses[0] > 0
        return TabulatedLaw(self._centred[0, possible], self._masses[0, possible])

    def _draw(self, size: Shape, rng: np.random.Generator) -> np.ndarray:
        uniform = rng.random(size)
        edges = np.cumsum(self._masses, axis=1)
        edges = edges[:, :-1] / edges[:, -1:]
        if len(edges) == 1:
            return self._values[0, np.searchsorted(edges[0], uniform, side="right")]
        return self._values[np.arange(len(edges)), sum(uniform >= edge for edge in edges.T)]

    def _terms(self, a: np.ndarray, rows: np.ndarray | None, argument: float) -> tuple[Terms, np.ndarray, float]:
        if len(self._masses) == 1:
            values, masses, limit = self._tabulated.rule(argument)
            return Terms(a, values[None], masses[None], np.zeros(a.size, np.int32), np.ones(a.size)), _NO_SERIES, limit
        table_of = np.arange(a.size, dtype=np.int32) if rows is None else rows.astype(np.int32)
        return Terms(a, self._centred, self._masses, table_of, np.ones(a.size)), _NO_SERIES, np.inf

    @cached_property
    def _table_cumulants(self) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):  # An overflow fails the error check.
            cumulants = self._cumulants()
            # Twice the next two terms: at SERIES_LIMIT the series shrinks by a factor of about eight a term.
            cumulants[REMAINDER] = 2 * (np.abs(cumulants[9]) + np.abs(cumulants[10]) / (self._reach or 1))
        cumulants[THIRD_ABSOLUTE] = self._third_moment
        return np.ascontiguousarray(cumulants[: _cgf.ORDER + 1].T)

    @cached_property
    def _detailed_tables(self) -> tuple[np.ndarray, np.ndarray] | None:
        return padded([self._tabulated.binned]) if len(self._masses) == 1 else None

    @property
    def _whole_tables(self) -> list[Table]:
        return [self._tabulated.full] if len(self._masses) == 1 else []

    def _cumulants(self) -> np.ndarray:
        return _cgf.cumulants_by_row(self._centred, self._masses, 11)

    def _log_end_mass(self, upper: np.ndarray) -> np.ndarray:
        at_ends = (self._values == end[:, None] for end in self.support)
        low, high = (np.log((self._masses * is_end).sum(axis=1)) for is_end in at_ends)
        return np.where(upper, high, low)

    def _term_tails(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(self._masses) == 1:
            return self._tabulated.tails(residual)
        gap = self._centred - residual[:, None]
        return (self._masses * (gap <= 1e-9)).sum(axis=1), (self._masses * (gap >= -1e-9)).sum(axis=1)

    @cached_property
    def _third_moment(self) -> np.ndarray:
        return (np.abs(self._centred) ** 3 * self._masses).sum(axis=1)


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
    """The p up to 1/2 with p (1 - p) = variance, in a form that keeps a small one's digits."""
    return 2 * variance / (1 + np.sqrt(1 - 4 * variance))
