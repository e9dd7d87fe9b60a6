"""The estimate of a normal tail's error must cover the true one, for sums of equal weights whose tails are known."""

import math

import numpy as np
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt.tails.approximate.near_normal import NearNormal

LEVELS = (np.arange(4000) + 0.5) / 4000


def estimate(law, n, z, is_outward):
    return NearNormal([law]).error(np.array([z]), (n * law.variance) ** -0.5, is_outward)[0]


@pytest.mark.parametrize("z", [0.0, 2.0])
def test_it_covers_the_steps_of_a_lattice(z):
    true_error = stats.binom.sf(49 + 5 * z, 100, 0.5) / stats.norm.sf(z) - 1
    assert estimate(ps.laws.Rademacher(), 100, z, is_outward=False) > 0.8 * true_error


def test_it_covers_the_kurtosis_of_a_symmetric_law():
    """Irwin and Hall's formula gives the chance that 30 uniform terms add up to less than 10."""
    tail = sum((-1) ** k * math.comb(30, k) * (10 - k) ** 30 for k in range(10)) / math.factorial(30)
    z = 5 / np.sqrt(30 / 12)
    assert estimate(ps.laws.Empirical(LEVELS), 30, z, is_outward=True) > abs(tail / stats.norm.sf(z) - 1) > 0.05


def test_it_covers_skewness_in_one_tail_and_in_both():
    law, total = ps.laws.Empirical(stats.gamma.ppf(LEVELS, 4)), stats.gamma(4 * 2500)
    assert estimate(law, 2500, 2.0, is_outward=False) > total.sf(10_200) / stats.norm.sf(2) - 1
    both_tails = total.sf(10_500) + total.cdf(9500)
    assert estimate(law, 2500, 5.0, is_outward=True) > both_tails / (2 * stats.norm.sf(5)) - 1


def test_there_is_no_estimate_for_a_tilt_beyond_the_table():
    assert estimate(ps.laws.Empirical(LEVELS), 1, 5.0, is_outward=True) == np.inf
