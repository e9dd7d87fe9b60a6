"""The design matrix, in the form that makes fits fast and stable, and weighted least squares on it.

Fitted values depend only on the space that the design spans. So the factor with the most levels becomes an intercept
for each *group* of rows, and its indicators are never built. The other covariates are centred within those groups and
made orthogonal, which also finds the collinear ones.

By the Frisch-Waugh-Lovell theorem, a least-squares residual is then the response less its group's mean, less its
projection on the centred columns.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pyspacrt import _checks
from pyspacrt.kernels.fits.glm_sweep import KernelDesign
from pyspacrt.kernels.fits.gram_schmidt import orthogonalise
from pyspacrt.kernels.tails.cgf import largest_magnitude
from pyspacrt.models.covariates import Covariates, Factor, NamedColumn

NO_WEIGHT = 1e-300
"""A group whose weights total no more than this has no part in a weighted fit."""
RANK_TOLERANCE = 1e-13
"""An eigenvalue of a weighted Gram matrix counts only if it is over this share of the largest."""
LEAST_MEAN_SQUARE = 1e-24
"""It must also be over this share of the total weight, since the largest may itself be rounding error."""
ONE_ROUND_ABOVE = 1e-3
"""If the least eigenvalue is over this share of the largest, one round of whitening is accurate enough. Otherwise a
second repairs what uneven weights cost the first."""

_EXPLAINED = 1e-18
"""A residual with no more than this share of the centred sum of squares is the rounding error of the fit."""
_ROUNDING = 1e-28
"""One with no more than this share of the raw sum of squares is that of the values themselves."""
_LEAST_SCALE, _LARGEST_SCALE = 1e-100, 1e100
"""A column whose largest value is outside these is rescaled, so that its squares neither underflow nor overflow."""
_LEAST_COLUMNS_TO_SEARCH = 4
"""Fewer numeric columns are not searched for the indicators of a factor."""
_LEAST_INDICATORS = 3
"""Fewer exclusive indicators stay numeric columns."""
_MOST_NAMES_SHOWN = 20


@dataclass(frozen=True)
class Design:
    """An intercept for each level of the widest factor, and an orthogonal basis for the other covariates.

    The kernels see the rows sorted by that factor, so that each level's rows are one contiguous group.
    """

    columns: np.ndarray
    """The basis, as covariates x sorted rows: centred within groups, and orthogonal with mean square 1."""
    bounds: np.ndarray
    """Group g has the sorted rows from `bounds[g]` to `bounds[g + 1]`."""
    order: np.ndarray | None
    """The caller's rows in sorted order, or None if they need no sorting."""
    dropped: tuple[str, ...]
    """The names of the covariates that were constant, or collinear with others."""

    @property
    def n(self) -> int:
        return self.columns.shape[1]

    @property
    def groups(self) -> int:
        return self.bounds.size - 1

    @property
    def rank(self) -> int:
        return self.groups + len(self.columns)

    @cached_property
    def arrays(self) -> KernelDesign:
        """The design as the kernels take it."""
        return KernelDesign(self.columns, self.bounds, self.columns.astype(np.float32))

    @cached_property
    def least_squares(self) -> "Projection":
        """The unweighted projection. Traits that share a design share this too."""
        return Projection(self, np.ones(self.n))

    def sort(self, values: np.ndarray) -> np.ndarray:
        """From the caller's order of rows to the design's."""
        return values if self.order is None else values[self.order]

    def unsort(self, values: np.ndarray) -> np.ndarray:
        """From the design's order of rows to the caller's."""
        if self.order is None:
            return values
        out = np.empty_like(values)
        out[self.order] = values
        return out

    def presorted(self) -> "Design":
        """The same design, for a caller that has already put its rows in `order`."""
        return replace(self, order=None)

    def matrix(self) -> np.ndarray:
        """The full n x rank matrix, in the caller's row order. The groups' indicators come first."""
        sizes = np.diff(self.bounds)
        indicators = np.repeat(np.eye(self.groups), sizes, axis=0)
        return self.unsort(np.hstack([indicators, self.columns.T]))

    def warn_of_dropped(self) -> "Design":
        if self.dropped:
            names = _checks.some(self.dropped, _MOST_NAMES_SHOWN)
            warnings.warn(f"Dropped covariates that are constant or collinear with others: {names}.", stacklevel=3)
        return self


