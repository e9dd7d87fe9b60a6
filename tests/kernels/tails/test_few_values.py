"""The compiled enumeration of sums with a few distinct weights."""

import itertools

import numpy as np
import pytest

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
