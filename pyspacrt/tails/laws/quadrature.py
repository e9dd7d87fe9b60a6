"""A long table of values, replaced by a short one with the same generating function."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

_NODES = 6
"""Gauss nodes a panel. With |u| * half-width <= 1, e^(uv) is integrated to 4 / (2^12 12!) = 2e-12."""
_CHECKED_ERROR = 1e-10
_BINS = 4096


class TabulatedLaw:
    """Gauss rules for one table, on 1, 2, 4, ... equal panels, each built and checked once."""

    def __init__(self, values: np.ndarray, probabilities: np.ndarray) -> None:
        order = np.argsort(values)
        self.full = values[order], probabilities[order]
        self._half_range = float(np.ptp(values)) / 2
        self._rules: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def rule(self, largest_argument: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Values and probabilities that hold for complex |u| <= largest_argument, and their own limit."""
        needed = max(largest_argument * self._half_range, 1.0) if self._half_range else np.inf
        if not 4 * _NODES * needed < self.full[0].size:
            return *self.full, np.inf
        panels = 1 << int(np.ceil(np.log2(needed)))
        if panels not in self._rules:
            self._rules[panels] = self._checked_rule(panels)
        return *self._rules[panels], panels / self._half_range

    @cached_property
    def binned(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the mass of each of 4,096 bins that is not empty: a short table that keeps the shape.

        The bins widen away from the middle, so that an outlier does not make the others' coarse.
        """
        values, masses = self.full
        if values.size <= _BINS / 4:
            return values, masses
        low, middle, high = values[np.searchsorted(np.cumsum(masses), [0.05, 0.5, 0.95])]
        stretched = np.arcsinh((values - middle) / (high - low or self._half_range))
        bins = np.floor((stretched - stretched[0]) * (_BINS / np.ptp(stretched)))
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        totals = np.add.reduceat(masses, starts)
        return np.add.reduceat(values * masses, starts) / totals, totals

    def tails(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mass at or below each point, and at or above it."""
        values, masses = self.full
        cumulative = np.append(0, np.cumsum(masses))
        rounding = 1e-9 * self._half_range
        below = cumulative[np.searchsorted(values, points + rounding, "right")]
        return below, 1 - cumulative[np.searchsorted(values, points - rounding)]

    def _checked_rule(self, panels: int) -> tuple[np.ndarray, np.ndarray]:
        values, masses = self.full
        edges = np.linspace(values[0], values[-1], panels + 1)
        cuts = np.searchsorted(values, edges[1:-1])
        rules = list(map(_gauss_rule, np.split(values, cuts), np.split(masses, cuts)))
        nodes = np.concatenate([nodes for nodes, _ in rules])
        weights = np.concatenate([weights for _, weights in rules])
        # The error peaks at the ends of the range.
        limit = panels / self._half_range
        for u, end in ((limit, values[-1]), (-limit, values[0])):
            by_rule = weights @ np.exp(u * (nodes - end))
            in_full = masses @ np.exp(u * (values - end))
            ratio = by_rule / in_full
            if not abs(ratio - 1) < _CHECKED_ERROR:
                return self.full
        return nodes, weights


def _gauss_rule(values: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Golub-Welsch, with the Jacobi matrix from a reorthogonalised Lanczos process."""
    if values.size <= _NODES or values[0] == values[-1]:
        return values, masses
    centre = (values[0] + values[-1]) / 2
    half_width = (values[-1] - values[0]) / 2
    scaled = (values - centre) / half_width
    basis = np.sqrt(masses / masses.sum())[None, :]
    while len(basis) < _NODES:
        following = scaled * basis[-1]
        for _ in range(2):
            following -= (basis @ following) @ basis
        norm = np.linalg.norm(following)
        if norm < 1e-9:
            break
        basis = np.vstack([basis, following / norm])
    nodes, vectors = np.linalg.eigh((basis * scaled) @ basis.T)
    return centre + half_width * nodes, masses.sum() * vectors[0] ** 2


def padded(tables: Sequence[Sequence[Any]]) -> tuple[np.ndarray, np.ndarray]:
    """Each table's values and probabilities as the rows of two matrices. Short ones end in values that never occur."""
    longest = max(table[0].size for table in tables)
    values, masses = np.zeros((2, len(tables), longest))
    for k, table in enumerate(tables):
        size = table[0].size
        values[k, :size] = table[0]
        masses[k, :size] = table[1]
    return values, masses
