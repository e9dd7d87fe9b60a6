"""The order of the cells, and their covariates, when each gene is fitted once for all targets.

The *shared* cells are those on which the genes are fitted, and which are in every target's test.

- Against all other cells, every cell is shared.
- Against non-targeting cells only those are, and a target's cells are *added* to them for its tests.
- Where a test adjusts for the load of the other targets' guides, a treated cell has other covariates than it has as a
  shared cell. It is then added with those, and *replaces* its shared self in that target's tests.

A cell so has three numbers: its number in the screen, its *place* in the design of all cells, which is sorted by batch,
and its *row* here. Rows number the shared cells first, in their design's order, and then the added ones.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.models.design import Design

_LEAST_VARIANCE = 1e-10
"""A direction of the covariates with less variance among the shared cells is taken as constant there."""
_LARGEST_DEPARTURE = 1e-3
"""A cell that lies further out along such a direction differs from every shared cell. The columns have the scale 1."""


class RowLayout(NamedTuple):
    """The rows of a run with shared fits."""

    design: Design
    """Of the shared cells."""
    cells: np.ndarray
    """For each row, its number in the screen."""
    row_of_cell: np.ndarray
    """The inverse of `cells`. It is 0 for a cell that is neither shared nor added."""
    batches: np.ndarray
    """For each row, its batch in `design`, or 0 if that lacks it."""
    is_comparable: np.ndarray
    """For each row, whether its batch has any shared cell."""
    columns: np.ndarray
    """Covariates x rows, in the basis of `design`."""
    is_unsupported: np.ndarray
    """For each row, whether a covariate that is constant among the shared cells has another value in it."""


def lay_out_rows(design: Design, targets: sparse.csc_array, controls: np.ndarray | None) -> RowLayout:
    """Number the shared and the added cells, and build the design of the shared ones.

    `design` is that of all cells, and `targets` is cells x targets. The `controls` are shared, or all cells if it is
    None. A cell that is not shared and has no target gets no row.
    """
    place_of_cell = np.arange(design.n) if design.order is None else np.argsort(design.order)
    shared = np.arange(design.n) if controls is None else controls
    shared = shared[np.argsort(place_of_cell[shared])]
    # Added cells follow target by target, so that a target's lie together.
    is_added = ~np.isin(targets.indices, shared)
    added = _first_seen(targets.indices[is_added], design.n)
    cells = np.append(shared, added)
    row_of_cell = np.zeros(design.n, np.int32)
    row_of_cell[cells] = np.arange(cells.size)

    # The batches that have shared cells are numbered anew.
    places = place_of_cell[cells]
    n_batches = design.bounds.size - 1
    batch_of_place = np.repeat(np.arange(n_batches), np.diff(design.bounds))
    screen_batches = batch_of_place[places]
    shared_batches, batch_sizes = np.unique(screen_batches[: shared.size], return_counts=True)
    is_comparable = np.isin(screen_batches, shared_batches)
    batches = np.searchsorted(shared_batches, screen_batches).astype(np.int32)
    batches[~is_comparable] = 0

    if controls is None:
        shared_design = design.presorted()
        columns = design.columns
        is_unsupported = np.zeros(cells.size, bool)
    else:
        bounds = np.append(0, np.cumsum(batch_sizes))
        columns, is_unsupported = _whitened_on_shared(design.columns[:, places], batches, is_comparable, bounds)
        shared_columns = np.ascontiguousarray(columns[:, : shared.size])
        shared_design = Design(shared_columns, bounds, None, ())
    return RowLayout(shared_design, cells, row_of_cell, batches, is_comparable, columns, is_unsupported)


def _first_seen(cells: np.ndarray, n: int) -> np.ndarray:
    """The distinct `cells`, which are numbers under n, in the order in which they first occur."""
    never = cells.size
    first_position = np.full(n, never)
    # The last assignment to an index wins, so they are made from the end.
    positions = np.arange(cells.size)
    first_position[cells[::-1]] = positions[::-1]
    return cells[np.sort(first_position[first_position < never])]


def _whitened_on_shared(
    columns: np.ndarray, batches: np.ndarray, is_comparable: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Change the `columns` (covariates x rows) to the basis that a `Design` of the shared cells needs.

    Among the shared cells, whose batches have these `bounds`, the new columns are centred within batches and have the
    identity as their covariance. Directions in which those cells do not vary are dropped. Rows that are not comparable
    get zeros.

    Returns the new columns, and whether each row departs from the shared cells in a dropped direction.
    """
    n_shared = bounds[-1]
    batch_means = np.add.reduceat(columns[:, :n_shared], bounds[:-1], axis=1) / np.diff(bounds)
    centred = (columns - batch_means[:, batches]) * is_comparable

    among_shared = centred[:, :n_shared]
    covariance = among_shared @ among_shared.T / n_shared
    variances, axes = np.linalg.eigh(covariance)
    varies = variances > _LEAST_VARIANCE

    along_constant_axes = axes[:, ~varies].T @ centred
    is_unsupported = (np.abs(along_constant_axes) > _LARGEST_DEPARTURE).any(axis=0)
    whitening = axes[:, varies] / np.sqrt(variances[varies])
    return whitening.T @ centred, is_unsupported
