"""The design matrix, in the form that makes fits fast and stable."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyspacrt import _checks
from pyspacrt.kernels.fits.glm_sweep import KernelDesign
from pyspacrt.kernels.fits.gram_schmidt import orthogonalise
from pyspacrt.kernels.tails.cgf import largest_magnitude
from pyspacrt.models.covariates import Covariates, Factor


@dataclass(frozen=True)
class Design:
    """An intercept for each level of the widest factor, and an orthogonal basis for the other covariates.

    The kernels see rows sorted by that factor; `order` lists the caller's rows in that sequence.
    """

    columns: np.ndarray
    bounds: np.ndarray
    order: np.ndarray | None
    dropped: tuple[str, ...]

    @property
    def n(self) -> int:
        return self.columns.shape[1]

    @property
    def rank(self) -> int:
        return self.bounds.size - 1 + len(self.columns)

    @cached_property
    def arrays(self) -> KernelDesign:
        return KernelDesign(self.columns, self.bounds, self.columns.astype(np.float32))

    @cached_property
    def least_squares(self) -> "Projection":
        """Traits that share a design share this too."""
        return Projection(self, np.ones(self.n))

    def sort(self, values: np.ndarray) -> np.ndarray:
        return values if self.order is None else values[self.order]

    def unsort(self, values: np.ndarray) -> np.ndarray:
        if self.order is None:
            return values
        out = np.empty_like(values)
        out[self.order] = values
        return out

    def presorted(self) -> "Design":
        """For a caller that has put its own rows in `order`."""
        return replace(self, order=None)

    def matrix(self) -> np.ndarray:
        """The full n x rank matrix, in the caller's row order."""
        indicators = np.repeat(np.eye(self.bounds.size - 1), np.diff(self.bounds), axis=0)
        return self.unsort(np.hstack([indicators, self.columns.T]))

    def warn_of_dropped(self) -> "Design":
        if self.dropped:
            names = _checks.some(self.dropped, 20)
            warnings.warn(f"Dropped covariates that are constant or collinear with others: {names}.", stacklevel=3)
        return self


def build_design(covariates: Covariates) -> Design:
    n = covariates.n
    numeric = covariates.numeric
    factors = covariates.factors
    dropped = [factor.name for factor in factors if len(factor.levels) < 2]
    if len(numeric) >= 4:
        numeric, factors = _recover_factor(numeric, factors, dropped)
    factors = sorted((f for f in factors if len(f.levels) > 1), key=lambda factor: -len(factor.levels))
    order = None
    bounds = np.array([0, n])
    if factors:
        order = np.argsort(factors[0].codes, kind="stable")
        bounds = np.concatenate([[0], np.cumsum(np.bincount(factors[0].codes))])
    named = numeric + [column for factor in factors[1:] for column in factor.indicators()]
    columns = np.empty((len(named), n))
    kept = np.zeros(len(named), dtype=bool)
    for row, (_, column) in zip(columns, named, strict=True):
        row[:] = column if order is None else column[order]
        if not 1e-100 < (largest := largest_magnitude(row)) < 1e100 and largest:
            row /= largest
    rank = orthogonalise(columns, bounds, kept)
    dropped += [name for (name, _), keep in zip(named, kept, strict=True) if not keep]
    return Design(columns[:rank], bounds, order, tuple(dropped))


def _recover_factor(
    numeric: list[tuple[str, np.ndarray]], factors: list[Factor], dropped: list[str]
) -> tuple[list[tuple[str, np.ndarray]], list[Factor]]:
    """Batches that arrive already expanded, as exclusive 0/1 columns, become a factor again."""
    binary = [j for j, (_, x) in enumerate(numeric) if x[0] in (0, 1) and ((x == 0) | (x == 1)).all() and x.any()]
    codes = np.zeros(numeric[0][1].size, dtype=np.int64)
    members: list[int] = []
    # Rare indicators first: a common one, such as sex, would overlap all the batches.
    for j in sorted(binary, key=lambda j: numeric[j][1].sum()):
        rows = np.flatnonzero(numeric[j][1])
        if not codes[rows].any():
            members.append(j)
            codes[rows] = len(members)
    if len(members) < max([3] + [len(factor.levels) for factor in factors]):
        return numeric, factors
    levels = ["", *(numeric[j][0] for j in members)]
    if codes.all():
        dropped.append(numeric[max(members)][0])
        codes = codes - 1
        levels = levels[1:]
    return [column for j, column in enumerate(numeric) if j not in members], [Factor("", codes, levels), *factors]


class Projection:
    """Weighted least squares on a design."""

    def __init__(self, design: Design, weights: np.ndarray) -> None:
        # A design keeps its own projection. A reference back to it would be a cycle, which outlives the design's use.
        self._design = replace(design, columns=design.columns[:0].copy())
        self._weights = design.sort(weights)
        self._sizes = np.diff(design.bounds)
        self._totals = np.maximum(np.add.reduceat(self._weights, design.bounds[:-1]), 1e-300)
        basis = np.empty_like(design.columns)
        for level, total in zip(map(slice, design.bounds[:-1], design.bounds[1:]), self._totals, strict=True):
            columns = design.columns[:, level]
            np.subtract(columns, (columns @ self._weights[level] / total)[:, None], out=basis[:, level])
        for _ in range(2):  # The second round repairs what uneven weights cost the first in accuracy.
            values, vectors = np.linalg.eigh((basis * self._weights) @ basis.T)
            usable = values > max(1e-13 * values.max(initial=0.0), 1e-24 * self._totals.sum())
            basis = (vectors[:, usable] / np.sqrt(values[usable])).T @ basis
            if not usable.any() or values[usable].min() > 1e-3 * values.max():
                break
        self._basis = basis

    def _centred(self, values: np.ndarray) -> np.ndarray:
        means = np.add.reduceat(values * self._weights, self._design.bounds[:-1]) / self._totals
        return values - np.repeat(means, self._sizes)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """x less its fit; exactly zero when the design explains x up to rounding."""
        x = self._design.sort(x)
        centred = self._centred(x)
        residual = centred - (self._basis @ (centred * self._weights)) @ self._basis
        scale = largest_magnitude(x) or 1.0
        left, spread, raw = (self._weights @ (v / scale) ** 2 for v in (residual, centred, x))
        return self._design.unsort(residual if left > 1e-18 * spread + 1e-28 * raw else np.zeros_like(x))

    def basis(self) -> np.ndarray:
        """Q, n x rank in the caller's row order, with Q' diag(weights) Q = I."""
        indicators = np.diag(np.where(self._totals > 1e-300, self._totals**-0.5, 0.0))
        return self._design.unsort(np.vstack([np.repeat(indicators, self._sizes, axis=1), self._basis]).T)
