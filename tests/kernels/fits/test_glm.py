import numpy as np
import pytest
from scipy.special import logit

from pyspacrt.kernels.fits.glm import polish
from pyspacrt.kernels.fits.glm_sweep import Model
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.glm import NO_OFFSET, fit_coefficients, fit_glm, fitted_means


def design_of(z):
    return build_design(parse_covariates(z, len(z)))


@pytest.mark.parametrize("logistic", [False, True])
def test_a_response_without_events_has_means_of_exactly_zero_in_single_precision(logistic):
    design, means = design_of(np.arange(10.0)), np.empty((1, 10), np.float32)
    fitted_means(design, logistic, NO_OFFSET, fit_coefficients(design, np.zeros((1, 10)), logistic)[0], means)
    assert not means.any()


@pytest.mark.parametrize(("copies", "is_given_up"), [(1.0, False), (10.0, True)])
def test_a_polish_is_given_up_if_the_sketch_s_hessian_is_far_off(copies, is_given_up):
    """With too large a Hessian the steps are short, and soon look like the last ones."""
    design, y = design_of(np.tile([-1.0, 1.0], 200)).arrays, (np.arange(400) < 100).astype(np.float32)[None]
    error = (400 * 0.25 * 0.75) ** -0.5
    beta, pending = np.array([[logit(0.25) + 0.2 * error, 0, 0]]), np.ones(1, bool)
    model = Model(True, np.zeros(1), NO_OFFSET, np.full(400, copies))
    polish(design, y, design, y, model, np.array([2e-3]), beta, pending)
    assert pending[0] == is_given_up
    assert (abs(beta[0, 0] - logit(0.25)) > 0.01 * error) == is_given_up


def assert_score_equations_hold(z, y, family):
    design = design_of(z)
    fit = fit_glm(design, y, family)
    assert fit.converged and np.abs((y - fit.mean) @ design.matrix()).max() < 1e-6 * np.sqrt(y.sum())


def test_a_huge_count_at_an_outlying_covariate_is_fitted():
    z = np.r_[1000, np.random.default_rng(0).normal(size=999)]
    assert_score_equations_hold(z, np.r_[1e6, np.ones(999)], "poisson")


@pytest.mark.parametrize(
    "seed",
    [
        *(pytest.param(seed, id=f"the others would drift, {seed}") for seed in (398, 699, 2037)),
        *(pytest.param(seed, id=f"a row would come back, {seed}") for seed in (944, 1035, 1082)),
    ],
)
def test_a_separated_fit_is_not_pushed_along_a_step_that_would_spoil_it(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([12, 30, 60, 300]))
    wild = rng.standard_cauchy(n), rng.lognormal(0, 2, n)
    rare = (rng.random(n) < 0.05) * rng.lognormal(0, rng.choice([0, 3]), n)
    z = np.column_stack([*wild, rare, rng.normal(size=n)])
    y = 1.0 * rng.poisson(rng.choice([2 / n, 0.2, 50]) * np.exp(2 * z[:, 3]))
    y[0] += rng.choice([0, 1e5])
    assert_score_equations_hold(z, y if seed % 2 else np.minimum(y, 1), "poisson" if seed % 2 else "binomial")


def test_a_start_that_is_exact_in_single_precision_is_still_improved():
    z = np.resize([-1.0, 1.0], 1000)
    fit = fit_glm(design_of(z), np.ones(1000), "poisson", offset=2e-8 * z)
    np.testing.assert_allclose(fit.mean, 1, rtol=1e-9)
