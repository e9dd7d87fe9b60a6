import numpy as np
from scipy import sparse

from pyspacrt.screen.inputs.gene_counts import MatrixGenes
from pyspacrt.screen.preparation.large_genes import GeneShares, depth_without_large_genes


def large_genes(counts, target, limit=0.1):
    umis = counts.sum(axis=1, dtype=float)
    shares = GeneShares(counts.sum(axis=0) / umis.sum(), counts.argmax(axis=1), counts.max(axis=1) / umis)
    targets = sparse.csc_array((target[:, None] == np.unique(target)) * 1.0)
    return depth_without_large_genes(MatrixGenes(counts), umis, shares, targets, limit)[0].tolist()


def test_a_gene_is_large_within_a_target_of_ten_cells():
    counts, target = np.ones((500, 50), int), np.repeat([0, 1, 2], [10, 9, 481])
    counts[target == 0, 3] = counts[target == 1, 4] = 30
    assert large_genes(counts, target) == [3]


def test_in_a_small_panel_a_large_gene_has_three_even_shares():
    assert large_genes(np.tile([32, 28] + [5] * 8, (20, 1)), np.zeros(20)) == [0]


def test_most_genes_are_never_left_out():
    def with_activated(n_genes):
        target = np.repeat(np.arange(n_genes), 10)
        return large_genes(1 + 100 * (target[:, None] == np.arange(10)), target)

    assert with_activated(5) == [0, 1, 2, 3, 4] and with_activated(6) == []
