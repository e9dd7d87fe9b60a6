"""How much of each random effect of guides is left in a contrast of cells.

A unit is the n_u cells that have one guide, in one sample. A contrast sum_u c_u (unit u's mean) has the variance

    sigma^2 sum_u c_u^2 / n_u                     from its cells
    + tau_guide^2 sum_g (sum_{u in g} c_u)^2      from off-target effects, which are the same in every sample
    + tau_unit^2 sum_u c_u^2                      from a fixed number of founding clones
    + tau_clone^2 sum_u c_u^2 (n_u - 1) / n_u^2   from clones of a fixed size

These four sums are its *loadings*.
"""

import numpy as np
from scipy import sparse

from pyspacrt.screen.inputs.library import indicator

CELL, GUIDE, UNIT, CLONE = range(4)
"""The columns of loadings."""


def one_hot(codes: np.ndarray, count: int) -> sparse.csr_array:
    """Rows x `count`, with a 1 at each row's code."""
    return sparse.csr_array(indicator(np.arange(codes.size), codes, (codes.size, count)), dtype=float)


def row_shares(matrix: sparse.sparray) -> sparse.csr_array:
    """Each row over its sum."""
    return sparse.csr_array(sparse.diags_array(1 / np.maximum(matrix.sum(axis=1), 1e-300)) @ matrix)


class GuideUnits:
    """`assigned` is cells x guides, and `samples` has each cell's code.

    If the guides `are_matched`, each is compared with control cells of its own samples.
    """

    def __init__(self, assigned: sparse.csc_array, samples: np.ndarray, are_matched: bool) -> None:
        self._assigned, self._samples = assigned, samples
        self.are_matched = are_matched
        self._in_sample = one_hot(samples, int(samples.max()) + 1)
        counted = sparse.csr_array(assigned.T @ self._in_sample).sorted_indices().tocoo()
        self.guide, self.sample, self.sizes = counted.row, counted.col, counted.data
        """For each unit."""
        self.of_guide = one_hot(self.guide, assigned.shape[1])
        self.stratum_of_cell = samples * are_matched
        """Cells are compared within strata."""
        self._in_stratum = one_hot(self.sample * are_matched, int(self.stratum_of_cell.max()) + 1)

    def cells(self, units: np.ndarray) -> sparse.csc_array:
        """Cells x these units."""
        cells = sparse.csc_array(self._assigned[:, self.guide[units]], dtype=float)
        cells.data *= self._samples[cells.indices] == np.repeat(self.sample[units], np.diff(cells.indptr))
        cells.eliminate_zeros()
        return cells

    def sizes_among(self, rows: np.ndarray) -> np.ndarray:
        """Each unit's cells among these."""
        counted = sparse.csr_array(self._assigned[rows].T @ self._in_sample[rows])
        return np.asarray(counted[self.guide, self.sample]).ravel()

    def target_loadings(self, members: sparse.csc_array, controls: np.ndarray | None) -> np.ndarray:
        """Targets x 4, for its cells against the control cells that lack it. `members` is guides x targets."""
        sizes = sparse.csr_array(members.T @ self.of_guide.T * self.sizes)
        weights = row_shares(sizes)
        reference = self.sizes if controls is None else self.sizes_among(controls)
        # A target that is part of the reference is compared with the rest of it.
        inside = (sizes > 0) @ self._by_stratum(reference).T
        own_share = np.asarray((weights @ self._in_stratum * inside).sum(axis=1))
        # Guides that come together in one cell act as one.
        cells = np.diff((self._assigned @ members).tocsc().indptr)
        guides_a_cell = sizes.sum(axis=1) / np.maximum(cells, 1)
        return self.loadings(weights, reference) * (guides_a_cell / np.maximum(1 - own_share, 1e-3) ** 2)[:, None]

    def effective_guides(self, members: sparse.csc_array) -> np.ndarray:
        """For each target, the number of equal guides whose mean has the kurtosis of its own guides' mean."""
        sizes = self.sizes @ self.of_guide
        return np.maximum((sizes**2 @ members) ** 2 / np.maximum(sizes**4 @ members, 1), 1)

    def loadings(self, weights: sparse.csr_array, reference: np.ndarray) -> np.ndarray:
        """Contrasts x 4, for contrasts x units, once those are centred on a reference with these sizes of units."""
        matched = weights @ self._in_stratum
        means = self._by_stratum(reference)
        effects = {
            CELL: sparse.diags_array(self.sizes**-0.5),
            GUIDE: self.of_guide,
            UNIT: sparse.eye_array(self.sizes.size),
            CLONE: sparse.diags_array(np.sqrt(self.sizes - 1) / self.sizes),
        }
        found = np.empty((weights.shape[0], len(effects)))
        for column, effect in effects.items():
            # |own - matched @ subtracted|^2, without forming that difference, which is dense.
            own, subtracted = weights @ effect, means @ effect
            cross_terms = matched @ (subtracted @ subtracted.T) - 2 * (own @ subtracted.T)
            found[:, column] = (own * own).sum(axis=1) + (cross_terms * matched).sum(axis=1)
        return np.maximum(found, 0)

    def _by_stratum(self, sizes: np.ndarray) -> sparse.csr_array:
        """Strata x units: the weights of each stratum's mean."""
        return row_shares(self._in_stratum.T * sizes)


def class_loadings(sizes: sparse.csr_array) -> np.ndarray:
    """Classes x 4, for the plain mean of each class, taken as one guide. `sizes` is classes x samples."""
    totals = np.maximum(sizes.sum(axis=1), 1)
    repeats = sizes.sum(axis=1) - (sizes > 0).sum(axis=1)
    of_units = (sizes * sizes).sum(axis=1) / totals**2
    return np.column_stack([1 / totals, np.ones(totals.size), of_units, repeats / totals**2])
