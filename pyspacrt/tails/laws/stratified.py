"""The residuals' own law, group by group."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyspacrt._types import Shape
from pyspacrt.kernels.tails.cgf import Terms
from pyspacrt.tails.laws.heavy_tables import Table
from pyspacrt.tails.laws.quadrature import padded
from pyspacrt.tails.laws.standard import _NO_SERIES, Categorical, Law


class Stratified(Law):
    """Observation i is a draw from `laws[stratum[i]]`."""

    def __init__(self, laws: Sequence[Categorical], stratum: np.ndarray) -> None:
        self._laws = laws
        self._stratum = stratum.astype(np.int32, copy=False)
        self._rules: dict[float, tuple[np.ndarray, np.ndarray, float]] = {}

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
    def _table_cumulants(self) -> np.ndarray:
        return np.concatenate([law._table_cumulants for law in self._laws])

    @cached_property
    def _detailed_tables(self) -> tuple[np.ndarray, np.ndarray]:
        return padded([law._tabulated.binned for law in self._laws])

    @property
    def _whole_tables(self) -> list[Table]:
        return [law._tabulated.full for law in self._laws]

    def _cumulants(self) -> np.ndarray:
        return self._table_cumulants.T[:, self._stratum]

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
            rules = [law._tabulated.rule(size) for law in self._laws]
            self._rules[size] = *padded(rules), min(rule[2] for rule in rules)
        values, masses, limit = self._rules[size]
        table_of = self._stratum if rows is None else self._stratum[rows]
        return Terms(a, values, masses, table_of, np.ones(a.size)), _NO_SERIES, limit

    def _log_end_mass(self, upper: np.ndarray) -> np.ndarray:
        low, high = (self._by_row([law._log_end_mass(np.array([end])) for law in self._laws]) for end in (False, True))
        return np.where(upper, high, low)

    def _term_tails(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below, above = np.empty((2, residual.size))
        for law, rows in zip(self._laws, self._members, strict=True):
            below[rows], above[rows] = law._term_tails(residual[rows])
        return below, above

    @cached_property
    def _third_moment(self) -> np.ndarray:
        return self._by_row([law._third_moment for law in self._laws])
