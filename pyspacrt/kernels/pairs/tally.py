"""Passes over a count matrix that arrives in pieces: for cell QC, for the depth, and to unpack genes for their fits.

A piece is the three arrays of a CSC matrix of cells x genes. Gene g has the stored values from `ends[g]` to
`ends[g + 1]`, and the k-th of those is the count `counts[k]` in the cell `cells[k]`. Each kernel adds to its output, so
the pieces may come in any order.
"""

import numpy as np

from pyspacrt.kernels.jit import kernel

UMIS, DETECTED, FLAGGED_UMIS, LARGEST_COUNT, LARGEST_GENE = range(5)
"""The columns of a cell's totals: its UMIs, its genes with a count, its UMIs of flagged genes, its largest count, and
the gene that has that count, as a position in its piece."""


@kernel
def tally_cells(
    ends: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
    flagged: np.ndarray,
    totals: np.ndarray,
    gene_totals: np.ndarray,
) -> None:
    """Add a piece to each cell's row of `totals`, and to each gene's UMIs in `gene_totals`.

    `flagged` marks the genes, such as the mitochondrial ones, that count towards FLAGGED_UMIS.
    """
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
                totals[cell, LARGEST_COUNT] = count
                totals[cell, LARGEST_GENE] = gene


@kernel
def scatter_counts(
    ends: np.ndarray, cells: np.ndarray, counts: np.ndarray, position: np.ndarray, out: np.ndarray
) -> None:
    """Add a piece to `out`, a dense matrix of cells x genes.

    `position` has each stored cell's row in `out`, or -1 for a cell that is not in use.
    """
    for gene in range(ends.size - 1):
        for k in range(ends[gene], ends[gene + 1]):
            cell = np.uint64(cells[np.uint64(k)])
            row = position[cell]
            if row >= 0:
                out[np.uint64(row), gene] += counts[np.uint64(k)]


@kernel
def add_moments(ends: np.ndarray, cells: np.ndarray, counts: np.ndarray, umis: np.ndarray, out: np.ndarray) -> None:
    """Add a piece to each gene's sums over the cells of y, y^2 and y umis, which are the rows of `out` (3 x genes).

    y is the gene's count, and `umis` has each cell's total. The sums give a moment estimate of the gene's dispersion.
    """
    for gene in range(ends.size - 1):
        total = squares = products = 0.0
        for k in range(ends[gene], ends[gene + 1]):
            count = np.float64(counts[np.uint64(k)])
            total += count
            squares += count * count
            cell = np.uint64(cells[np.uint64(k)])
            products += count * umis[cell]
        out[0, gene] += total
        out[1, gene] += squares
        out[2, gene] += products


@kernel
def add_weighted(ends: np.ndarray, cells: np.ndarray, counts: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Add a piece to each cell's weighted total: out[i] += sum_g weights[g] y[i, g]."""
    for gene in range(ends.size - 1):
        for k in range(ends[gene], ends[gene + 1]):
            cell = np.uint64(cells[np.uint64(k)])
            out[cell] += weights[gene] * counts[np.uint64(k)]
