"""Whether targets are nested in a label of the cells, such as their sample, by a one-way analysis of variance.

The response is a target's indicator, among its cells and the control cells. For N cells in L levels of the label,

    adjusted R^2 = 1 - (within-level sum of squares / (N - L)) / (total sum of squares / (N - 1))

That is about 0 if the labels fall at random, and 1 if no level has both treated and control cells.
"""

import numpy as np
from scipy import sparse

from pyspacrt.screen.noise.guide_units import one_hot

NESTED = 0.5
"""Past this share, most of what tells a target from its controls lies between the labels."""


def between_shares(codes: np.ndarray, targets: sparse.csc_array, controls: np.ndarray | None) -> np.ndarray:
    """For each target, the share of its indicator's variance that the labels explain: the adjusted R^2 above.

    `codes` has each cell's level, and `targets` is cells x targets. `controls` lists the control cells, or is None for
    all. An indicator with a ones and b zeros has the sum of squares a b / (a + b).
    """
    in_level = one_hot(codes, int(codes.max()) + 1)
    is_control = np.ones(codes.size)
    if controls is not None:
        is_control = np.isin(np.arange(codes.size), controls).astype(float)
    controls_by_level = is_control @ in_level

    # Both are targets x levels. A control cell that has the target counts as treated.
    treated = sparse.coo_array(targets.T @ in_level)
    treated_controls = sparse.csr_array(targets.T @ (in_level * is_control[:, None]))

    # Only a level that has treated cells adds to the sum of squares within levels. These have an entry for each.
    target = treated.row
    level = treated.col
    ones = treated.data
    zeros = controls_by_level[level] - np.asarray(treated_controls[target, level]).ravel()

    def sum_by_target(values: np.ndarray) -> np.ndarray:
        return np.bincount(target, values, targets.shape[1])

    n_treated = sum_by_target(ones)
    n_untreated = controls_by_level.sum() - treated_controls.sum(axis=1)
    n_cells = n_treated + n_untreated
    n_levels = np.count_nonzero(controls_by_level) + sum_by_target(controls_by_level[level] == 0)

    within_squares = sum_by_target(ones * zeros / (ones + zeros))
    total_squares = n_treated * n_untreated / np.maximum(n_cells, 1)
    within = within_squares / np.maximum(n_cells - n_levels, 1)
    total = total_squares / np.maximum(n_cells - 1, 1)
    return np.where(total > 0, 1 - within / np.maximum(total, 1e-300), 0)


def typical(values: np.ndarray, sizes: np.ndarray) -> float:
    """The median of the targets' `values`, weighted by their numbers of cells. It is 0 if they have none."""
    if not sizes.any():
        return 0.0
    order = np.argsort(values)
    middle = np.searchsorted(np.cumsum(sizes[order]), sizes.sum() / 2)
    return float(values[order[middle]])


def are_nested(codes: np.ndarray, targets: sparse.csc_array, controls: np.ndarray | None) -> bool:
    """Whether most treated cells' targets have whole levels to themselves. The arguments are `between_shares`'s."""
    shares = between_shares(codes, targets, controls)
    cells_per_target = np.diff(targets.indptr)
    return typical(shares, cells_per_target) > NESTED
