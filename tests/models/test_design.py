import numpy as np
import pytest

from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import Projection, build_design
from pyspacrt.models.regressors import LeastSquares, Regressors, RowDesign


def design_of(z):
    return build_design(parse_covariates(z, len(z)))


def test_a_direction_without_weight_is_dropped():
    rng = np.random.default_rng(0)
    for _ in range(10):
        z = rng.normal(size=(40, 4))
        z[:30, 2:] = z[:30, :2]
        assert Projection(design_of(z), np.repeat([1.0, 1e-18], [30, 10])).basis().shape == (40, 3)


def test_a_covariate_that_is_constant_in_the_weighted_rows_is_dropped():
    rng = np.random.default_rng(1)
    for _ in range(10):
        z = np.r_[np.full(30, rng.normal()), rng.normal(size=10)]
        assert Projection(design_of(z), np.r_[rng.random(30), np.zeros(10)]).basis().shape == (40, 1)


def test_bases_stay_orthonormal_under_very_uneven_weights():
    z = np.random.default_rng(2).normal(size=(40, 3))
    z[:30, 2] = z[:30, 0] + z[:30, 1]
    design, weights = design_of(z), np.repeat([1.0, 1e-11], [30, 10])
    regressors = Regressors.of(design)
    shared = regressors.matrix() @ LeastSquares(regressors, weights).transform
    for basis in Projection(design, weights).basis(), shared:
        np.testing.assert_allclose((basis.T * weights) @ basis, np.eye(4), atol=1e-8)


def test_a_residual_of_rounding_error_is_zero_and_a_small_real_one_is_kept():
    rng = np.random.default_rng(3)
    z, noise = rng.normal(size=(50, 2)), rng.normal(size=50)
    assert not design_of(z).least_squares.residual(1e10 + z[:, 0]).any()
    assert design_of(z).least_squares.residual(z[:, 0] + 1e-7 * noise).all()
    nearly_collinear = np.c_[z[:, 0], z[:, 0] + 1e-5 * z[:, 1]]
    assert not design_of(nearly_collinear).least_squares.residual(z[:, 1]).any()


def test_the_last_of_a_full_set_of_indicators_is_named_as_dropped():
    with pytest.warns(UserWarning, match=r"collinear with others: .?z\[3\]"):
        assert design_of(np.eye(4)[np.arange(20) % 4]).warn_of_dropped().rank == 4


def test_leverages_are_the_diagonal_of_the_hat_matrix():
    rng = np.random.default_rng(4)
    z, weights = rng.normal(size=(30, 2)), rng.random(30)
    x = np.c_[np.ones(30), z] * np.sqrt(weights)[:, None]
    found = LeastSquares(Regressors.of(design_of(z)), weights).squared_lengths() * weights
    np.testing.assert_allclose(found, np.diag(x @ np.linalg.pinv(x)), rtol=1e-10)


@pytest.mark.parametrize(("spread", "is_shared"), [(1, True), (1e-4, False), (1e-9, False)])
def test_a_shared_design_serves_only_rows_in_which_each_covariate_still_varies(spread, is_shared):
    z = np.random.default_rng(5).normal(size=(60, 2))
    z[:30, 1] *= spread
    first_half = Regressors(RowDesign.of(design_of(z), np.arange(60), 60), np.arange(30))
    assert first_half.spans(design_of(z[:30])) == is_shared
