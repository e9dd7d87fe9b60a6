"""Per-cell totals of a count matrix that arrives in pieces."""

import numpy as np

from pyspacrt.kernels.jit import kernel


@kernel
def tally_cells(
    ends: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
    flagged: np.ndarray,
    totals: np.ndarray,
    gene_totals: np.ndarray,
) -> None:
    """Add a CSC piece to each gene's UMIs, and to each cell's row of `totals`.

    A row holds the cell's UMIs, genes detected, UMIs in flagged genes, largest count, and the gene with that count.
    """
    for gene in range(ends.size - 1):
        for k in range(ends[gene], ends[gene + 1]):
            cell, count = np.uint64(cells[np.uint64(k)]), counts[np.uint64(k)]
            gene_totals[gene] += count
            totals[cell, 0] += count
            totals[cell, 1] += count > 0
            if flagged[gene]:
                totals[cell, 2] += count
            if count > totals[cell, 3]:
                totals[cell, 3], totals[cell, 4] = count, gene
