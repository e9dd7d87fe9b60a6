import itertools
import math
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt import laws
from pyspacrt.kernels.tails.block_exact import EXACT
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.exact import bounded_tail
from pyspacrt.tails.exact.bounded_tail import compiled_tail, exact_tail
from pyspacrt.tails.exact.inversion import invert


def coins(n):
    """A sum of n biased coins with distinct weights, and a function that gives its tail by listing every outcome."""
    total = WeightedSum(laws.Bernoulli(0.3), np.random.default_rng(0).uniform(1, 2, n))
    outcomes = np.array(list(itertools.product([0, 1], repeat=n)))
    sums = (outcomes - 0.3) @ total.weights
    chances = np.where(outcomes, 0.3, 0.7).prod(axis=1)
    return total, lambda s: chances[sums >= s - 1e-12].sum()


def bounds_of(search):
    return np.array([search.low, search.estimate, search.high]) * math.exp(search.choice.log_scale)


def test_the_bounds_allow_for_rounding():
    p = 1 - 1e-5
    low, high = ps.tail_probability(laws.Bernoulli(p), [1, 1, 1], 3 * (1 - p), tail="exact").bounds
    assert Fraction(low) <= Fraction(p) ** 3 <= Fraction(high)


@mp.workdps(40)
def test_the_bounds_allow_for_the_rounding_of_a_large_logarithm():
    low, _, high = exact_tail(WeightedSum(laws.Normal(), np.ones(1)), 1e6, 0.01).tolist()
    assert low <= mp.log(mp.ncdf(-1e6)) <= high


def test_a_cutoff_within_rounding_of_an_end_of_the_support_ties_with_it():
    total, _ = coins(4)
    assert np.exp(exact_tail(total, total.highest + 1e-14, 0.01)) == pytest.approx([0.3**4] * 3, rel=1e-6, abs=0)
    assert np.exp(exact_tail(total, total.lowest + 1e-14, 0.01)).tolist() == [1, 1, 1]


def test_a_short_sum_is_exact_whatever_the_tolerance():
    total, truth = coins(12)
    assert np.exp(exact_tail(total, 3.0, 0.5)) == pytest.approx([truth(3.0)] * 3, rel=1e-6, abs=0)


@pytest.fixture
def compiled(monkeypatch):
    """The record that the compiled route's kernel is made to return: a tail of 0.01, at first without error."""
    tails = np.zeros(1, EXACT)
    tails["log_tail"] = math.log(0.01)
    monkeypatch.setattr(bounded_tail.SumBlock, "upper_tails", lambda *_: tails)
    return tails


@pytest.mark.parametrize(
    ("values", "terms", "rtol", "is_preferred", "is_used"),
    [
        (100, 100, 0.01, True, True),
        (100, 10, 0.01, True, False),
        (3, 100, 0.01, True, False),
        (100, 100, 0.01, False, False),
        (1000, 2000, 0.01, False, True),
        (1000, 2000, 1e-4, True, False),
    ],
)
def test_which_sums_take_the_compiled_route(compiled, values, terms, rtol, is_preferred, is_used):
    total = WeightedSum(laws.Empirical(np.arange(values)), np.ones(terms))
    assert (compiled_tail(total, total.sd, rtol, -math.inf, is_preferred) is not None) == is_used


def test_the_compiled_route_allows_for_its_error_and_its_atoms(compiled):
    total = WeightedSum(laws.Poisson(1), np.ones(300))
    compiled["error"], compiled["atoms"] = 0.002, 0.008
    assert np.exp(compiled_tail(total, 40.0, 0.01, -math.inf, True)) == pytest.approx([0.0099, 0.01, 0.0101])
    for compiled["error"], compiled["atoms"] in ((0.01, 0.0), (0.0, 0.1)):
        assert compiled_tail(total, 40.0, 0.01, -math.inf, True) is None


def test_bounds_that_barely_meet_the_tolerance_still_meet_it_with_their_slack(monkeypatch):
    enumerate_tail = bounded_tail.enumerate_tail

    def barely(*arguments, **options):
        listed = enumerate_tail(*arguments, **options)
        return listed._replace(unlisted=listed.found * (0.01 - 1e-9))

    monkeypatch.setattr(bounded_tail, "enumerate_tail", barely)
    low, _, high = exact_tail(coins(12)[0], 1.0, 0.01)
    assert high - low <= math.log1p(0.01)


