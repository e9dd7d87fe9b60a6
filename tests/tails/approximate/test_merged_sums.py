import numpy as np
import pytest

import pyspacrt as ps
from pyspacrt.tails.approximate.merged_sums import merged_block
from pyspacrt.tails.approximate.sum_block import SumBlock
from pyspacrt.tails.options import TailOptions


@pytest.mark.parametrize("z", [0.01, 4.0])
def test_large_terms_stay_as_they_are_even_near_the_centre(z):
    rng = np.random.default_rng(0)
    large = 1 + np.arange(6) * 1e-4
    block = merged_block(ps.laws.Poisson(0.01), np.r_[large, rng.normal(0, 0.01, 3000)][None], np.array([z]))
    assert np.isin(large, block._weights).all() and block._weights.size < 1000


def test_merging_keeps_the_lyapunov_ratio():
    rng = np.random.default_rng(1)
    law, weights, z = ps.laws.Poisson(rng.uniform(2, 5, 3000)), rng.normal(size=3000), np.array([3.0])
    merged = merged_block(law, weights[None], z).saddlepoints(z, TailOptions())
    assert merged.skew == pytest.approx(SumBlock(law, weights).saddlepoints(z, TailOptions()).skew, rel=1e-3)
