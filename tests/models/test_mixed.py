import numpy as np
import pytest
from scipy import sparse, special

from pyspacrt.models.mixed import fit_mixed
from tests.support.method_cohorts import EFFECT, FAMILY, MATRIX, ONES, RNG, N, Z


def test_poisson_mixed_model_against_lme4(r):
    y = RNG.poisson(np.exp(2 + 0.3 * Z[:, 0] + EFFECT))
    code = (
        "m <- lme4::glmer(y ~ z + (1 | id), family = poisson, nAGQ = 0); list(unname(fitted(m)), "
        "unname(lme4::getME(m, 'theta'))^2)"
    )
    means, (tau,) = r(code, ["lme4"], y=y, z=Z, id=FAMILY)
    problem = lambda own: (y - np.exp(own), np.exp(own)), np.full(N, 2.0), MATRIX, FAMILY, ONES
    assert np.exp(fit_mixed(*problem, tau).predictor) == pytest.approx(means, rel=1e-5, abs=0)
    assert fit_mixed(*problem).tau == pytest.approx(tau, rel=0.03, abs=0)


def test_logistic_mixed_model_solves_the_dense_reml_equations():
    y = RNG.binomial(1, special.expit(Z[:, 0] + 2 * EFFECT - 1))
    kinship = 0.5 * np.eye(N) + 0.5 * (FAMILY[:, None] == FAMILY)

    def working(predictor):
        return y - special.expit(predictor), special.expit(predictor) * special.expit(-predictor)

    def projector(inverse):
        return inverse - inverse @ MATRIX @ np.linalg.solve(MATRIX.T @ inverse @ MATRIX, MATRIX.T @ inverse)

    predictor, tau, ratio = fit_mixed(working, np.zeros(N), MATRIX, np.arange(N), sparse.csc_array(kinship))
    scores, weights = working(predictor)
    p = projector(np.linalg.inv(np.diag(1 / weights) + tau * kinship))
    assert tau > 0.2 and p @ (predictor + scores / weights) == pytest.approx(scores, abs=1e-6)
    assert scores @ kinship @ scores == pytest.approx(np.trace(p @ kinship), rel=1e-4, abs=0)
    assert ratio == pytest.approx(
        np.trace(p @ kinship) / np.trace(projector(np.diag(weights)) @ kinship), rel=1e-4, abs=0
    )