def test_an_unresolved_atom_at_the_cutoff_is_counted_in_the_estimate(monkeypatch):
    monkeypatch.setattr(bounded_tail, "enumerate_tail", lambda *_, **__: None)
    monkeypatch.setattr(bounded_tail, "_MOST_INVERSIONS", 1)
    total, truth = coins(3)
    s = total.lowest + total.weights.max()
    low, estimate, _ = np.exp(exact_tail(total, s, 0.01))
    assert low < 0.8 * truth(s) and estimate == pytest.approx(truth(s), rel=0.02, abs=0)


def test_the_bounds_of_a_pruned_enumeration_hold():
    total, truth = coins(12)
    search = bounded_tail._Search(total, 2.0, 0.01)
    search._enumerate(32, prune=True)
    low, _, high = bounds_of(search)
    assert 0 < low < 0.99 * truth(2.0) and truth(2.0) <= high


def test_lighter_outcomes_are_listed_until_the_bounds_meet(monkeypatch):
    monkeypatch.setattr(bounded_tail, "_FIRST_MASS_FLOOR", 0.01)
    total, truth = coins(12)
    search = bounded_tail._Search(total, 2.0, 1e-6)
    search._enumerate(1000, prune=False)
    assert bounds_of(search) == pytest.approx([truth(2.0)] * 3, rel=1e-6, abs=0)


def test_an_inversion_that_is_too_coarse_is_refined(monkeypatch):
    monkeypatch.setattr(bounded_tail._Search, "_first_resolution", lambda search: search.choice.sd / 10)
    total = WeightedSum(laws.Bernoulli(0.3), np.random.default_rng(1).uniform(1, 2, 250))
    low, _, high = exact_tail(total, 2 * total.sd, 0.01)
    assert high - low <= math.log1p(0.01)


def test_a_loose_tolerance_lets_little_aliasing_into_the_estimate():
    # Weights this close to 1 are no lattice, but leave the sum within 0.01 of a Poisson count.
    total = WeightedSum(laws.Poisson(40), 1 + np.random.default_rng(2).uniform(0, 1e-6, 250))
    estimate = exact_tail(total, 200.5, 1.0)[1]
    assert estimate == pytest.approx(stats.poisson.logsf(10_200, 10_000), abs=3e-4)


@pytest.mark.parametrize("period", [0.05, 0.5, 2.0])
def test_the_bounds_hold_with_a_period_that_is_too_short(period):
    total, truth = coins(12)
    search = bounded_tail._Search(total, 2.0, 0.01)
    search._take(invert(search.tilted, search.t, period, 256), search.choice.aliased(period))
    low, _, high = bounds_of(search)
    assert low <= truth(2.0) <= high


def test_an_inversion_counts_the_ties_that_an_enumeration_found():
    total, truth = coins(3)
    s = total.lowest + total.weights.max()
    search = bounded_tail._Search(total, s, 0.01)
    search._enumerate(100, prune=True)
    search.low, search.high = 0.0, 1.0
    period = search.choice.period(1e-6)
    search._take(invert(search.tilted, search.t, period, 8192), search.choice.aliased(period))
    assert bounds_of(search) == pytest.approx([truth(s)] * 3, rel=0.01, abs=0)


def test_a_cutoff_within_rounding_of_a_lattice_point_ties_with_it():
    result = ps.tail_probability(laws.Poisson(20), [1], 5 + 1e-13, tail="exact")
    assert result.pvalue == pytest.approx(stats.poisson.sf(24, 20), rel=1e-6, abs=0)


def test_only_whole_multiples_of_a_step_are_a_lattice():
    assert bounded_tail._common_divisor(np.array([0.6, -0.9, 0.0, 1.5])) == pytest.approx(0.3)
    assert bounded_tail._common_divisor(np.array([1, 1 + 1e-9])) == 0
    assert bounded_tail._common_divisor(np.array([1, 1e-15])) == 0


@pytest.mark.parametrize("count", [2010, 2100, 2250])
def test_an_inversion_on_a_lattice_is_exact_whatever_the_tolerance(count):
    search = bounded_tail._Search(WeightedSum(laws.Poisson(2000), np.ones(1)), count - 2000.0, 0.01)
    search._invert()
    assert bounds_of(search) == pytest.approx([stats.poisson.sf(count - 1, 2000)] * 3, rel=1e-7, abs=0)
