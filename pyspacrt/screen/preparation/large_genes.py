"""The depth that `max_gene_share` asks for: a cell's UMIs, less those of a few large genes."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyspacrt.screen.inputs.gene_counts import GeneCounts, GeneSource

_LEAST_CELLS = 10
_EVEN_SHARES = 3
"""In a small panel every gene is large, so a gene must also hold this many times an even share."""


class GeneShares(NamedTuple):
    overall: np.ndarray
    """Each gene's share of all UMIs."""
    top_gene: np.ndarray
    """Each cell's gene with the most UMIs."""
    top_share: np.ndarray


def depth_without_large_genes(
    genes: GeneSource, umis: np.ndarray, shares: GeneShares, targets: sparse.csc_array, largest_share: float
) -> tuple[np.ndarray, np.ndarray]:
    """The genes that hold over `largest_share` of the UMIs, in all cells or in one target's; and the other UMIs.

    `targets` is cells by targets. Looking within targets finds a gene that is large only once it is activated.
    """
    limit = max(largest_share, _EVEN_SHARES / shares.overall.size)
    leads = np.bincount(shares.top_gene[shares.top_share > limit], minlength=shares.overall.size)
    candidates = np.flatnonzero((shares.overall > limit) | (leads >= _LEAST_CELLS))
    members = (targets > 0).T.astype(float).tocsr()
    members = members[np.diff(members.indptr) >= _LEAST_CELLS]
    target_umis = members @ umis
    vectors = GeneCounts(genes.block(candidates), np.arange(umis.size), umis.size).of()
    dominant = []
    depth = umis.copy()
    for gene, counts in zip(candidates, vectors, strict=True):
        if shares.overall[gene] > limit or np.any(members @ counts > limit * target_umis):
            dominant.append(gene)
            depth -= counts
    if len(dominant) > shares.overall.size / 2:
        return candidates[:0], umis
    # Half a UMI keeps the logarithm finite in a cell that has no other gene.
    return np.array(dominant, dtype=int), np.where(umis > 0, np.maximum(depth, 0.5), 0)
