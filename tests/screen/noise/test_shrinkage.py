import numpy as np
import pytest

from pyspacrt.screen.noise import shrinkage
from pyspacrt.screen.noise.shrinkage import TAUS, normal_log_likelihood, on_grid, posterior_variance, shrunk_posteriors


def likelihoods(taus, contrasts, rng, variance=1e-3):
    squares = (rng.normal(size=(taus.size, contrasts)) * np.sqrt(variance + taus**2)[:, None]) ** 2
    return squares, on_grid(lambda value: normal_log_likelihood(squares, variance + value).sum(axis=1))


def test_the_spline_keeps_the_posterior_of_the_whole_grid():
    squares, interpolated = likelihoods(np.geomspace(0.003, 1, 40), 60, np.random.default_rng(0))
    exact = normal_log_likelihood(squares[..., None], 1e-3 + TAUS**2).sum(axis=1)
    assert posterior_variance(interpolated).mean == pytest.approx(posterior_variance(exact).mean, rel=0.03)


@pytest.mark.parametrize(("spread", "slope"), [(0.0, 0.0), (0.7, 0.0), (0.2, 0.8)])
def test_the_posterior_s_mean_and_uncertainty_are_those_of_the_truth(spread, slope):
    rng = np.random.default_rng(1)
    features = rng.normal(0, 0.6, (3000, 2))
    taus = 0.15 * np.exp(spread * rng.normal(size=3000) + slope * features[:, 1])
    squares, found = likelihoods(taus, 4, rng)
    mean, uncertainty = posterior_variance(shrunk_posteriors(found, features))
    assert np.mean(taus**2 / mean) == pytest.approx(1, abs=0.08)
    assert np.mean((taus**2 - mean) ** 2 / uncertainty) < 1.25
    assert np.mean(np.log(mean / taus**2) ** 2) < np.mean(np.log(squares.mean(axis=1) / taus**2) ** 2) * (
        1 if spread > 0.5 else 0.3
    )


def test_one_gene_alone_gets_about_the_chi_square_s_own_uncertainty():
    found = on_grid(lambda value: 40 * normal_log_likelihood(np.array([0.04]), 1e-6 + value))
    mean, uncertainty = posterior_variance(shrunk_posteriors(found, np.zeros((1, 2))))
    assert mean == pytest.approx(0.04 * 40 / 38, rel=0.02) and uncertainty / mean**2 == pytest.approx(2 / 36, rel=0.05)


@pytest.mark.parametrize("variance", [0.0, 0.5])
def test_unevenness_is_the_variance_of_the_units_factors(variance):
    rng = np.random.default_rng(2)
    factors = rng.gamma(1 / variance, variance, 400) if variance else np.ones(400)
    ratios = rng.chisquare(1, (200, 400)) * (0.5 + 0.5 * factors)
    assert shrinkage.unevenness(ratios, np.full(ratios.shape, 0.5), np.ones(ratios.shape)) == pytest.approx(
        variance, abs=0.1
    )
