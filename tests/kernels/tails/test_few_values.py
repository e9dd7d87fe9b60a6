"""The compiled enumeration of sums with a few distinct weights."""

import itertools

import numpy as np
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt.kernels.tails.few_values import few_values_tail


def tail_of(weights, chances, total):
    return few_values_tail(ps.laws.Bernoulli(chances)._terms(weights, None, 0.0)[0], total - weights @ chances)


@pytest.mark.parametrize("seed", range(20))
def test_against_all_outcomes(seed):
    rng = np.random.default_rng(seed)
    weights = rng.choice(np.r_[0, 1, -1, rng.normal(size=seed % 3)], 14)
    chances = rng.uniform(0.01, 0.28, 14)
    draws = np.array(list(itertools.product((0, 1), repeat=14)))
    masses, total = np.where(draws, chances, 1 - chances).prod(axis=1), weights @ (rng.random(14) < 0.4)
    assert tail_of(weights, chances, total) == pytest.approx(masses[draws @ weights >= total - 1e-12].sum(), rel=1e-6)


def test_many_distinct_weights_are_declined():
    assert np.isnan(tail_of(np.linspace(1, 2, 30), np.full(30, 0.1), 4.0))


def test_weights_that_differ_by_rounding_are_one_value():
    weights = 1 + np.random.default_rng(0).normal(0, 3e-8, 30)
    assert tail_of(weights, np.full(30, 0.1), 6.0) == pytest.approx(stats.binom.sf(5, 30, 0.1), rel=1e-6)


@pytest.mark.parametrize(
    ("size", "chance", "count", "must_answer"),
    [
        pytest.param(20, 0.28, 9, True, id="small odds"),
        pytest.param(60, 0.49, 45, False, id="odds near 1"),
        pytest.param(2500, 0.1, 280, True, id="many events"),
        pytest.param(7030, 0.1, 750, False, id="the chance of no event underflows"),
        pytest.param(100, 0.01, 10, True, id="a small tail"),
        pytest.param(100, 0.01, 17, False, id="a tail as small as the dropped states"),
    ],
)
def test_a_binomial_tail_is_right_or_declined(size, chance, count, must_answer):
    weights = np.r_[np.ones(size - 1), 1 + 1e-3]
    tail = tail_of(weights, np.full(size, chance), count - 0.5)
    is_right = tail == pytest.approx(stats.binom.sf(count - 1, size, chance), rel=1e-6, abs=0)
    assert is_right or (np.isnan(tail) and not must_answer)
