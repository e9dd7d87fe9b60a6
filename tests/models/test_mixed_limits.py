import numpy as np
import pytest
from scipy import sparse, special

from pyspacrt.models.mixed import fit_linear_mixed, fit_mixed, repaired
from pyspacrt.models.newton import FitError

GROUP, ONES, UNRELATED = np.arange(40) // 4, np.ones((40, 1)), np.eye(10)


def gaussian(y):
    return lambda predictor: (y - predictor, np.ones(y.size))


def test_balanced_groups_have_the_variances_of_the_analysis_of_variance():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 2, (10, 1)) + rng.normal(size=(10, 4))
    within = y.var(axis=1, ddof=1).mean()
    fit = fit_linear_mixed(y.ravel(), ONES, 1.0 * (GROUP[:, None] == GROUP))
    assert fit.residual_variance == pytest.approx(within, rel=1e-4)
    assert fit.genetic_variance == pytest.approx(y.mean(axis=1).var(ddof=1) - within / 4, rel=1e-4)


def test_unrelated_samples_have_no_genetic_variance():
    for y in np.random.default_rng(1).normal(size=(8, 40)):
        assert fit_linear_mixed(y, ONES, np.eye(40)).genetic_variance == 0


def test_groups_more_alike_than_chance_have_no_random_effect():
    y = np.tile([-1.0, 1, -2, 2], 10) + np.random.default_rng(2).normal(0, 0.2, 40)
    assert fit_mixed(gaussian(y), np.zeros(40), ONES, GROUP, sparse.csc_array(UNRELATED)).tau == 0


def test_a_variance_beyond_any_link_scale_counts_as_diverged():
    y = np.random.default_rng(3).normal(0, 60, 10)[GROUP]
    with pytest.raises(FitError, match="did not converge"):
        fit_mixed(gaussian(y), y, ONES, GROUP, UNRELATED)


def test_counts_are_fitted_from_a_start_far_below_them():
    y = np.random.default_rng(4).poisson(1000, 40)
    fit = fit_mixed(lambda own: (y - np.exp(own), np.exp(own)), np.zeros(40), ONES, GROUP, UNRELATED, tau=0.0)
    assert np.exp(fit.predictor) == pytest.approx(y.mean(), rel=1e-7)


def test_a_covariate_that_is_collinear_up_to_rounding_changes_nothing():
    rng = np.random.default_rng(5)
    y, z, noise = rng.normal(size=(3, 40))
    plain = fit_mixed(gaussian(y), y, np.c_[ONES, z], GROUP, UNRELATED, tau=0.5)
    doubled = fit_mixed(gaussian(y), y, np.c_[ONES, z, z + 3e-7 * noise], GROUP, UNRELATED, tau=0.5)
    assert doubled.predictor == pytest.approx(plain.predictor, abs=1e-5)


def test_tau_settles_soon_where_full_steps_swing_back_and_forth(monkeypatch):
    monkeypatch.setattr("pyspacrt.models.mixed._MOST_ITERATIONS", 80)
    rng, group = np.random.default_rng(11), np.arange(100) // 10
    y = rng.random(100) < special.expit(rng.normal(-5, 4, 10)[group])

    def working(predictor):
        return y - special.expit(predictor), special.expit(predictor) * special.expit(-predictor)

    fit = fit_mixed(working, np.full(100, -2.0), np.ones((100, 1)), group, UNRELATED)
    scores, weights = (np.bincount(group, values) for values in working(fit.predictor))
    inverse = 1 / (1 / weights + fit.tau)
    assert scores @ scores == pytest.approx(inverse.sum() - inverse @ inverse / inverse.sum(), rel=1e-3)


def test_a_repaired_grm_is_the_nearest_without_a_negative_eigenvalue():
    impossible = np.array([[1, 1.2], [1.2, 1]])
    np.testing.assert_allclose(repaired(impossible), 1.1)
    np.testing.assert_allclose(repaired(sparse.csc_array(impossible)).toarray(), 1.1)


def test_a_group_without_counts_leaves_the_others_as_if_dropped():
    y = np.random.default_rng(6).poisson(20, 40) * (GROUP > 0)
    matrix = np.c_[ONES, GROUP == 0]
    fit = fit_mixed(lambda own: (y - np.exp(own), np.exp(own)), np.zeros(40), matrix, GROUP, UNRELATED, tau=0.0)
    assert np.exp(fit.predictor) == pytest.approx(y[4:].mean() * (GROUP > 0), abs=1e-5)
