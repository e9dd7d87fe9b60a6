import numpy as np

from pyspacrt.kernels.fits.gram_schmidt import orthogonalise

U, V = np.random.default_rng(0).normal(size=(2, 200))


def orthogonalised(*columns):
    columns, kept = np.array(columns), np.zeros(len(columns), bool)
    rank = orthogonalise(columns, np.array([0, U.size]), kept)
    return columns[:rank], kept.tolist()


def test_nearly_collinear_columns_become_orthogonal_to_all_digits():
    columns, _ = orthogonalised(U, U + 1e-7 * V)
    design = np.vstack([np.ones(U.size), columns])
    np.testing.assert_allclose(design @ design.T / U.size, np.eye(3), atol=1e-13)


def test_a_copy_to_ten_digits_is_dropped_and_one_to_six_is_kept():
    assert orthogonalised(U, U.round(10), U.round(6))[1] == [True, False, True]


def test_a_constant_with_rounding_errors_is_dropped_and_a_small_spread_is_kept():
    assert orthogonalised(np.where(U > 0, 0.1 + 0.2, 0.3), 0.3 + 1e-12 * V)[1] == [False, True]