def group_slices(bounds: np.ndarray) -> list[slice]:
    """Each group's sorted rows."""
    return [slice(start, stop) for start, stop in pairwise(bounds)]


def build_design(covariates: Covariates) -> Design:
    """A design of full rank that spans the intercept and the covariates. Of collinear columns, the first stay."""
    numeric = covariates.numeric
    factors = covariates.factors
    dropped = [factor.name for factor in factors if len(factor.levels) < 2]
    if len(numeric) >= _LEAST_COLUMNS_TO_SEARCH:
        numeric, factors = _recover_factor(numeric, factors, dropped)

    # The widest factor gives the groups. The others become indicators.
    factors = [factor for factor in factors if len(factor.levels) > 1]
    factors.sort(key=lambda factor: -len(factor.levels))
    order = None
    bounds = np.array([0, covariates.n])
    if factors:
        group = factors[0].codes
        order = np.argsort(group, kind="stable")
        bounds = np.concatenate([[0], np.cumsum(np.bincount(group))])
    named = list(numeric)
    for factor in factors[1:]:
        named += factor.indicators()

    columns = _sorted_columns(named, order, covariates.n)
    kept = np.zeros(len(named), dtype=bool)
    rank = orthogonalise(columns, bounds, kept)
    for (name, _), is_kept in zip(named, kept, strict=True):
        if not is_kept:
            dropped.append(name)
    return Design(columns[:rank], bounds, order, tuple(dropped))


def _sorted_columns(named: list[NamedColumn], order: np.ndarray | None, n: int) -> np.ndarray:
    """A new array of covariates x sorted rows, each covariate on a scale whose squares are safe."""
    columns = np.empty((len(named), n))
    for column, (_, values) in zip(columns, named, strict=True):
        column[:] = values if order is None else values[order]
        largest = largest_magnitude(column)
        if largest != 0 and not _LEAST_SCALE < largest < _LARGEST_SCALE:
            column /= largest
    return columns


def _recover_factor(
    numeric: list[NamedColumn], factors: list[Factor], dropped: list[str]
) -> tuple[list[NamedColumn], list[Factor]]:
    """Batches that arrive already expanded, as exclusive 0/1 columns, become a factor again.

    That spans the same space, and is faster if it is the widest factor. Returns the numeric columns that are left, and
    the factors. The name of a redundant indicator is added to `dropped`.
    """
    members, codes = _exclusive_indicators([values for _, values in numeric])
    most_levels = max((len(factor.levels) for factor in factors), default=0)
    if len(members) < max(_LEAST_INDICATORS, most_levels):
        return numeric, factors

    names = [name for name, _ in numeric]
    levels = [names[j] for j in members]
    if codes.all():
        # The indicators add up to the intercept, so the last of them is collinear with the others.
        dropped.append(names[max(members)])
        codes = codes - 1
    else:
        levels.insert(0, "")  # The reference level, of the rows that no indicator marks.
    others = [column for j, column in enumerate(numeric) if j not in members]
    return others, [Factor("", codes, levels), *factors]


def _exclusive_indicators(columns: list[np.ndarray]) -> tuple[list[int], np.ndarray]:
    """Greedily pick 0/1 columns of which no two mark the same row.

    Returns their indices, and each row's code: k if the k-th of them (from 1) marks it, and otherwise 0.
    """
    indicators = [j for j, column in enumerate(columns) if _is_indicator(column)]
    # Rare indicators first: a common one, such as sex, would overlap all the batches.
    indicators.sort(key=lambda j: columns[j].sum())
    codes = np.zeros(columns[0].size, dtype=np.int64)
    members: list[int] = []
    for j in indicators:
        rows = np.flatnonzero(columns[j])
        if not codes[rows].any():
            members.append(j)
            codes[rows] = len(members)
    return members, codes


