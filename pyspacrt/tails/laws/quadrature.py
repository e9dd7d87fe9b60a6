"""A long table of values, replaced by a short one with the same generating function, by Gaussian quadrature.

An empirical distribution has a value for each observation, so its moment generating function, sum_j p_j exp(u x_j), is
slow to evaluate for every term of a sum. An n-point Gauss rule of that distribution is a table of n values that has the
same first 2 n - 1 moments (Golub and Welsch 1969). It matches exp(u x) while |u| times the range of x is small. For a
larger |u|, the range is cut into equal panels, and each gets its own rule.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

_NODES = 6
"""A panel has this many Gauss nodes. With |u| * half-width <= 1, e^(uv) is integrated to 4 / (2^12 12!) = 2e-12."""
_LEAST_SHORTENING = 4
"""A rule is built only if the table has over this many times the nodes that are needed."""
_CHECKED_ERROR = 1e-10
"""A rule whose generating function has this relative error at its limit is discarded for the full table."""
_LANCZOS_BREAKDOWN = 1e-9
"""A new Lanczos vector shorter than this adds no direction, so the rule has fewer nodes."""
_BINS = 4096
_LONGEST_UNBINNED = _BINS // 4
_BINNING_QUANTILES = (0.05, 0.5, 0.95)
"""The middle one is where the bins are narrowest. The distance between the others is the scale on which they widen."""
_TIE_TOLERANCE = 1e-9
"""A value counts in both tails of a point that it misses by this share of the half range."""


class Rule(NamedTuple):
    """A table that stands in for a longer one."""

    values: np.ndarray
    masses: np.ndarray
    limit: float
    """The largest |u| for which it holds. It is infinite for a table that was not worth shortening."""


class TabulatedLaw:
    """Gauss rules for one table, on 1, 2, 4, ... equal panels, each built and checked once."""

    def __init__(self, values: np.ndarray, probabilities: np.ndarray) -> None:
        order = np.argsort(values)
        self.full = values[order], probabilities[order]
        """The table itself, by rising value."""
        self._half_range = float(np.ptp(values)) / 2
        self._rules: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        """Nodes and masses, by the number of panels."""

    def rule(self, largest_argument: float) -> Rule:
        """A short table with the full one's E exp(u x), for every complex u with |u| <= largest_argument."""
        values, masses = self.full
        if not self._half_range:
            return Rule(values, masses, np.inf)
        # Each panel must have |u| * half-width <= 1.
        least_panels = max(largest_argument * self._half_range, 1.0)
        is_worth_shortening = _LEAST_SHORTENING * _NODES * least_panels < values.size
        if not is_worth_shortening:
            return Rule(values, masses, np.inf)
        panels = 1 << int(np.ceil(np.log2(least_panels)))
        if panels not in self._rules:
            self._rules[panels] = self._checked_rule(panels)
        nodes, node_masses = self._rules[panels]
        return Rule(nodes, node_masses, panels / self._half_range)

    @cached_property
    def binned(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the mass of each of 4,096 bins that is not empty: a short table that keeps the shape.

        The bins are equal in arcsinh((value - median) / scale). So they widen away from the middle, and an outlier does
        not make the others' coarse.
        """
        values, masses = self.full
        if values.size <= _LONGEST_UNBINNED:
            return values, masses
        places = np.searchsorted(np.cumsum(masses), _BINNING_QUANTILES)
        low, median, high = values[places]
        scale = (high - low) or self._half_range
        stretched = np.arcsinh((values - median) / scale)
        bins_per_unit = _BINS / np.ptp(stretched)
        bins = np.floor((stretched - stretched[0]) * bins_per_unit)

        # The values are sorted, so each bin is one run of them.
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        bin_masses = np.add.reduceat(masses, starts)
        bin_means = np.add.reduceat(values * masses, starts) / bin_masses
        return bin_means, bin_masses

    def tails(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mass at or below each point, and at or above it."""
        values, masses = self.full
        cumulative = np.append(0, np.cumsum(masses))
        rounding = _TIE_TOLERANCE * self._half_range
        count_at_or_below = np.searchsorted(values, points + rounding, "right")
        count_below = np.searchsorted(values, points - rounding)
        return cumulative[count_at_or_below], 1 - cumulative[count_below]

    def _checked_rule(self, panels: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and masses of all the panels' Gauss rules; or the full table, if they fail their check.

        The check compares E exp(u x) under both, at u = +-panels / half range, which is the rule's limit.
        """
        values, masses = self.full
        edges = np.linspace(values[0], values[-1], panels + 1)
        cuts = np.searchsorted(values, edges[1:-1])
        rules = []
        for panel_values, panel_masses in zip(np.split(values, cuts), np.split(masses, cuts), strict=True):
            rules.append(_gauss_rule(panel_values, panel_masses))
        nodes = np.concatenate([nodes for nodes, _ in rules])
        weights = np.concatenate([weights for _, weights in rules])

        # The error peaks at the ends of the range of u. Subtracting the extreme value keeps exp from overflowing.
        limit = panels / self._half_range
        for u, extreme in ((limit, values[-1]), (-limit, values[0])):
            by_rule = weights @ np.exp(u * (nodes - extreme))
            in_full = masses @ np.exp(u * (values - extreme))
            relative_error = abs(by_rule / in_full - 1)
            if not relative_error < _CHECKED_ERROR:
                return self.full
        return nodes, weights


def _gauss_rule(values: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the Gauss rule for one panel's rising values, by Golub and Welsch's method.

    The nodes are the eigenvalues of the Jacobi matrix of the distribution's orthogonal polynomials. The weights are the
    panel's mass times the squared first components of the eigenvectors.
    """
    if values.size <= _NODES or values[0] == values[-1]:
        return values, masses
    centre = (values[0] + values[-1]) / 2
    half_width = (values[-1] - values[0]) / 2
    scaled = (values - centre) / half_width
    basis = _lanczos_basis(scaled, masses)
    jacobi = (basis * scaled) @ basis.T
    nodes, vectors = np.linalg.eigh(jacobi)
    return centre + half_width * nodes, masses.sum() * vectors[0] ** 2


def _lanczos_basis(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Degrees x values: the distribution's first orthonormal polynomials, each times the roots of the probabilities."""
    basis = np.sqrt(masses / masses.sum())[None, :]
    while len(basis) < _NODES:
        following = values * basis[-1]
        # The second round of Gram-Schmidt removes what rounding left of the earlier vectors.
        for _ in range(2):
            following -= (basis @ following) @ basis
        norm = np.linalg.norm(following)
        if norm < _LANCZOS_BREAKDOWN:
            break
        basis = np.vstack([basis, following / norm])
    return basis


def padded(tables: Sequence[Sequence[Any]]) -> tuple[np.ndarray, np.ndarray]:
    """The tables' values and probabilities as two matrices, tables x values. Short ones end in zeros of no mass.

    Each table starts with its values and its probabilities, as a `Rule` does.
    """
    longest = max(table[0].size for table in tables)
    values = np.zeros((len(tables), longest))
    masses = np.zeros((len(tables), longest))
    for k, table in enumerate(tables):
        table_values, table_masses = table[:2]
        values[k, : table_values.size] = table_values
        masses[k, : table_values.size] = table_masses
    return values, masses
