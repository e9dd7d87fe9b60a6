"""The depth that `max_gene_share` asks for: a cell's UMIs, less those of a few large genes.

A perturbation of a gene that holds much of the total moves that total, and so every other gene's share of it. This
option leaves such genes out, where the default (see `depth`) weighs them down.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.screen.inputs.gene_counts import GeneCounts, GeneSource
from pyspacrt.screen.preparation.depth import HALF_A_UMI

_LEAST_CELLS = 10
"""A gene is looked for within targets if it is large in this many cells, and only in targets with this many."""
_EVEN_SHARES = 3
"""In a small panel every gene is large, so a gene must also hold this many times an even share."""


class GeneShares(NamedTuple):
    """The genes' shares of the UMIs, as the pass over the counts found them."""

    overall: np.ndarray
    """Each gene's share of all UMIs."""
    top_gene: np.ndarray
    """Each cell's gene with the most UMIs."""
    top_share: np.ndarray
    """That gene's share of the cell's UMIs."""


def depth_without_large_genes(
    genes: GeneSource, umis: np.ndarray, shares: GeneShares, targets: sparse.csc_array, largest_share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The genes that hold over `largest_share` of the UMIs, in all cells or in one target's; and the other UMIs.

    `umis` has each stored cell's total, and `targets` is those cells x targets. Looking within targets finds a gene
    that is large only once it is activated. If most genes are large, none is left out.
    """
    n_genes = shares.overall.size
    limit = max(largest_share, _EVEN_SHARES / n_genes)
    is_large_overall = shares.overall > limit

    # Only the candidates' counts are read again: those that are large overall, or the largest in some cells.
    n_cells_dominated = np.bincount(shares.top_gene[shares.top_share > limit], minlength=n_genes)
    candidates = np.flatnonzero(is_large_overall | (n_cells_dominated >= _LEAST_CELLS))
    candidate_counts = GeneCounts(genes.block(candidates), np.arange(umis.size), umis.size).of()

    members = (targets > 0).T.astype(float).tocsr()
    members = members[np.diff(members.indptr) >= _LEAST_CELLS]
    target_umis = members @ umis

    large = []
    depth = umis.copy()
    for gene, counts in zip(candidates, candidate_counts, strict=True):
        if is_large_overall[gene] or np.any(members @ counts > limit * target_umis):
            large.append(gene)
            depth -= counts
    if len(large) > n_genes / 2:
        return candidates[:0], umis
    # A cell may have no other gene.
    depth = np.where(umis > 0, np.maximum(depth, HALF_A_UMI), 0)
    return np.array(large, dtype=int), depth
