import numpy as np

from pyspacrt.models.leverage import allowed_leverage


def test_the_allowance_sets_in_without_a_step_and_leaves_some_variance():
    assert allowed_leverage(np.array([0, 0.02, 0.04, 0.5])).tolist() == [0, 0, 0.04, 0.5]
    assert np.abs(np.diff(allowed_leverage(np.linspace(0, 0.1, 1001)))).max() < 1e-3
    assert 0.9 < allowed_leverage(1.0) < 1
