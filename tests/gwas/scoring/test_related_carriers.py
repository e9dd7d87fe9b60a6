import numpy as np
import pytest
from scipy import sparse

from pyspacrt.gwas.scoring.related_carriers import Clusters
from pyspacrt.laws import Empirical


def sibships(size, residual):
    """Forty families come first. Any further samples have no relatives."""
    links = np.zeros((residual.size, residual.size), bool)
    links[: 40 * size, : 40 * size] = np.kron(np.eye(40), 1 - np.eye(size))
    return Clusters(Empirical(residual), residual, sparse.csr_array(links))


def test_a_cluster_as_large_as_the_families_has_the_variance_of_their_totals():
    residual = np.random.default_rng(0).normal(size=120)
    totals = residual.reshape(40, 3).sum(axis=1)
    assert sibships(3, residual).law_of(3).variance[0] == pytest.approx(totals.var(), rel=0.02)


def test_a_random_cluster_has_a_mean_score_of_zero_though_relatives_differ_from_the_rest():
    residual = np.random.default_rng(1).normal(size=160) + np.repeat([1, -1], 80)
    clusters = sibships(2, residual)
    scores = [clusters.merged(1.0 * (np.arange(160) // 2 == k), np.array([2 * k, 2 * k + 1]))[2] for k in range(40)]
    assert np.mean(scores) == pytest.approx(0, abs=0.02)


def test_only_relatives_with_the_same_variant_count_towards_a_cluster():
    clusters = sibships(5, np.random.default_rng(2).normal(size=200))
    genotypes = sparse.csr_array(np.eye(2)[[0, 0, 0, 0, 1, 0]])
    assert clusters.sizes(np.arange(6), genotypes).tolist() == [4, 4, 4, 4, 1, 1]
