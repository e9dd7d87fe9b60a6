"""The compiled exact tail of sums that have too few events for a short inversion."""

import itertools

import numpy as np
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt.kernels.tails.few_events import few_events_tail
from pyspacrt.tails.approximate.sum_block import SumBlock


def on_the_grid(weights, chances, total, sign):
    terms = ps.laws.Bernoulli(chances)._terms(sign * weights, None, 0.0)[0]
    return few_events_tail(terms, sign * (total - weights @ chances), True)


def compiled(weights, chances, total, sign):
    z = (total - weights @ chances) / np.sqrt(weights**2 @ (chances * (1 - chances)))
    block = SumBlock(ps.laws.Bernoulli(chances), weights)
    (found,) = block.upper_tails(np.zeros(1, int), np.array([sign]), np.array([sign * z]), np.array([-np.inf]), 0.05)
    return np.exp(found["log_tail"]), found["error"] + found["atoms"]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_against_enumeration(seed, sign):
    rng = np.random.default_rng(seed)
    means = rng.lognormal(np.log(rng.choice([1e-4, 0.01, 0.1])), 0.6, 14)
    weights, chances = np.r_[1, 1, 1, 2, np.zeros(10)] - means, rng.uniform(0.02, 0.25, 14)
    draws = np.array(list(itertools.product((0, 1), repeat=14)))
    masses, total = np.where(draws, chances, 1 - chances).prod(axis=1), weights @ (rng.random(14) < 0.25)
    tail, doubt = compiled(weights, chances, total, sign)
    assert tail == pytest.approx(masses[sign * (draws @ weights - total) >= -1e-12].sum(), rel=0.03) and doubt < 0.025


@pytest.mark.parametrize(("counts", "others"), [(0, 0), (0, 3), (1, 0), (1, 4), (3, 6)])
def test_ties_on_a_lattice_count_in_both_tails(counts, others):
    weights, chances = np.r_[np.full(8, 0.996), np.full(400, -0.004)], np.full(408, 0.01)
    k, n = np.ogrid[:9, :60]
    masses, sums = stats.binom.pmf(k, 8, 0.01) * stats.binom.pmf(n, 400, 0.01), 0.996 * k - 0.004 * n
    for sign in (1.0, -1.0):
        expected = masses[sign * (sums - sums[counts, others]) >= -1e-12].sum()
        assert on_the_grid(weights, chances, sums[counts, others], sign)[0] == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize(("size", "chance"), [(1000, 0.001), (300, 0.01), (5000, 0.00002), (40, 0.1)])
@pytest.mark.parametrize("count", range(1, 7))
def test_a_tie_of_more_events_than_are_expected_is_counted_whole(size, chance, count):
    weights, chances = np.full(size, 0.37), np.full(size, chance)
    upper, lower = stats.binom.sf(count - 1, size, chance), stats.binom.cdf(count, size, chance)
    for sign, expected in ((1.0, upper), (-1.0, lower)):
        tail, doubt = on_the_grid(weights, chances, 0.37 * count, sign)
        assert expected < 1e-8 or abs(tail / expected - 1) <= doubt + 2e-4


@pytest.mark.parametrize("z", [-1.5, 1, 3, 5])
def test_a_few_events_of_both_signs_are_blurred(z):
    rng = np.random.default_rng(0)
    weights, chances = rng.normal(size=600), np.full(600, 0.008)
    s = z * np.sqrt(weights**2 @ (chances * (1 - chances)))
    expected = ps.tail_probability(ps.laws.Bernoulli(chances), weights, s, tail="exact").pvalue
    tail, doubt = compiled(weights, chances, s + weights @ chances, 1.0)
    assert tail == pytest.approx(expected, rel=0.01) and doubt < 0.025


@pytest.mark.parametrize(
    ("size", "chance", "count", "must_answer"),
    [
        pytest.param(20, 0.28, 9, True, id="small odds"),
        pytest.param(60, 0.75, 50, False, id="odds over 1"),
        pytest.param(100, 0.001, 5, True, id="a small tail"),
        pytest.param(100, 0.001, 10, False, id="a tail as small as rounding"),
    ],
)
def test_a_binomial_tail_is_right_or_declined(size, chance, count, must_answer):
    tail, _ = on_the_grid(np.ones(size), np.full(size, chance), count - 0.5, 1.0)
    is_right = tail == pytest.approx(stats.binom.sf(count - 1, size, chance), rel=1e-4, abs=0)
    assert is_right or (np.isnan(tail) and not must_answer)


@pytest.mark.parametrize(
    ("deficit", "misplaced_by"), [pytest.param(0.05, 2e-5, id="merging"), pytest.param(1e-5, 2e-7, id="rounding")]
)
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_tie_counts_although_the_observed_sum_is_slightly_off(deficit, misplaced_by, sign):
    """The observed sum has one count, and none of the other events."""
    weights, chances = np.r_[np.ones(8), np.full(40, -deficit)], np.r_[np.full(8, 0.01), np.full(40, 0.05)]
    k, n = np.ogrid[:9, :41]
    masses = stats.binom.pmf(k, 8, 0.01) * stats.binom.pmf(n, 40, 0.05)
    expected = masses[sign * (k - deficit * n - 1) >= -1e-12].sum()
    assert on_the_grid(weights, chances, 1 + sign * misplaced_by, sign)[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("total", [0.45, 1.55])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_deficits_that_add_up_to_several_units(total, sign):
    weights, chances = np.r_[np.ones(20), np.full(40, -0.3)], np.full(60, 0.1)
    k, n = np.ogrid[:21, :41]
    expected = (stats.binom.pmf(k, 20, 0.1) * stats.binom.pmf(n, 40, 0.1))[sign * (k - 0.3 * n - total) >= 0].sum()
    assert on_the_grid(weights, chances, total, sign)[0] == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("mean", [6.6, 6.8, 7.0])
def test_a_small_tie_that_a_coarse_grid_spreads_out_is_noticed(mean):
    tail, doubt = on_the_grid(np.ones(1000), np.full(1000, mean / 1000), 15.0, -1.0)
    assert abs(tail / stats.binom.cdf(15, 1000, mean / 1000) - 1) <= doubt + 2e-4
