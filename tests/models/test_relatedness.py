import numpy as np
import pytest
from scipy import sparse

from pyspacrt.models.relatedness import is_genome_wide, score_covariance


def test_a_shuffled_chain_of_relatives_is_cut_at_the_fewest_links(monkeypatch):
    monkeypatch.setattr("pyspacrt.models.relatedness.LARGEST_EXACT", 20)
    monkeypatch.setattr("pyspacrt.models.relatedness._LARGEST_BLOCK", 10)
    place = np.random.default_rng(0).permutation(40)
    is_linked = np.abs(place[:, None] - place) == 1
    with pytest.warns(UserWarning, match="cut"):
        _, correlations = score_covariance(sparse.csc_array(np.eye(40) + 0.4 * is_linked), np.ones(40), 1.0)
    assert np.count_nonzero(correlations.toarray()[is_linked] == 0) == 2 * 3


def test_a_familys_covariance_is_the_dense_inverse(monkeypatch):
    monkeypatch.setattr("pyspacrt.models.relatedness._LARGEST_BLOCK", 2)
    kinship, weights = 0.4 ** np.abs(np.arange(5)[:, None] - np.arange(5)), np.linspace(0.5, 2, 5)
    variances, correlations = score_covariance(sparse.csc_array(kinship), weights, 0.7)
    found = (np.eye(5) + correlations.toarray()) * np.sqrt(np.outer(variances, variances))
    np.testing.assert_allclose(found, np.linalg.inv(np.diag(1 / weights) + 0.7 * kinship), rtol=1e-9)


def test_a_grm_without_a_cutoff_is_genome_wide_and_one_of_small_families_is_not():
    families = np.kron(np.eye(25), np.ones((4, 4)))
    assert is_genome_wide(families + 0.01) and not is_genome_wide(sparse.csc_array(families))
