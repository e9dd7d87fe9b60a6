"""The interface of a law, the null distribution of independent W_i; and the family of the three count laws.

A tail of S = sum a_i (W_i - E W_i) needs each term's centred cumulant generating function (CGF),

    K_i(u) = log E exp(u (W_i - E W_i)),    so that S has K(t) = sum K_i(t a_i).

A law's private methods hand that to the kernels, as counts, as tables of values and masses, or as a series of
cumulants. The Bernstein scale is that of Theorem 1 in Niu et al. See docs/tails.md, and "Add a law" in
docs/architecture.md.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import Seed, Shape
from pyspacrt.kernels.tails import cgf as _cgf
from pyspacrt.kernels.tails.cgf import Terms
from pyspacrt.kernels.tails.clipped import Transforms
from pyspacrt.tails.laws.heavy_tables import Table, clipped_transforms

_NO_SERIES = np.zeros(_cgf.ORDER + 1)
"""The cumulant series of a sum whose terms are all listed."""
_NO_TABLE_OF = np.empty(0, dtype=np.int32)
_NO_COPIES = np.empty(0)


class KernelTerms(NamedTuple):
    """A weighted sum as the kernels take it. Its CGF is that of `terms` plus sum_k series[k] t^k / k!."""

    terms: Terms
    series: np.ndarray
    limit: float
    """The largest |t a| at which the terms are accurate. It is infinite unless a long table has been shortened."""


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
            # Each value is the CGF of a sum of one term, with the weight 1.
            u = float(arguments[place])
            row = rows[place][None]
            terms, series, _ = self._terms(np.ones(1), row, abs(u))
            value = _cgf.cgf_value(terms, series, u)
            slope, curvature = _cgf.cgf_slopes(terms, series, u)
            derivatives = (value, slope, curvature)
            out[place] = derivatives[derivative] if np.isfinite(value) else np.inf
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
        """Draws of W, not centred, in an array of the shape `size` whose last axis runs over the observations."""
        raise NotImplementedError

    def _independent_terms(self, weights: np.ndarray) -> tuple["Law", np.ndarray]:
        """A law of independent terms, and their weights, with the same weighted sum."""
        return self, weights

    def _terms(self, a: np.ndarray, rows: np.ndarray | None, argument: float) -> KernelTerms:
        """The kernels' form of sum_i a[i] (W - EW) over the observations rows[i], or over all if `rows` is None.

        It is accurate for |t a| <= `argument` at least, also where t is complex.
        """
        raise NotImplementedError

    def _cumulants(self) -> np.ndarray:
        """Orders x observations: row k has the k-th cumulant, up to 8 at least. Rows 0 and 1 are unused."""
        raise NotImplementedError

    def _atoms(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """One observation's values and their probabilities. An unbounded law gives a table that is close to it."""
        raise NotImplementedError

    def _log_end_mass(self, upper: np.ndarray) -> np.ndarray:
        """For each observation, the log probability of its greatest value where `upper`, and of its least elsewhere."""
        raise NotImplementedError

    def _term_tails(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lower bounds on P(W - EW <= residual) and P(W - EW >= residual), for each observation."""
        return np.zeros(residual.size), np.zeros(residual.size)

    @cached_property
    def _table_cumulants(self) -> np.ndarray:
        """For each table of `_terms`, a row laid out as a series (see `kernels.tails.series`). Counts have no rows."""
        return np.empty((0, _cgf.ORDER + 1))

    @cached_property
    def _detailed_tables(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Where `_terms` shortens long tables: values and probabilities that keep their fine structure too.

        Both are tables x values. Fourier inversion needs them at high frequencies.
        """
        return None

    @property
    def _whole_tables(self) -> list[Table]:
        """The same tables in full, if many observations share each."""
        return []

    @cached_property
    def _clipped_transforms(self) -> Transforms | None:
        """The characteristic functions of those tables when clipped. None unless they are heavy-tailed."""
        return clipped_transforms(self._whole_tables) if self._whole_tables else None

    @cached_property
    def _third_moment(self) -> np.ndarray:
        """E |W - EW|^3 for each observation, or a close bound on it. It gives the Lyapunov ratio."""
        return self.variance * self.bernstein_scale

    @cached_property
    def _reach(self) -> float:
        """The cumulant series converges for |t| < pi / reach at least. For a bounded law it is the widest range."""
        least, greatest = self.support
        return float(np.max(greatest - least))


_FAR_TAIL = 1e-13
"""A table of counts ends where this much is left."""


class _CountLaw(Law):
    """Binomial, Poisson and negative binomial, as one family with Var = mean (1 - shape).

    The shape g is p for a binomial, 0 for a Poisson and -dispersion * mean for a negative binomial. As in
    `kernels.tails.cgf`, all three have

        log E exp(u W) = (mean / g) log(1 + g (e^u - 1)).

    Each argument has one entry for each observation, or one for all. Only a binomial has `trials`.
    """

    def __init__(self, mean: np.ndarray, shape: np.ndarray, trials: np.ndarray | None = None) -> None:
        self.mean = mean
        self._shape = shape
        self._trials = trials
        self.variance = mean * (1 - shape)
        # An observation without variance always equals its mean.
        is_random = self.variance > 0
        greatest = np.inf if trials is None else trials
        self.support = np.where(is_random, 0.0, mean), np.where(is_random, greatest, mean)
        if trials is None:
            self.bernstein_scale = 1 - shape + np.sqrt(self.variance) / 2
        else:
            self.bernstein_scale = trials

    def _terms(self, a: np.ndarray, rows: np.ndarray | None, argument: float) -> KernelTerms:
        variance = _broadcast(self.variance, a.size, rows)
        shape = _broadcast(self._shape, a.size, rows)
        terms = _without_tables(a, variance, shape)
        return KernelTerms(terms, _NO_SERIES, np.inf)

    def _cumulants(self) -> np.ndarray:
        variance = self.variance
        with np.errstate(over="ignore", invalid="ignore"):
            third_to_eighth = _cgf.count_cumulants.py_func(variance, self._shape)
        # The variance also fills the two unused rows.
        return np.array([variance, variance, variance, *third_to_eighth])

    def _atoms(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        from scipy import stats

        row %= self.mean.size
        mean, shape = self.mean[row], self._shape[row]
        if self._trials is not None:
            law = stats.binom(self._trials[row], shape)
        elif shape < -_FAR_TAIL:
            law = stats.nbinom(mean / -shape, 1 / (1 - shape))
        else:
            law = stats.poisson(mean)
        values = np.arange(law.ppf(_FAR_TAIL), max(law.isf(_FAR_TAIL), 1) + 1)
        return values, law.pmf(values)

    def _log_end_mass(self, upper: np.ndarray) -> np.ndarray:
        """log P(W = 0) = (mean / g) log(1 - g), or -mean for a Poisson; and log P(W = trials) = (mean / g) log g."""
        g = self._shape
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithm = np.where(upper, np.log(g), np.log1p(-g))
            per_unit_mean = np.where(g == 0, -1.0, logarithm / g)
            return self.mean * per_unit_mean

    def _term_tails(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At an end of the support the two tails are exact: that end's mass, and 1. Elsewhere both bounds are 0."""
        least, greatest = self.support
        count = np.rint(residual + self.mean)
        is_least = count == least
        is_greatest = count == greatest
        end_mass = np.exp(self._log_end_mass(is_greatest))
        below = np.where(is_least, end_mass, is_greatest)
        above = np.where(is_greatest, end_mass, is_least)
        return below, above

    @cached_property
    def _reach(self) -> float:
        """A binomial's CGF has no singularity within pi of 0. A negative binomial's has one at log(1 - 1 / g)."""
        least_shape = float(self._shape.min())
        if least_shape >= 0:
            return 1.0
        nearest_pole = np.log1p(-1 / least_shape)
        return max(1.0, np.pi / nearest_pole)


def _without_tables(a: np.ndarray, variance: np.ndarray, shape: np.ndarray) -> Terms:
    """Count terms, from their weights, variances and shapes. The kernels know them by their empty `table_of`."""
    return Terms(a, variance[None], shape[None], _NO_TABLE_OF, _NO_COPIES)


def _broadcast(values: np.ndarray, length: int, rows: np.ndarray | None = None) -> np.ndarray:
    """A parameter for each of `length` terms: its one value repeated, or its values at `rows` (None: all)."""
    if values.size == 1:
        return np.full(length, values[0])
    return values if rows is None else values[rows]
