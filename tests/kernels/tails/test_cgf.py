import math

import mpmath as mp
import numpy as np
import pytest

from pyspacrt import laws
from pyspacrt.tails.approximate.weighted_sum import WeightedSum


@pytest.mark.parametrize(("small", "highest"), [(1e-16, 2.0), (1e-10, math.inf)])
def test_a_weight_that_is_rounding_noise_does_not_extend_the_support(small, highest):
    assert WeightedSum(laws.Poisson(2.0), np.array([-1, small])).highest == highest


@pytest.mark.parametrize("t", [699.0, 701.0, 1e4])
def test_a_bernoulli_cgf_stays_right_where_exp_overflows(t):
    assert laws.Bernoulli(0.3).cgf(t) == pytest.approx(
        [np.logaddexp(np.log(0.7), np.log(0.3) + t) - 0.3 * t], rel=1e-12
    )


@pytest.mark.parametrize("t", [1e-9, -1e-5, 0.1, 3.0])
def test_a_tables_cgf_keeps_its_digits_near_zero(t):
    with mp.workdps(50):
        expected = mp.log(mp.exp(-mp.mpf(t)) * 0.75 + mp.exp(3 * mp.mpf(t)) * 0.25)
    assert laws.Categorical([-1, 3], [0.75, 0.25]).cgf(t) == pytest.approx([float(expected)], rel=1e-12, abs=0)
