"""The variance components of a contrast of cells: how much of each random effect of guides is left in it.

A unit is the n_u cells that have one guide, in one sample. A contrast sum_u c_u (unit u's mean) has the variance

    sigma^2 sum_u c_u^2 / n_u                     from its cells
    + tau_guide^2 sum_g (sum_{u in g} c_u)^2      from off-target effects, which are the same in every sample
    + tau_unit^2 sum_u c_u^2                      from a fixed number of founding clones
    + tau_clone^2 sum_u c_u^2 (n_u - 1) / n_u^2   from clones of a fixed size

These four sums are its *loadings*. See "The model" in docs/screen_methods.md.
"""

import numpy as np
from scipy import sparse

from pyspacrt.screen.inputs.library import indicator

CELL, GUIDE, UNIT, CLONE = range(4)
"""The columns of an array of loadings, in the order of the sums above."""
N_LOADINGS = 4
_LEAST_OUTSIDE_SHARE = 1e-3
"""A floor on the share of the reference that is outside a target, which is a divisor."""


def one_hot(codes: np.ndarray, count: int) -> sparse.csr_array:
    """The indicator matrix of these codes: rows x `count`, with a 1 at each row's code."""
    return sparse.csr_array(indicator(np.arange(codes.size), codes, (codes.size, count)), dtype=float)


def row_shares(matrix: sparse.sparray) -> sparse.csr_array:
    """Divide each row by its sum, so that it holds the weights of a mean. An empty row stays empty."""
    totals = np.maximum(matrix.sum(axis=1), 1e-300)
    return sparse.csr_array(sparse.diags_array(1 / totals) @ matrix)


