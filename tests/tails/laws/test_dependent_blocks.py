import numpy as np
import pytest

import pyspacrt as ps


@pytest.mark.parametrize("scale", [1e-170, 1, 1e170])
def test_twins_are_one_coin_of_twice_the_weight_at_any_scale(scale):
    a = np.random.default_rng(0).uniform(1, 2, 10)
    twins = ps.laws.Blocks([[[0, 0], [1, 1]]] * 10, [[0.7, 0.3]] * 10)
    found = ps.tail_probability(twins, scale * np.repeat(a, 2), scale * 8, tail="saddlepoint")
    coins = ps.tail_probability(ps.laws.Bernoulli(0.3), 2 * a, 8, tail="saddlepoint")
    assert found.pvalue == pytest.approx(coins.pvalue, rel=1e-8, abs=0)
