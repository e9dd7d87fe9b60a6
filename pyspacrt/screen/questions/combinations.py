"""Which pairs of targets share enough cells for a test of their interaction, and which cells such a test uses."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.chosen_pairs import NO_PAIRS, Pairs
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.preparation.pooled_model import PooledModel

_LEAST_REFERENCE_CELLS = 20
_FEW = 0.05
"""If no more of the cells have over two targets, the combinations were designed, or are too sparse to matter."""


class Combinations(NamedTuple):
    rows: np.ndarray
    """The cells that are used."""
    targets: sparse.csc_array
    """Those cells x targets."""
    first: np.ndarray
    second: np.ndarray
    """Each combination's two targets."""
    reference: np.ndarray | None
    """Cells without a target, as places in `rows`. The other cells then have one target, or one combination.

    If None, each class of cells may have any further targets. That is sound where targets fall in cells independently.
    """

    def both(self) -> sparse.csc_array:
        """Cells x combinations."""
        return sparse.csc_array(self.targets[:, self.first] * self.targets[:, self.second])

    def only(self, kept: np.ndarray) -> "Combinations":
        return self._replace(first=self.first[kept], second=self.second[kept])

    def planned(self, n_genes: int, listed: Pairs | None) -> tuple["Combinations", PairPlan | None]:
        """Those that are tested, and a plan in which they stand where targets do.

        Of `listed` pairs, a gene must be listed with both targets.
        """
        if listed is None:
            return self, PairPlan(self.rows.size, n_genes, self.first.size, *NO_PAIRS) if self.first.size else None
        is_unit = listed.target < self.targets.shape[1]
        entries = np.ones(is_unit.sum()), (listed.gene[is_unit], listed.target[is_unit])
        by_target = sparse.csc_array(entries, shape=(n_genes, self.targets.shape[1]))
        genes, combinations = (by_target[:, self.first] * by_target[:, self.second]).tocsr().nonzero()
        kept, places = np.unique(combinations, return_inverse=True)
        return self.only(kept), PairPlan(self.rows.size, n_genes, 0, genes, places) if genes.size else None


def find_combinations(
    targets: sparse.csc_array, is_control: np.ndarray, covariates: Covariates, least_cells: int, partner: int | None
) -> Combinations:
    """`targets` is cells x targets, without the control guides. `is_control` marks the cells with only those.

    If a `partner` is given, it is the second target of every combination.
    """
    load = np.bincount(targets.indices, minlength=targets.shape[0])
    is_reference = is_control if is_control.sum() >= _LEAST_REFERENCE_CELLS else load == 0
    is_exclusive = is_reference.sum() >= _LEAST_REFERENCE_CELLS and np.mean(load > 2) <= _FEW
    is_plain = is_reference | (load == 1) | (load == 2) if is_exclusive else np.ones(load.size, dtype=bool)
    counted = sparse.csc_array(targets[is_plain])
    first, second = (sparse.triu(counted.T @ counted, 1).tocsr() >= least_cells).sorted_indices().nonzero()
    if partner is not None:
        first, second = first[second == partner], second[second == partner]
    if not is_exclusive:
        return Combinations(np.arange(load.size), targets, first, second, None)
    is_comparable = PooledModel(covariates, np.ones(load.size), is_reference).is_comparable
    if stranded := np.count_nonzero((load == 2) & ~is_comparable):
        warnings.warn(
            f"{stranded:,} cells with two targets are in a batch without control cells, so the tests of interactions "
            "leave them out. An effect of that batch could not be told from an interaction.",
            stacklevel=2,
        )
    rows = np.flatnonzero(is_plain & is_comparable)
    return Combinations(rows, sparse.csc_array(targets[rows]), first, second, np.flatnonzero(is_reference[rows]))