class GuideUnits:
    """A screen's units, each the cells of one guide in one sample, and the loadings of contrasts among them.

    `assigned` is the indicator matrix of cells x guides, and `samples` has each cell's sample code. If the guides
    `are_matched`, each is compared with control cells of the same samples, so each sample is a stratum. Otherwise all
    cells are one stratum.
    """

    def __init__(self, assigned: sparse.csc_array, samples: np.ndarray, are_matched: bool) -> None:
        self._assigned = assigned
        self._samples = samples
        self.are_matched = are_matched
        self._in_sample = one_hot(samples, int(samples.max()) + 1)
        """Cells x samples."""

        # Each entry of the table of guides x samples that has any cells is a unit.
        table = sparse.csr_array(assigned.T @ self._in_sample).sorted_indices().tocoo()
        self.guide = table.row
        """Each unit's guide."""
        self.sample = table.col
        """Each unit's sample."""
        self.sizes = table.data
        """Each unit's number of cells, n_u."""
        self.of_guide = one_hot(self.guide, assigned.shape[1])
        """Units x guides."""

        self.stratum_of_cell = samples if are_matched else np.zeros_like(samples)
        """Cells are compared within strata."""
        stratum_of_unit = self.sample if are_matched else np.zeros_like(self.sample)
        self._in_stratum = one_hot(stratum_of_unit, int(self.stratum_of_cell.max()) + 1)
        """Units x strata."""

    def cells(self, units: np.ndarray) -> sparse.csc_array:
        """The indicator matrix of cells x these units."""
        # Start from all the cells of each unit's guide, and keep those of its sample.
        cells = sparse.csc_array(self._assigned[:, self.guide[units]], dtype=float)
        wanted_sample = np.repeat(self.sample[units], np.diff(cells.indptr))
        cells.data *= self._samples[cells.indices] == wanted_sample
        cells.eliminate_zeros()
        return cells

    def sizes_among(self, rows: np.ndarray) -> np.ndarray:
        """Each unit's number of cells among the cells `rows`."""
        counted = sparse.csr_array(self._assigned[rows].T @ self._in_sample[rows])
        return np.asarray(counted[self.guide, self.sample]).ravel()

    def target_loadings(self, members: sparse.csc_array, controls: np.ndarray | None) -> np.ndarray:
        """Targets x 4: the loadings of each target's mean less that of the control cells that lack it.

        `members` is the indicator matrix of guides x targets. `controls` lists the control cells, or is None for all.
        """
        sizes = sparse.csr_array(members.T @ self.of_guide.T * self.sizes)  # targets x units
        weights = row_shares(sizes)
        reference = self.sizes if controls is None else self.sizes_among(controls)

        # A target that is the share s of the reference is compared with the rest of it. That contrast is the one with
        # the whole reference, over 1 - s.
        overlap_by_stratum = (sizes > 0) @ self._stratum_means(reference).T
        stratum_weights = weights @ self._in_stratum
        overlap = np.asarray((stratum_weights * overlap_by_stratum).sum(axis=1))
        outside_share = np.maximum(1 - overlap, _LEAST_OUTSIDE_SHARE)

        # Guides that come together in one cell act as one.
        n_cells = np.diff((self._assigned @ members).tocsc().indptr)
        guides_per_cell = sizes.sum(axis=1) / np.maximum(n_cells, 1)

        factors = guides_per_cell / outside_share**2
        return self.loadings(weights, reference) * factors[:, None]

    def effective_guides(self, members: sparse.csc_array) -> np.ndarray:
        """For each target, the number of equal guides whose mean has the kurtosis of the mean of the target's guides.

        With n_g cells of guide g, that is (sum n_g^2)^2 / sum n_g^4. `members` is guides x targets.
        """
        sizes = self.sizes @ self.of_guide
        squares = sizes**2 @ members
        fourth_powers = np.maximum(sizes**4 @ members, 1)
        return np.maximum(squares**2 / fourth_powers, 1)

    def loadings(self, weights: sparse.csr_array, reference: np.ndarray) -> np.ndarray:
        """Contrasts x 4: the loadings of weighted sums of units, once those are centred on a reference.

        `weights` is contrasts x units, and `reference` has each unit's number of reference cells. In each stratum,
        the reference's mean is subtracted with the total weight that the contrast has there.
        """
        stratum_weights = weights @ self._in_stratum
        reference_means = self._stratum_means(reference)
        # For each component, a matrix E of units x independent effects. The loading of a contrast c is |c E|^2.
        effects = {
            CELL: sparse.diags_array(self.sizes**-0.5),
            GUIDE: self.of_guide,
            UNIT: sparse.eye_array(self.sizes.size),
            CLONE: sparse.diags_array(np.sqrt(self.sizes - 1) / self.sizes),
        }
        loadings = np.empty((weights.shape[0], N_LOADINGS))
        for column, effect in effects.items():
            uncentred = weights @ effect
            subtracted = reference_means @ effect
            # |uncentred - stratum_weights @ subtracted|^2, without forming that difference, which is dense.
            gram = subtracted @ subtracted.T
            cross_terms = stratum_weights @ gram - 2 * (uncentred @ subtracted.T)
            squared_length = (uncentred * uncentred).sum(axis=1)
            loadings[:, column] = squared_length + (cross_terms * stratum_weights).sum(axis=1)
        return np.maximum(loadings, 0)

    def _stratum_means(self, sizes: np.ndarray) -> sparse.csr_array:
        """Strata x units: the weights of each stratum's mean, where the units have these numbers of cells."""
        return row_shares(self._in_stratum.T * sizes)


def class_loadings(sizes: sparse.csr_array) -> np.ndarray:
    """Classes x 4: the loadings of the plain mean of each class of cells, which is taken as one guide.

    `sizes` is classes x samples, and holds the n_u. For a class of N cells, c_u = n_u / N.
    """
    totals = np.maximum(sizes.sum(axis=1), 1)
    n_units = (sizes > 0).sum(axis=1)
    of_cells = 1 / totals
    of_guide = np.ones(totals.size)
    of_units = (sizes * sizes).sum(axis=1) / totals**2
    of_clones = (sizes.sum(axis=1) - n_units) / totals**2
    return np.column_stack([of_cells, of_guide, of_units, of_clones])
