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


def measured(taus, freedom, variance=1e-6):
    """The log likelihoods of genes whose mean squares are just what these `taus` lead one to expect."""
    squares = variance + np.array(taus)[:, None] ** 2
    return np.array(freedom)[:, None] * normal_log_likelihood(squares, variance + TAUS**2)


def test_two_genes_make_no_steep_trend_for_a_third():
    features = np.array([[-0.01, 0], [0.01, 0], [0.04, 0]])
    posteriors = shrunk_posteriors(measured([0.03, 0.1, 1], [50, 50, 0]), features)
    assert 0.03 < TAUS[posteriors[2].argmax()] < 0.1


def test_without_information_a_unit_s_factor_is_as_uneven_as_an_exponential_one():
    assert shrinkage.unevenness(np.ones((5, 4)), np.full((5, 4), 1e-6), np.ones((5, 4))) == pytest.approx(1)


@pytest.mark.parametrize("tau", [0.01, 1.0])
def test_a_gene_set_may_be_ten_times_as_noisy_or_as_quiet_as_a_typical_gene(tau):
    posterior = shrinkage.composite_prior(0.1**2) + measured([tau], [30])
    assert posterior_variance(posterior).mean == pytest.approx(tau**2, rel=0.25)


def test_precise_genes_without_noise_do_not_hide_the_noise_of_the_others():
    variances, squares = np.repeat([[1e-3, 0.01], [8e-4, 0.01 + 0.1**2]], 50, axis=1)
    found = 4 * normal_log_likelihood(squares[:, None], variances[:, None] + TAUS**2)
    posteriors = shrunk_posteriors(found, shrinkage.trend_features(variances, np.ones(100)))
    assert posterior_variance(posteriors).mean[-1] == pytest.approx(0.1**2, rel=0.2)


def test_the_trend_is_not_left_at_a_local_maximum_without_noise():
    variances = np.repeat([1e-4, 0.01], 50)
    squares = np.repeat([8e-5, 0.02], 50)  # The second half has tau^2 = 0.02 - 0.01.
    log_likelihoods = 4 * normal_log_likelihood(squares[:, None], variances[:, None] + TAUS**2)
    posteriors = shrunk_posteriors(log_likelihoods, shrinkage.trend_features(variances, np.ones(100)))
    assert posterior_variance(posteriors).mean[50:] == pytest.approx(0.01, rel=0.3)
