import numpy as np
import pytest
from scipy import stats

from pyspacrt.scan.shrinkage import EffectPrior


def shrunk(estimates, errors, pieces=1):
    prior = EffectPrior()
    for rows in np.array_split(np.arange(estimates.size), pieces):
        prior.add(estimates[rows], errors[rows])
    return prior.shrunk(estimates, errors)


def simulated(n=40_000):
    rng = np.random.default_rng(0)
    errors = np.exp(rng.uniform(-3, 0, n))
    return rng.normal(0, 0.8, n) * (rng.random(n) < 0.1) + rng.normal(0, errors), errors


def test_it_finds_the_posterior_mean_under_the_true_prior():
    estimates, errors = simulated()
    slab = 0.1 * stats.norm.pdf(estimates, 0, np.hypot(errors, 0.8))
    expected = estimates * 0.64 / (0.64 + errors**2) * slab / (slab + 0.9 * stats.norm.pdf(estimates, 0, errors))
    assert np.mean((shrunk(estimates, errors) - expected) ** 2) < 1e-3 * np.mean((estimates - expected) ** 2)


def test_one_clear_effect_among_nulls_stays_and_the_rest_vanish():
    estimates = np.append(np.random.default_rng(0).normal(0, 0.2, 20_000), [-2.5, np.nan])
    found = shrunk(estimates, np.full(estimates.size, 0.2))
    assert found[-2] == pytest.approx(-2.5, rel=0.02) and np.isnan(found[-1])
    assert np.mean(found[:-2] ** 2) < 0.002 * np.mean(estimates[:-2] ** 2)


def test_neither_the_order_nor_the_pieces_nor_a_rounding_error_matter():
    estimates, errors = simulated(5000)
    again = shrunk(estimates[::-1] * (1 + 1e-9), errors[::-1], pieces=7)[::-1]
    np.testing.assert_allclose(again, shrunk(estimates, errors), rtol=1e-6)
