"""How far a label of the cells, such as their sample, tells which target they have."""

import numpy as np
from scipy import sparse

from pyspacrt.screen.noise.guide_units import one_hot

NESTED = 0.5
"""Past this share, most of what tells a target from its controls lies between the labels."""


def between_shares(codes: np.ndarray, targets: sparse.csc_array, controls: np.ndarray | None) -> np.ndarray:
    """For each target, the share of its indicator's variance that the labels explain, among its and the control cells.

    That is the adjusted R^2 of a one-way analysis of variance: 0 if the labels fall at random, and 1 if nested.
    """
    in_level = one_hot(codes, int(codes.max()) + 1)
    is_control = np.ones(codes.size) if controls is None else np.isin(np.arange(codes.size), controls) * 1.0
    treated = sparse.coo_array(targets.T @ in_level)
    control_sizes = is_control @ in_level
    own_controls = sparse.csr_array(targets.T @ (in_level * is_control[:, None]))
    others = control_sizes[treated.col] - np.asarray(own_controls[treated.row, treated.col]).ravel()

    def by_target(values: np.ndarray) -> np.ndarray:
        return np.bincount(treated.row, values, targets.shape[1])

    n_treated, n_others = by_target(treated.data), control_sizes.sum() - own_controls.sum(axis=1)
    cells = n_treated + n_others
    levels = np.count_nonzero(control_sizes) + by_target(control_sizes[treated.col] == 0)
    within = by_target(treated.data * others / (treated.data + others)) / np.maximum(cells - levels, 1)
    total = n_treated * n_others / np.maximum(cells, 1) / np.maximum(cells - 1, 1)
    return np.where(total > 0, 1 - within / np.maximum(total, 1e-300), 0)


def typical(values: np.ndarray, sizes: np.ndarray) -> float:
    """The value of the median treated cell's target."""
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(sizes[order]), sizes.sum() / 2)]) if sizes.any() else 0.0


def are_nested(codes: np.ndarray, targets: sparse.csc_array, controls: np.ndarray | None) -> bool:
    """Whether most treated cells' targets have whole levels to themselves."""
    return typical(between_shares(codes, targets, controls), np.diff(targets.indptr)) > NESTED
