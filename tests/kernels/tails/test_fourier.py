import numpy as np
import pytest
from scipy import special

from pyspacrt.kernels.tails.fourier import tilt_table
from pyspacrt.tails.exact.tilted import _log_characteristic


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 300, 30_000])
@pytest.mark.parametrize("count", [64, 384])
@pytest.mark.parametrize("crowded", [False, True])
def test_the_gridded_characteristic_function_is_within_its_stated_error(n, count, crowded):
    rng = np.random.default_rng(n)
    a, shape, period = rng.standard_t(2, n), rng.uniform(-2, 1 / 3, n), 17.0
    a, mean = np.sign(a) if crowded else a, np.abs(shape)
    found, error = _log_characteristic(a, mean, shape, period, count)
    truth = [mean / shape @ np.log(1 + shape * np.expm1(2j * np.pi * k * a / period)) for k in range(count)]
    assert np.abs(found - truth).max() <= error < 1e-7


@pytest.mark.parametrize("u", [0.5, 400.0, -400.0])
def test_a_table_can_be_tilted_beyond_the_range_of_exp(u):
    values, masses, out = np.array([-3.01, -3, 2, 2.01]), np.array([0.1, 0.3, 0.4, 0.2]), np.empty(4)
    tilt_table(values, masses, u, out)
    assert out == pytest.approx(special.softmax(u * values + np.log(masses)), rel=1e-10)
