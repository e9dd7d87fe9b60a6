"""Per-cell totals of a count matrix that arrives in pieces."""

import numpy as np

from pyspacrt.kernels.jit import kernel

UMIS, DETECTED, FLAGGED_UMIS, LARGEST_COUNT, LARGEST_GENE = range(5)
"""The columns of a cell's totals."""


@kernel
def tally_cells(
    ends: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
    flagged: np.ndarray,
    totals: np.ndarray,
    gene_totals: np.ndarray,
) -> None:
    """Add a CSC piece of cells x genes to each gene's UMIs, and to each cell's row of `totals`."""
    for gene in range(ends.size - 1):
        for k in range(ends[gene], ends[gene + 1]):
            cell = np.uint64(cells[np.uint64(k)])
            count = counts[np.uint64(k)]
            gene_totals[gene] += count
            totals[cell, UMIS] += count
            totals[cell, DETECTED] += count > 0
            if flagged[gene]:
                totals[cell, FLAGGED_UMIS] += count
            if count > totals[cell, LARGEST_COUNT]:
                totals[cell, LARGEST_COUNT], totals[cell, LARGEST_GENE] = count, gene
