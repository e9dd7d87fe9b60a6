"""The dispersion at fixed means, against the negative-binomial likelihood itself."""

import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, stats

from pyspacrt.kernels.fits.dispersion import ml_dispersion


@mp.workdps(40)
def test_a_small_dispersion_of_large_counts_solves_the_likelihood_equation():
    y = np.array([1930.0, 2000, 2070])

    def log_likelihood(size):
        return sum(
            mp.loggamma(k + size) - mp.loggamma(size) - k * mp.log(size) - (k + size) * mp.log1p(2000 / size) for k in y
        )

    size = mp.findroot(lambda size: mp.diff(log_likelihood, size), (2000, 5000), solver="anderson")
    assert ml_dispersion(y, np.full(3, 2000.0)) == pytest.approx(float(1 / size), rel=1e-8, abs=0)


@pytest.mark.parametrize(("largest", "is_higher"), [(8, True), (3, False)])
def test_a_second_maximum_is_taken_only_if_it_is_higher_than_that_at_zero(largest, is_higher):
    """One large count that equals its mean makes the likelihood fall at first."""
    y = np.r_[1000.0, np.tile([0, 0, 0, largest], 2)]
    mean = np.r_[1000, np.full(8, largest / 4)]

    def loss(eta):
        return stats.poisson.logpmf(y, mean).sum() - stats.nbinom.logpmf(y, 1 / eta, 1 / (1 + eta * mean)).sum()

    second = optimize.minimize_scalar(loss, bounds=(0.3, 30), options={"xatol": 1e-8})
    assert loss(1e-5) > 0 and second.x > 0.4 and (second.fun < 0) == is_higher
    assert ml_dispersion(y, mean) == pytest.approx(second.x * is_higher, rel=1e-5)


def test_the_maximum_is_found_beside_an_absurdly_large_mean():
    y, mean = 1.0 * np.random.default_rng(0).poisson(20, 5000), np.r_[1e40, np.full(4999, 20.0)]

    def loss(eta):
        return -stats.nbinom.logpmf(y, 1 / eta, 1 / (1 + eta * mean)).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.01, 1), options={"xatol": 1e-9}).x
    assert ml_dispersion(y, mean) == pytest.approx(best, rel=1e-5)
