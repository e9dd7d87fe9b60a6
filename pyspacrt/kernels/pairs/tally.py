"""Passes over a count matrix that arrives in pieces. A piece is the three arrays of a CSC matrix of cells x genes."""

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


@kernel
def scatter_counts(
    ends: np.ndarray, cells: np.ndarray, counts: np.ndarray, position: np.ndarray, out: np.ndarray
) -> None:
    """Add a piece to a dense matrix of cells x genes. Cells whose position is -1 are not in use."""
    for gene in range(ends.size - 1):
        for k in range(ends[gene], ends[gene + 1]):
            place = position[np.uint64(cells[np.uint64(k)])]
            if place >= 0:
                out[np.uint64(place), gene] += counts[np.uint64(k)]


@kernel
def add_moments(ends: np.ndarray, cells: np.ndarray, counts: np.ndarray, umis: np.ndarray, out: np.ndarray) -> None:
    """Add a piece to each gene's sums of y, y^2 and y umis, which are the rows of `out`."""
    for gene in range(ends.size - 1):
        total = squares = products = 0.0
        for k in range(ends[gene], ends[gene + 1]):
            count = np.float64(counts[np.uint64(k)])
            total += count
            squares += count * count
            products += count * umis[np.uint64(cells[np.uint64(k)])]
        out[0, gene] += total
        out[1, gene] += squares
        out[2, gene] += products


@kernel
def add_weighted(ends: np.ndarray, cells: np.ndarray, counts: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Add a piece to each cell's sum over the genes, with a weight for each gene."""
    for gene in range(ends.size - 1):
        for k in range(ends[gene], ends[gene + 1]):
            out[np.uint64(cells[np.uint64(k)])] += weights[gene] * counts[np.uint64(k)]
