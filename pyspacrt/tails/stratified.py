"""The residuals' own law, group by group."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyspacrt._types import Shape
from pyspacrt.kernels.cgf import Terms
from pyspacrt.kernels.series import stratified_series
from pyspacrt.tails.laws import _NO_SERIES, Categorical, Law


class Stratified(Law):
    """Observation i is a draw from `laws[stratum[i]]`."""

    def __init__(self, laws: Sequence[Categorical], stratum: np.ndarray) -> None:
        self._laws = laws
        self._stratum = stratum.astype(np.int32, copy=False)
        self._rules: dict[float, tuple[np.ndarray, np.ndarray, float]] = {}

    # A scan makes one such law for each common variant that it refines, and seldom needs these.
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
        low, high = zip(*(law.support for law in self._laws), strict=True)
        return self._by_row(low), self._by_row(high)

    @cached_property
    def _members(self) -> list[np.ndarray]:
        return [np.flatnonzero(self._stratum == k) for k in range(len(self._laws))]

    @cached_property
    def _reach(self) -> float:
        return max(law._reach for law in self._laws)

    @cached_property
    def _series_cumulants(self) -> np.ndarray:
        """Strata x a series' places."""
        return np.array([law._series_cumulants.ravel() for law in self._laws])

    def _by_row(self, by_stratum: Any) -> np.ndarray:
        return np.concatenate(by_stratum)[self._stratum]

    def _draw(self, size: Shape, rng: np.random.Generator) -> np.ndarray:
        out = np.empty(size)
        for law, rows in zip(self._laws, self._members, strict=True):
            out[..., rows] = law._draw((*out.shape[:-1], rows.size), rng)
        return out

    def _terms(self, a: np.ndarray, rows: np.ndarray | None, argument: float) -> tuple[Terms, np.ndarray, float]:
        size = 2.0 ** np.ceil(np.log2(max(argument, 1e-300)))
        if size not in self._rules:
            self._rules[size] = self._padded_rules(size)
        values, masses, limit = self._rules[size]
        return Terms(a, values, masses, self._stratum if rows is None else self._stratum[rows]), _NO_SERIES, limit

    def _padded_rules(self, argument: float) -> tuple[np.ndarray, np.ndarray, float]:
        rules = [law._tabulated.rule(argument) for law in self._laws]
        values, masses = np.zeros((2, len(rules), max(rule[0].size for rule in rules)))
        for k, (own_values, own_masses, _) in enumerate(rules):
            values[k, : own_values.size], masses[k, : own_masses.size] = own_values, own_masses
        return values, masses, min(rule[2] for rule in rules)

    def _small_series(self, a: np.ndarray, cutoff: float) -> np.ndarray:
        return stratified_series(a, self._stratum, self._series_cumulants, cutoff)

    def _log_end_mass(self, upper: np.ndarray) -> np.ndarray:
        low, high = (self._by_row([law._log_end_mass(np.array([end])) for law in self._laws]) for end in (False, True))
        return np.where(upper, high, low)

    def _own_tails(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below, above = np.empty((2, residual.size))
        for law, rows in zip(self._laws, self._members, strict=True):
            below[rows], above[rows] = law._own_tails(residual[rows])
        return below, above

    @cached_property
    def _third_moment(self) -> np.ndarray:
        return self._by_row([law._third_moment for law in self._laws])
