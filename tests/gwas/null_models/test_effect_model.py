import numpy as np
import pytest

from pyspacrt.gwas.null_models.effect_model import penalised_fit, poisson_curve


def fitted_log_rate(observed, expected, pull=0.0):
    """Of one Poisson count, whose maximum-likelihood estimate is log(observed / expected)."""
    likelihood = poisson_curve(np.array([expected])).likelihood(np.array([observed - expected]), np.ones((1, 1)))
    return penalised_fit(likelihood, np.zeros(1), pull)[0]


def test_a_large_effect_is_fitted_to_convergence():
    assert fitted_log_rate(300, 100.0) == pytest.approx(np.log(3), rel=1e-3)


def test_a_pull_of_a_half_adds_half_an_event():
    assert fitted_log_rate(3, 2.0, pull=0.5) == pytest.approx(np.log(3.5 / 2), rel=0.02)


def test_an_effect_stays_moderate_under_separation():
    assert -15 < fitted_log_rate(0, 1e6) < -3
