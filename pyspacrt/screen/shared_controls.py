"""The design of the control cells, and each target's model on those cells and its own."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.kernels.glm import fitted_means
from pyspacrt.kernels.once import predict, with_rows
from pyspacrt.models.design import Design
from pyspacrt.models.glm import NO_OFFSET, fit_coefficients
from pyspacrt.scan.execute import run_blocks, with_progress
from pyspacrt.scan.job import Resources

_TARGETS_AT_ONCE = 64
_LARGEST_SHARE = 0.3
"""Where a target's cells have a higher mean probability, the control cells are too few or too unlike them for a
gene's fit on those alone."""


class Entries(NamedTuple):
    """Each target's cells, one after the other. Target k has the entries `ends[k]` to `ends[k + 1]`."""

    ends: np.ndarray
    cells: np.ndarray
    groups: np.ndarray
    """In the controls' design; -1 where a batch has no control cell."""
    columns: np.ndarray
    is_control: np.ndarray

    def of(self, target: int) -> slice:
        return slice(self.ends[target], self.ends[target + 1])


class SharedControls:
    """`design` is that of all cells. A target that `needs_pair_fits` cannot use a gene's fit on the controls."""

    def __init__(self, design: Design, targets: sparse.csc_array, controls: np.ndarray) -> None:
        n = design.n
        place = np.arange(n) if design.order is None else np.argsort(design.order)
        group_of = np.repeat(np.arange(design.bounds.size - 1), np.diff(design.bounds))[place]
        self.cells = controls[np.argsort(place[controls])]
        """The control cells, in the order of `self.design`."""
        present, sizes = np.unique(group_of[self.cells], return_counts=True)
        group_of = np.where(np.isin(group_of, present), np.searchsorted(present, group_of), -1).astype(np.int32)
        bounds = np.append(0, np.cumsum(sizes))
        columns, is_foreign = _on_controls(design.columns[:, place], group_of, self.cells, bounds)
        self.design = Design(np.ascontiguousarray(columns[:, self.cells]), bounds, None, ())
        self._position = np.full(n, -1)
        self._position[self.cells] = np.arange(self.cells.size)
        cells = targets.indices
        own = np.ascontiguousarray(columns[:, cells])
        self.entries = Entries(targets.indptr.astype(np.int64), cells, group_of[cells], own, self._position[cells] >= 0)
        self.needs_pair_fits = targets.T @ (is_foreign * 1.0) > 0
        self.coefficients = np.zeros((targets.shape[1], self.design.rank + 1))
        self.chances = np.ones(cells.size)
        """Each entry's probability of having its target. In a batch without controls that is 1, so it adds nothing."""

    def fit_targets(self, used: np.ndarray, resources: Resources) -> None:
        groups = list(enumerate(np.array_split(used, -(-used.size // _TARGETS_AT_ONCE))))
        finished = run_blocks(SharedControls._fit_some, self, groups, resources.threads)
        for _ in with_progress(finished, len(groups), "Fitting targets", resources.progress):
            pass

    def _fit_some(self, targets: np.ndarray) -> None:
        for target in targets[~self.needs_pair_fits[targets]].tolist():
            self.needs_pair_fits[target] = not self._fit(target)

    def _fit(self, target: int) -> bool:
        """Whether the fit can be used."""
        entries = self.entries
        shared = self.design
        span = self.entries.of(target)
        rows = span.start + np.flatnonzero(entries.groups[span] >= 0)
        added = rows[~entries.is_control[rows]]
        added = added[np.argsort(entries.groups[added], kind="stable")]
        places = shared.bounds[entries.groups[added] + 1]
        groups = shared.bounds.size - 1
        bounds = shared.bounds + np.append(0, np.cumsum(np.bincount(entries.groups[added], minlength=groups)))
        x = np.zeros(shared.n)
        x[self._position[entries.cells[rows[entries.is_control[rows]]]]] = 1
        columns = with_rows(shared.columns, places, np.ascontiguousarray(entries.columns[:, added]))
        x = with_rows(x[None], places, np.ones((1, added.size)))
        (beta,), (failed,) = fit_coefficients(Design(columns, bounds, None, ()), x, True)
        odds = np.empty(rows.size)
        predict(entries.groups[rows], np.ascontiguousarray(entries.columns[:, rows]), beta, odds)
        self.coefficients[target], self.chances[rows] = beta, odds / (1 + odds)
        return rows.size > 0 and not failed and not beta[-1] and self.chances[rows].mean() <= _LARGEST_SHARE

    def probabilities(self, targets: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Targets x control cells, in the first rows of `out`."""
        fitted_means(self.design.arrays, True, NO_OFFSET, self.coefficients[targets], out[: targets.size])
        return out[: targets.size]


def _on_controls(
    columns: np.ndarray, group_of: np.ndarray, controls: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns, centred and orthogonal among the controls; and the cells that vary as no control does."""
    means = (
        np.add.reduceat(columns[:, controls], bounds[:-1], axis=1) / np.diff(bounds)
        if len(columns)
        else np.empty((0, bounds.size))
    )
    centred = (columns - means[:, group_of]) * (group_of >= 0)
    values, vectors = np.linalg.eigh(centred[:, controls] @ centred[:, controls].T / controls.size)
    varies = values > 1e-10
    is_foreign = (np.abs(vectors[:, ~varies].T @ centred) > 1e-3).any(axis=0)
    return (vectors[:, varies] / np.sqrt(values[varies])).T @ centred, is_foreign
