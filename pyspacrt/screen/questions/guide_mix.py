"""Groups may hold a target's guides in other shares, and guides differ in strength. That is no difference of groups.

This is indirect standardisation, as in the Mantel-Haenszel test. Guide g has the fold change f_g = sum_k Y_gk / sum_k
E_gk over all groups k, where E is what the group's controls predict. A group's expected count is then multiplied by

    (sum_g E_gk f_g / sum_g E_gk) / (the target's fold change over all guides and groups).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.pair_tests.job import Block
from pyspacrt.screen.preparation.pooled_model import PooledModel


class GroupGuides(NamedTuple):
    cells: np.ndarray
    """Their places among the stored cells."""
    model: PooledModel
    members: sparse.csr_array
    """Guides x cells."""


@dataclass(frozen=True)
class GuideMix:
    groups: list[GroupGuides | None]
    guides: sparse.csr_array
    """Targets x guides."""
    n_stored: int

    def factors(self, block: Block) -> np.ndarray:
        """Groups x the block's pairs."""
        pairs = block.pairs
        factors = np.ones((len(self.groups), pairs.row.size))
        mixed = np.flatnonzero(np.diff(self.guides.indptr)[pairs.target] > 1)
        present = {place: group for place, group in enumerate(self.groups) if group}
        if mixed.size == 0 or not present:
            return factors
        targets, target = np.unique(pairs.target[mixed], return_inverse=True)
        used = np.unique(self.guides[targets].indices)
        of_targets = self.guides[targets][:, used]
        members = [group.members[used] for group in present.values()]
        exposures = [group.model.exposures(own.T) for group, own in zip(present.values(), members, strict=True)]
        tiles = (GeneCounts(block.counts, group.cells, self.n_stored).tiles() for group in present.values())
        for of_groups in zip(*tiles, strict=True):
            genes = of_groups[0][0]
            observed, expected = np.empty((2, len(present), used.size, genes.size))
            for k, (group, (_, counts)) in enumerate(zip(present.values(), of_groups, strict=True)):
                observed[k] = members[k] @ counts
                expected[k] = np.maximum(exposures[k] @ group.model.coefficients(counts), 0)
            tests = slice(*np.searchsorted(pairs.gene[mixed], [genes[0], genes[-1] + 1]))
            found = _standardised(observed, expected, of_targets)
            factors[np.array([*present])[:, None], mixed[tests]] = found[
                :, target[tests], pairs.gene[mixed[tests]] - genes[0]
            ]
        return factors


def _standardised(observed: np.ndarray, expected: np.ndarray, guides: sparse.csr_array) -> np.ndarray:
    """Groups x targets x genes, from groups x guides x genes. It is 1 where nothing is known."""
    with np.errstate(divide="ignore", invalid="ignore"):
        # A group whose controls predict no count says nothing of a guide's strength.
        totals = np.sum(observed * (expected > 0), axis=0)
        folds = np.nan_to_num(totals / expected.sum(axis=0))
        overall = (guides @ totals) / (guides @ expected.sum(axis=0))
        factors = np.array([(guides @ (of_group * folds)) / (guides @ of_group) for of_group in expected]) / overall
    return np.where(np.isfinite(factors), factors, 1)
