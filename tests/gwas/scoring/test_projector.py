import numpy as np
import pytest
from scipy import sparse

from tests.support.small_scorers import projector_of, variants_of


def test_relatives_with_missing_calls_have_the_sums_of_generalised_least_squares():
    rng, n = np.random.default_rng(0), 60
    x, score, (weights, extra) = rng.normal(size=(n, 2)), rng.normal(size=n), rng.uniform(1, 2, (2, n))
    cross = np.kron(np.eye(n // 2), [[0, 0.6], [0.6, 0]])
    g = np.where(rng.random((n, 3)) < 0.2, np.nan, rng.binomial(2, 0.15, (n, 3)))
    projector, variants = projector_of(score, x, weights, extra, sparse.csr_array(cross)), variants_of(g)
    found = projector.project(variants)

    g = np.where(np.isnan(g), np.nanmean(g, axis=0), g) - variants.genotypes.base
    design, covariance = np.c_[np.ones(n), x], np.diag(weights) + cross
    a = g - design @ np.linalg.solve(design.T @ covariance @ design, design.T @ covariance @ g)
    np.testing.assert_allclose(found.score, score @ a)
    np.testing.assert_allclose(found.variance, np.diag(a.T @ covariance @ a))
    np.testing.assert_allclose(found.cubed, weights @ g**3)
    np.testing.assert_allclose(found.extra, extra @ g**2)
    np.testing.assert_allclose(projector.covariance(sparse.csc_array(g), found.slopes), a.T @ covariance @ a)


def test_an_intercept_that_relatives_leave_no_variance_is_dropped():
    cross = sparse.csr_array(np.kron(np.eye(8), [[0, -1.0], [-1, 0]]))
    found = projector_of(np.tile([1.0, -1], 8), cross=cross).project(variants_of(np.arange(16) < 3))
    # The first pair cancels, which leaves the third sample's term.
    assert (found.score[0], found.variance[0]) == pytest.approx((1, 1))
