import numpy as np
import pytest
from scipy import special, stats

import pyspacrt as ps
from pyspacrt.tails.approximate.monte_carlo import count_beyond
from pyspacrt.tails.approximate.weighted_sum import WeightedSum


def test_resamples_that_tie_up_to_rounding_count_in_both_tails():
    total = WeightedSum(ps.laws.Bernoulli(0.5), np.ones(2))
    counts = count_beyond(total, 1e-15, -1e-15, 2000, np.random.default_rng(0))
    assert counts == pytest.approx((1500, 1500), rel=0.05)


def test_a_long_tables_saddlepoint_solves_its_equation_near_the_edge():
    values = np.random.default_rng(1).gamma(2, size=2000)
    centred, total = values - values.mean(), WeightedSum(ps.laws.Empirical(values), np.ones(8))
    s = 8 * centred.min() * 0.985
    assert 8 * special.softmax(total.saddlepoint(s).t * centred) @ centred == pytest.approx(s, rel=1e-9)


def test_non_carriers_keep_their_variance():
    total = WeightedSum(ps.laws.Normal(0, 1), np.ones(25), carriers=np.arange(5))
    assert total.saddlepoint(15.0).log_tail == pytest.approx(stats.norm.logsf(3), rel=1e-9)


def test_there_is_no_saddlepoint_within_rounding_of_the_edge():
    total = WeightedSum(ps.laws.Bernoulli(0.25), np.ones(4))
    assert np.isnan(total.saddlepoint(3 - 1e-13).t) and total.saddlepoint(2.9).t > 0


def test_a_large_mean_gives_normal_resamples_no_ties():
    total = WeightedSum(ps.laws.Normal(1e12, 1), np.ones(4))
    counts = count_beyond(total, 1.0, -1.0, 4000, np.random.default_rng(2))
    assert counts == pytest.approx([4000 * stats.norm.sf(0.5)] * 2, rel=0.1)
