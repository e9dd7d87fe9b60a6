import numpy as np
import pytest
from scipy import special

from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.glm import fit_glm
from pyspacrt.models.sketch import Sketch, _calibrated_copies, sample_rows

N = 17_000


def design_of(z):
    return build_design(parse_covariates(z, len(z)))


def test_calibration_leaves_every_weight_positive():
    design = design_of(np.random.default_rng(0).lognormal(size=(2000, 4)))
    sample = sample_rows(design, 50, 1)
    assert _calibrated_copies(design, sample, design.columns[:, sample.rows]).min() > 0


@pytest.mark.parametrize("kind", ["few events", "mostly events", "separated"])
def test_a_response_that_a_sketch_cannot_vouch_for_solves_the_score_equations_in_full(kind):
    rng = np.random.default_rng(1)
    z = np.c_[rng.normal(size=N), rng.random(N) < 0.3]
    chances = {"few events": 1e-3, "mostly events": 0.9, "separated": 0.05 * (1 - z[:, 1])}[kind]
    y = rng.random(N) < chances * special.expit(2 + z[:, 0] / 2)
    design = design_of(z)
    (beta,), failed = Sketch.of(design).fit_indicators([np.flatnonzero(y)])
    residual = y - special.expit(design.matrix() @ beta[:-1])
    assert not failed.any() and np.abs(residual @ design.matrix()).max() < 1e-7 * y.sum() ** 0.5


def test_counts_with_a_steep_covariate_have_the_dispersion_and_means_of_the_full_fit():
    rng = np.random.default_rng(2)
    z = rng.normal(size=(N, 10))
    y = rng.poisson(np.exp(z[:, :4].sum(axis=1) * 0.7) * rng.gamma(20, 1 / 20, N)).astype(np.float32)
    design = design_of(z)
    (fit,), _ = Sketch.of(design).fit_counts(y[None], "two_step", np.empty((1, N), np.float32))
    full = fit_glm(design, y.astype(float), "negative_binomial")
    assert fit.dispersion == pytest.approx(full.dispersion, rel=2e-3)
    np.testing.assert_allclose(fit.mean, full.mean, rtol=1e-3)


def test_calibrated_weights_give_the_designs_moments():
    design = design_of(np.random.default_rng(3).normal(size=(4000, 2)))
    sample = sample_rows(design, 400, 1)
    columns = design.columns[:, sample.rows]
    copies = _calibrated_copies(design, sample, columns)
    for power in range(4):
        assert columns**power @ copies / 4000 == pytest.approx(np.mean(design.columns**power, axis=1), abs=1e-7)


def test_a_rare_response_is_fitted_to_within_a_thousandth_of_a_standard_error():
    rng = np.random.default_rng(4)
    z = rng.normal(size=(N, 10))
    y = rng.random(N) < special.expit(z[:, :2].sum(axis=1) - 5.7)
    design = design_of(z)
    (beta,), _ = Sketch.of(design).fit_indicators([np.flatnonzero(y)])
    x = design.matrix()
    means = special.expit(x @ beta[:-1])
    score = (y - means) @ x
    assert score @ np.linalg.solve((x.T * means * (1 - means)) @ x, score) < 1e-6
