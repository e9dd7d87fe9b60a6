"""The null distribution of a stratified bootstrap: each residual is resampled from those of its own stratum.

With K_h the centred CGF of stratum h's table, and h(i) the stratum of observation i, the weighted sum has

    K(t) = sum_i K_h(i)(t a_i).

So the kernels need only one table for each stratum. See docs/methods.md for the methods that use it.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyspacrt._types import Shape
from pyspacrt.kernels.tails.cgf import Terms
from pyspacrt.tails.laws.base import _NO_SERIES, KernelTerms, Law
from pyspacrt.tails.laws.heavy_tables import Table
from pyspacrt.tails.laws.quadrature import Rule, padded
from pyspacrt.tails.laws.standard import Categorical

_LEAST_ARGUMENT = 1e-300
"""Keeps the logarithm of an argument of 0 finite."""


class Stratified(Law):
    """Observation i is a draw from `laws[stratum[i]]`. Each of those laws has a single table.

    `Law`'s attributes have one value for each observation. They are built on first use.
    """

    def __init__(self, laws: Sequence[Categorical], stratum: np.ndarray) -> None:
        self._laws = laws
        self._stratum = stratum.astype(np.int32, copy=False)
        self._rules: dict[float, Rule] = {}
        """The results of `_rules_for` so far."""

    @cached_property
    def mean(self) -> np.ndarray:  # type: ignore[override]
        return self._by_row([law.mean for law in self._laws])

    @cached_property
    def variance(self) -> np.ndarray:  # type: ignore[override]
        return self._by_row([law.variance for law in self._laws])

    @cached_property
    def bernstein_scale(self) -> np.ndarray:  # type: ignore[override]
        return self._by_row([law.bernstein_scale for law in self._laws])

    @cached_property
    def support(self) -> tuple[np.ndarray, np.ndarray]:  # type: ignore[override]
        least = self._by_row([law.support[0] for law in self._laws])
        greatest = self._by_row([law.support[1] for law in self._laws])
        return least, greatest

    @cached_property
    def _members(self) -> list[np.ndarray]:
        """The observations of each stratum."""
        return [np.flatnonzero(self._stratum == k) for k in range(len(self._laws))]

    @cached_property
    def _reach(self) -> float:
        return max(law._reach for law in self._laws)

    @cached_property
    def _table_cumulants(self) -> np.ndarray:
        return np.concatenate([law._table_cumulants for law in self._laws])

    @cached_property
    def _detailed_tables(self) -> tuple[np.ndarray, np.ndarray]:
        return padded([law._tabulated.binned for law in self._laws])

    @property
    def _whole_tables(self) -> list[Table]:
        return [law._tabulated.full for law in self._laws]

    def _cumulants(self) -> np.ndarray:
        """Orders x observations. The two unused rows hold the other sums of `_table_cumulants`."""
        return self._table_cumulants.T[:, self._stratum]

    def _atoms(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        return self._laws[self._stratum[row]]._atoms(0)

    def _by_row(self, by_stratum: Sequence[np.ndarray]) -> np.ndarray:
        """One value for each observation, from an array of one value for each stratum."""
        return np.concatenate(by_stratum)[self._stratum]

    def _draw(self, size: Shape, rng: np.random.Generator) -> np.ndarray:
        """Each observation is drawn, with replacement, from its stratum's table."""
        out = np.empty(size)
        draws_shape = out.shape[:-1]
        for law, rows in zip(self._laws, self._members, strict=True):
            out[..., rows] = law._draw((*draws_shape, rows.size), rng)
        return out

    def _terms(self, a: np.ndarray, rows: np.ndarray | None, argument: float) -> KernelTerms:
        """Each term refers to its stratum's Gauss rule, so the tables are not copied for each observation."""
        rules = self._rules_for(argument)
        table_of = self._stratum if rows is None else self._stratum[rows]
        terms = Terms(a, rules.values, rules.masses, table_of, np.ones(a.size))
        return KernelTerms(terms, _NO_SERIES, rules.limit)

    def _rules_for(self, argument: float) -> Rule:
        """All the strata's Gauss rules that hold up to `argument`, as strata x nodes, with the least of their limits.

        The argument is rounded up to a power of two, so that few sets of rules are ever built.
        """
        exponent = np.ceil(np.log2(max(argument, _LEAST_ARGUMENT)))
        rounded = 2.0**exponent
        if rounded not in self._rules:
            rules = [law._tabulated.rule(rounded) for law in self._laws]
            values, masses = padded(rules)
            limit = min(rule.limit for rule in rules)
            self._rules[rounded] = Rule(values, masses, limit)
        return self._rules[rounded]

    def _log_end_mass(self, upper: np.ndarray) -> np.ndarray:
        """Each stratum's two end masses are found once, and then looked up for its observations."""
        by_stratum_least = [law._log_end_mass(np.array([False])) for law in self._laws]
        by_stratum_greatest = [law._log_end_mass(np.array([True])) for law in self._laws]
        at_least = self._by_row(by_stratum_least)
        at_greatest = self._by_row(by_stratum_greatest)
        return np.where(upper, at_greatest, at_least)

    def _term_tails(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below = np.empty(residual.size)
        above = np.empty(residual.size)
        for law, rows in zip(self._laws, self._members, strict=True):
            below[rows], above[rows] = law._term_tails(residual[rows])
        return below, above

    @cached_property
    def _third_moment(self) -> np.ndarray:
        return self._by_row([law._third_moment for law in self._laws])
