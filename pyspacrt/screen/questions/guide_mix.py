"""Indirect standardisation of the groups for their mix of guides, as in the test of Mantel and Haenszel (1959).

Groups may hold a target's guides in other shares, and guides differ in strength. That is no difference of groups.
Let Y_gk be a gene's total in the cells with guide g in group k, and E_gk what the group's controls predict for them.
Over all groups, guide g has the fold change f_g = sum_k Y_gk / sum_k E_gk. A group's expected count is multiplied by

    (sum_g E_gk f_g / sum_g E_gk) / (the target's fold change over all guides and groups).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.pair_tests.job import Block
from pyspacrt.screen.preparation.pooled_model import PooledModel


class GroupGuides(NamedTuple):
    """The cells of one group, and their guides."""

    cells: np.ndarray
    """Their places among the stored cells."""
    model: PooledModel
    """It gives their expected counts."""
    members: sparse.csr_array
    """Guides x cells."""


@dataclass(frozen=True)
class GuideMix:
    groups: list[GroupGuides | None]
    """None for a group that is not standardised."""
    guides: sparse.csr_array
    """Targets x guides."""
    n_stored: int

    def factors(self, block: Block) -> np.ndarray:
        """Groups x the block's pairs: the factor above. It is 1 for a target with one guide."""
        pairs = block.pairs
        factors = np.ones((len(self.groups), pairs.row.size))
        n_guides = np.diff(self.guides.indptr)
        mixed = np.flatnonzero(n_guides[pairs.target] > 1)
        groups = [group for group in self.groups if group]
        if mixed.size == 0 or not groups:
            return factors
        group_places = np.flatnonzero([group is not None for group in self.groups])

        # Only the targets of the mixed pairs are needed, and only their guides.
        gene_of_pair = pairs.gene[mixed]
        targets, target_of_pair = np.unique(pairs.target[mixed], return_inverse=True)
        guides = np.unique(self.guides[targets].indices)
        guides_of_targets = self.guides[targets][:, guides]

        for genes, observed, expected in self._totals(block, groups, guides):
            of_tile = _standardising_factors(observed, expected, guides_of_targets)

            # The pairs are sorted by gene, so this tile's lie together.
            first, end = np.searchsorted(gene_of_pair, [genes[0], genes[-1] + 1])
            gene_in_tile = gene_of_pair[first:end] - genes[0]
            factors[group_places[:, None], mixed[first:end]] = of_tile[:, target_of_pair[first:end], gene_in_tile]
        return factors

    def _totals(
        self, block: Block, groups: list[GroupGuides], guides: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Y and E of these groups and guides, a few genes at a time.

        Yields the genes' places in the block, and the observed and the expected totals as groups x guides x genes.
        """
        members = [group.members[guides] for group in groups]
        exposures = [group.model.exposures(cells.T) for group, cells in zip(groups, members, strict=True)]
        # Every group's counts come in tiles of the same genes.
        readers = [GeneCounts(block.counts, group.cells, self.n_stored).tiles() for group in groups]
        for tiles in zip(*readers, strict=True):
            genes, _ = tiles[0]
            observed = np.empty((len(groups), guides.size, genes.size))
            expected = np.empty_like(observed)
            for k, (_, counts) in enumerate(tiles):
                observed[k] = members[k] @ counts
                coefficients = groups[k].model.coefficients(counts)
                # The model is linear, so it can predict a negative count.
                expected[k] = np.maximum(exposures[k] @ coefficients, 0)
            yield genes, observed, expected


def _standardising_factors(observed: np.ndarray, expected: np.ndarray, guides: sparse.csr_array) -> np.ndarray:
    """The factors as groups x targets x genes. They are 1 where nothing is known.

    `observed` and `expected` are Y and E, as groups x guides x genes, and `guides` is targets x guides.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        # A group whose controls predict no count says nothing of a guide's strength.
        total_observed = np.sum(observed * (expected > 0), axis=0)
        total_expected = expected.sum(axis=0)
        guide_folds = np.nan_to_num(total_observed / total_expected)
        target_folds = (guides @ total_observed) / (guides @ total_expected)
        # What each group would show, if each guide had its overall fold change there.
        mix_folds = np.array([(guides @ (of_group * guide_folds)) / (guides @ of_group) for of_group in expected])
        factors = mix_folds / target_folds
    return np.where(np.isfinite(factors), factors, 1)
