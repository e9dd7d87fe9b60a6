"""Which pairs of targets share enough cells for a test of their interaction, and which cells such a test uses.

A *combination* is two targets. Its test compares four classes of cells: with neither, the first, the second and both.
Where nearly all cells have at most two targets, the classes are *exclusive*: they have no further target, and "neither"
means the reference cells. Otherwise they may have any others. See "Tests" in docs/screen_methods.md.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.chosen_pairs import NO_PAIRS, Pairs
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.preparation.pooled_model import PooledModel

_LEAST_REFERENCE_CELLS = 20
"""Exclusive classes need this many control cells, or else this many without a target."""
_MOST_CROWDED_SHARE = 0.05
"""If no more of the cells have over two targets, the combinations were designed, or are too sparse to matter."""


class Combinations(NamedTuple):
    """The combinations, and the cells that their tests use."""

    rows: np.ndarray
    """The cells that are used."""
    targets: sparse.csc_array
    """Those cells x targets."""
    first: np.ndarray
    """Each combination's first target."""
    second: np.ndarray
    """Its second, which has the higher number."""
    reference: np.ndarray | None
    """Cells without a target, as places in `rows`. The other cells then have one target, or one combination.

    If None, each class of cells may have any further targets. That is sound where targets fall in cells independently.
    """

    def both(self) -> sparse.csc_array:
        """Cells x combinations, with a 1 where the cell has both targets."""
        return sparse.csc_array(self.targets[:, self.first] * self.targets[:, self.second])

    def only(self, kept: np.ndarray) -> "Combinations":
        """With the same cells, and only these of the combinations."""
        return self._replace(first=self.first[kept], second=self.second[kept])

    def planned(self, n_genes: int, listed: Pairs | None) -> tuple["Combinations", PairPlan | None]:
        """Those that are tested, and a plan in which they stand where targets do. It is None if there is no test.

        Each is tested with every gene. If pairs are `listed`, a gene must be listed with both targets.
        """
        n_cells, n_targets = self.targets.shape
        if listed is None:
            if self.first.size == 0:
                return self, None
            return self, PairPlan(n_cells, n_genes, self.first.size, *NO_PAIRS)

        # A list may also name groups of guides, which come after these targets.
        is_target = listed.target < n_targets
        places = (listed.gene[is_target], listed.target[is_target])
        is_listed = sparse.csc_array((np.ones(is_target.sum()), places), shape=(n_genes, n_targets))
        listed_with_both = is_listed[:, self.first] * is_listed[:, self.second]
        genes, combinations = listed_with_both.tocsr().nonzero()
        kept, renumbered = np.unique(combinations, return_inverse=True)
        plan = PairPlan(n_cells, n_genes, 0, genes, renumbered) if genes.size else None
        return self.only(kept), plan


def find_combinations(
    targets: sparse.csc_array, is_control: np.ndarray, covariates: Covariates, least_cells: int, partner: int | None
) -> Combinations:
    """The combinations that `least_cells` cells have, with exclusive classes where the screen allows.

    `targets` is cells x targets, without the control guides. `is_control` marks the cells with only those. The
    `covariates` tell which cells have reference cells in their batch. If a `partner` is given, it is the second target
    of every combination.
    """
    n_cells = targets.shape[0]
    n_targets_in_cell = np.bincount(targets.indices, minlength=n_cells)
    is_reference = is_control
    if is_control.sum() < _LEAST_REFERENCE_CELLS:
        is_reference = n_targets_in_cell == 0
    has_reference = is_reference.sum() >= _LEAST_REFERENCE_CELLS
    is_exclusive = has_reference and np.mean(n_targets_in_cell > 2) <= _MOST_CROWDED_SHARE
    if not is_exclusive:
        first, second = _frequent_pairs(targets, least_cells, partner)
        return Combinations(np.arange(n_cells), targets, first, second, reference=None)

    is_double = n_targets_in_cell == 2
    is_in_a_class = is_reference | (n_targets_in_cell == 1) | is_double
    first, second = _frequent_pairs(sparse.csc_array(targets[is_in_a_class]), least_cells, partner)

    is_comparable = PooledModel(covariates, np.ones(n_cells), is_reference).is_comparable
    n_without_controls = np.count_nonzero(is_double & ~is_comparable)
    if n_without_controls:
        warnings.warn(
            f"{n_without_controls:,} cells with two targets are in a batch without control cells, so the tests of "
            "interactions leave them out. An effect of that batch could not be told from an interaction.",
            stacklevel=2,
        )
    rows = np.flatnonzero(is_in_a_class & is_comparable)
    reference = np.flatnonzero(is_reference[rows])
    return Combinations(rows, sparse.csc_array(targets[rows]), first, second, reference)


def _frequent_pairs(targets: sparse.csc_array, least_cells: int, partner: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The first and second targets of the pairs that share `least_cells` cells. `targets` is cells x targets."""
    shared_cells = sparse.triu(targets.T @ targets, 1).tocsr()
    is_frequent = shared_cells >= least_cells
    first, second = is_frequent.sorted_indices().nonzero()
    if partner is None:
        return first, second
    has_partner = second == partner
    return first[has_partner], second[has_partner]
