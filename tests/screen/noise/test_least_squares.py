import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse

from pyspacrt.screen.noise.least_squares import ClassRegression


@pytest.fixture
def design():
    """Four classes; a number, an indicator, their sum, and a column that only the last class has."""
    rng, classes = np.random.default_rng(0), np.arange(24) % 4
    columns = np.column_stack([rng.normal(50, 9, 24), rng.random(24) < 0.5])
    full = np.column_stack([np.eye(4)[classes], columns])
    regression = ClassRegression(classes, np.column_stack([columns, columns.sum(axis=1), classes == 3]))
    return regression, full, rng.normal(size=24), rng.exponential(size=(2, 24))


def test_the_fit_is_statsmodels(design):
    regression, full, y, weights = design
    fit = regression.fit(np.array([y, y]), weights)
    for residuals, of_response in zip(fit.residuals, weights, strict=True):
        assert residuals == pytest.approx(sm.WLS(y, full, of_response).fit().resid, rel=1e-7)
    assert regression.freedom == 18


def test_the_likelihood_is_that_of_the_error_contrasts(design):
    regression, full, y, weights = design
    contrasts = np.linalg.svd(full)[0][:, 6:].T
    truth = [
        np.linalg.slogdet(c := contrasts / w @ contrasts.T)[1] + y @ contrasts.T @ np.linalg.solve(c, contrasts @ y)
        for w in weights
    ]
    found = regression.fit(np.array([y, y]), weights).restricted_log_likelihood(weights)
    assert np.diff(found) == pytest.approx(-np.diff(truth) / 2, rel=1e-7)


def test_a_class_that_a_covariate_marks_is_confounded(design):
    regression = design[0]
    means = np.eye(4)[regression.classes].T / 6
    assert regression.is_confounded(sparse.csr_array(means[1:]), means[0]).tolist() == [False, False, True]


def test_a_unit_with_nearly_all_the_weight_leaves_the_fit_finite():
    weights = np.array([[1e18, 1, 1]])
    fit = ClassRegression(np.zeros(3, dtype=int), np.eye(3)[:, :1]).fit(np.array([[1.0, 2, 3]]), weights)
    assert np.isfinite(fit.restricted_log_likelihood(weights)).all() and fit.slope_variances(np.ones((1, 1, 1))) > 0
