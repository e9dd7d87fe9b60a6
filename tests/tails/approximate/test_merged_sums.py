from unittest import mock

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


@pytest.mark.parametrize(("people", "is_merged"), [(1500, False), (2500, True)])
def test_a_scan_merges_the_terms_of_a_long_cohort_only(people, is_merged):
    rng = np.random.default_rng(2)
    dosages = rng.beta(0.1, 1, (people, 2))
    trait = rng.binomial(1, 0.02 + 0.1 * dosages[:, 0])
    with mock.patch("pyspacrt.tails.approximate.merged_sums.merged_block", wraps=merged_block) as merging:
        table = ps.run_gwas(dosages, trait, rng.normal(size=(people, 2)), threads=1)
    assert table["p_value"][0] < 0.01 and merging.called == is_merged
