import numpy as np
import pytest

from pyspacrt.kernels.fits.glm_sweep import INFINITE
from pyspacrt.kernels.fits.other_rows import predict


def predicted(intercept, covariate, dtype):
    means = np.empty(len(covariate), dtype)
    predict(np.zeros(means.size, np.int32), np.array([covariate], dtype), np.array([intercept, 1.0, 0.0]), means)
    return means


def test_an_extrapolated_mean_is_capped_so_that_its_eighth_power_is_finite():
    means = predicted(1, [-30, 30, 500], np.float64)
    np.testing.assert_allclose(means[:2], np.exp([-29, 31]))
    assert means[1] < means[2] < np.finfo(float).max ** (1 / 8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_group_without_counts_has_means_of_exactly_zero(dtype):
    assert not predicted(-INFINITE, [-1, 0, 5], dtype).any()
