import numpy as np

from pyspacrt.screen.pair_tests.transform import log_normalised


def test_a_count_is_scaled_by_its_size_factor_but_at_most_a_hundredfold():
    sizes = np.array([2, 0.02, 1e-3, 0])
    scaled = np.expm1(log_normalised(np.ones(4), 3 * sizes, 3.0))
    np.testing.assert_allclose(scaled, [0.5, 50, 100, 100])
