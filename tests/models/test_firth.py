import numpy as np
import pytest
from scipy import special, stats

from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.firth import fit_firth, fit_logistic_or_firth


def test_separation_gives_firths_fit_unless_the_limit_is_kept():
    group, y = np.repeat([0.0, 1], [4, 9]), np.repeat([0.0, 1], [10, 3])
    design = build_design(parse_covariates(group, 13))
    penalised, limit = fit_logistic_or_firth(design, y), fit_logistic_or_firth(design, y, keeps_limit=True)
    assert penalised.separated and penalised.mean == pytest.approx(np.where(group, 3.5 / 10, 0.5 / 5), rel=1e-5)
    assert not limit.separated and limit.mean == pytest.approx(group / 3, rel=1e-5)


def test_a_saturated_model_converges_to_quarters():
    fit = fit_firth(np.eye(3), np.array([0.0, 1, 1]), tolerance=1e-20)
    assert fit.converged and fit.mean == pytest.approx([0.25, 0.75, 0.75], rel=1e-9)


def test_a_fit_returns_from_a_distant_offset():
    fit = fit_firth(np.ones((9, 1)), np.repeat([0.0, 1], [7, 2]), offset=-705.0)
    assert fit.converged and special.expit(fit.coefficients - 705) == pytest.approx([2.5 / 10], rel=1e-5)


def test_a_long_step_does_not_leap_to_a_lesser_maximum():
    """Widely spread offsets give the penalised likelihood several maxima. Here the nearest is the highest."""
    rng = np.random.default_rng(11)
    x, y, offset = np.c_[np.ones(12), rng.normal(size=12)], 1.0 * (rng.random(12) < 0.3), rng.normal(-8, 6, 12)

    def objective(beta):
        predictor = beta @ x.T + offset
        information = np.einsum("gi,ij,ik->gjk", stats.logistic.pdf(predictor), x, x)
        return special.log_expit((2 * y - 1) * predictor).sum(axis=1) + np.linalg.slogdet(information)[1] / 2

    grid = np.mgrid[-15:15:0.3, -15:15:0.3].reshape(2, -1).T
    assert objective(fit_firth(x, y, offset).coefficients[None]) >= objective(grid).max()
