import mpmath as mp
import numpy as np
import pytest

from pyspacrt import laws
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.exact.tilted import _log_characteristic, tilt


@mp.workdps(40)
def errors(law, generating_function, period, s=0.0, t=0.0):
    """For one draw W, with E exp(u W) as given: phi's largest relative error, and the error that it states."""
    phi, stated = tilt(WeightedSum(law, np.ones(1)), s, t).characteristic(period, 64)
    relative = []
    for k in range(0, 64, 7):
        iw = 2j * mp.pi * k / period
        truth = generating_function(t + iw) / generating_function(mp.mpf(t)) * mp.exp(-iw * (mp.mpf(s) + law.mean[0]))
        relative.append(abs(complex(phi[k]) / truth - 1))
    return max(relative), stated


def test_a_long_tables_characteristic_function_is_within_its_stated_error():
    values = np.random.default_rng(0).exponential(size=200)
    error, stated = errors(laws.Empirical(values), lambda u: mp.fsum(mp.exp(u * v) for v in values), 300.0, t=0.5)
    assert error <= stated < 1e-9


@pytest.mark.parametrize(("period", "s"), [(700.3, 0.0), (1e9, 0.0), (700.3, 1e9)])
def test_a_binomials_characteristic_function_is_within_its_stated_error(period, s):
    error, stated = errors(laws.Binomial(8, 0.375), lambda u: (5 + 3 * mp.exp(u)) ** 8, period, s)
    assert error <= stated < 1e-5


def test_a_large_mean_costs_little_accuracy():
    error, stated = errors(laws.Poisson(1e8), lambda u: mp.exp(10**8 * mp.expm1(u)), 1e6)
    assert error < 1e-6 and stated < 1e-6


@pytest.mark.parametrize("terms", [2, 20, 5000])
def test_the_gridded_transform_is_within_its_stated_error(terms):
    means = np.random.default_rng(1).uniform(850, 950, terms)
    log_phi, stated = _log_characteristic(np.full(terms, 1.3), means, np.zeros(terms), 37.1, 64)
    truth = means.sum() * np.expm1(2j * np.pi * 1.3 / 37.1 * np.arange(64))
    assert np.abs(log_phi - truth).max() <= stated < max(3e-7, 1e-11 * means.sum())


def test_the_gridded_transform_allows_for_its_truncated_series():
    log_phi, stated = _log_characteristic(np.ones(1), np.array([1e-5]), np.array([1e-5]), 37.1, 64)
    truth = np.log1p(1e-5 * np.expm1(2j * np.pi / 37.1 * np.arange(64)))
    assert np.abs(log_phi - truth).max() <= stated


def test_a_counts_tilt_does_not_overflow():
    phi, _ = tilt(WeightedSum(laws.Poisson(1e-304), np.ones(1)), 1.0, 800.0).characteristic(10.0, 64)
    assert np.isfinite(phi).all() and phi[0] == pytest.approx(1)


def test_a_binomial_under_a_huge_tilt_is_at_its_greatest_value():
    tilted = tilt(WeightedSum(laws.Binomial(3, 0.5), np.ones(1)), 0.0, 800.0)
    ((values, masses),) = tilted.distributions()
    assert masses.sum() == pytest.approx(1) and tilted.offset + values @ masses == pytest.approx(1.5)
    assert np.abs(tilted.offset + values).max() <= 1.5, "Only outcomes that the binomial can have take up room."
    phi, _ = tilted.characteristic(10.0, 64)
    assert phi == pytest.approx(np.exp(0.3j * np.pi * np.arange(64)))