def _is_indicator(column: np.ndarray) -> bool:
    """Whether it has only 0s and 1s, and some 1. The first value rules most columns out without a pass."""
    if column[0] not in (0, 1):
        return False
    is_binary = (column == 0) | (column == 1)
    return bool(is_binary.all() and column.any())


class Projection:
    """Weighted least squares on a design. `weights` has an entry for each row, in the caller's order.

    The columns are centred at their groups' weighted means, and then *whitened*: if their weighted Gram matrix is
    V diag(lambda) V', they are multiplied by V diag(lambda)^-1/2, which makes them orthonormal under the weights.
    """

    def __init__(self, design: Design, weights: np.ndarray) -> None:
        # A design keeps its own projection. A reference back to it would be a cycle, which outlives the design's use.
        self._design = replace(design, columns=design.columns[:0].copy())
        """The groups and the order of the rows, without the columns."""
        self._weights = design.sort(weights)
        self._sizes = np.diff(design.bounds)
        self._totals = np.maximum(np.add.reduceat(self._weights, design.bounds[:-1]), NO_WEIGHT)
        """Each group's total weight."""
        self._basis = self._whitened_columns(design)
        """Directions x sorted rows. Those in which the weights leave no variance are dropped."""

    def _whitened_columns(self, design: Design) -> np.ndarray:
        """An orthonormal basis, under the weights, of the design's columns less their groups' means."""
        basis = np.empty_like(design.columns)
        for rows, total in zip(group_slices(design.bounds), self._totals, strict=True):
            columns = design.columns[:, rows]
            means = columns @ self._weights[rows] / total
            np.subtract(columns, means[:, None], out=basis[:, rows])

        # Whitening. The Gram matrix squares the columns' condition number, so a poor one calls for a second round.
        for _ in range(2):
            gram = (basis * self._weights) @ basis.T
            eigenvalues, vectors = np.linalg.eigh(gram)
            largest = eigenvalues.max(initial=0.0)
            usable = eigenvalues > max(RANK_TOLERANCE * largest, LEAST_MEAN_SQUARE * self._totals.sum())
            whitening = vectors[:, usable] / np.sqrt(eigenvalues[usable])
            basis = whitening.T @ basis
            if not usable.any() or eigenvalues[usable].min() > ONE_ROUND_ABOVE * largest:
                break
        return basis

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """Sorted values, less their groups' weighted means."""
        group_starts = self._design.bounds[:-1]
        means = np.add.reduceat(values * self._weights, group_starts) / self._totals
        return values - np.repeat(means, self._sizes)

    def _sum_of_squares(self, values: np.ndarray, unit: float) -> float:
        """Weighted, and in a unit that keeps the squares from overflow and underflow."""
        return self._weights @ (values / unit) ** 2

    def residual(self, x: np.ndarray) -> np.ndarray:
        """x less its fit, x - X (X'WX)^-1 X'W x. It is exactly zero when the design explains x up to rounding."""
        x = self._design.sort(x)
        centred = self._centred(x)
        slopes = self._basis @ (centred * self._weights)
        residual = centred - slopes @ self._basis

        # What is no larger than rounding error must not be tested as if it were data.
        unit = largest_magnitude(x) or 1.0
        fit_error = _EXPLAINED * self._sum_of_squares(centred, unit)
        input_error = _ROUNDING * self._sum_of_squares(x, unit)
        if not self._sum_of_squares(residual, unit) > fit_error + input_error:
            residual = np.zeros_like(x)
        return self._design.unsort(residual)

    def basis(self) -> np.ndarray:
        """Q, n x rank in the caller's row order, with Q' diag(weights) Q = I. A group without weight has 0s."""
        scales = np.where(self._totals > NO_WEIGHT, self._totals**-0.5, 0.0)
        indicators = np.diag(scales)
        by_column = np.vstack([np.repeat(indicators, self._sizes, axis=1), self._basis])
        return self._design.unsort(by_column.T)
