"""Leverages and their correction, beside the hat matrix and the normal distribution."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import build_design
from pyspacrt.screen.pair_tests.leverage import correct_for_leverage, treated_leverage, treated_mean


def test_a_cell_s_leverage_is_its_entry_of_the_hat_matrix():
    rng = np.random.default_rng(0)
    z = pd.DataFrame({"u": rng.normal(size=30), "v": rng.normal(size=30), "batch": np.repeat(["a", "b"], [10, 20])})
    design = build_design(parse_covariates(z, 30)).presorted()
    matrix = design.matrix()
    found = [treated_leverage(design, np.array([row]), np.array([0.1])) for row in range(30)]
    np.testing.assert_allclose(found, np.diag(matrix @ np.linalg.pinv(matrix)), rtol=1e-9)


def test_the_treated_cells_give_the_mean_over_all_cells_by_their_variance():
    chances, values = np.repeat([0.1, 0.8], 10), np.repeat([1.0, 5.0], 10)
    treated = np.r_[0, 10:18]  # As many of each kind as are expected.
    expected = np.average(values, weights=stats.bernoulli.var(chances))
    assert treated_mean(values[treated], chances[treated]) == pytest.approx(expected)


def test_the_correction_restores_the_variance_that_the_fit_took():
    z = np.array([0.5, 2, 6])
    corrected = correct_for_leverage(np.log(2 * stats.norm.sf(z)), np.full(3, 0.2), "two-sided")
    np.testing.assert_allclose(np.exp(corrected), 2 * stats.norm.sf(z, scale=0.8**-0.5), rtol=1e-6)


def test_a_published_tail_is_not_corrected():
    rng = np.random.default_rng(1)
    batch = pd.DataFrame({"batch": pd.Categorical(np.arange(60) // 6)})
    table = ps.run_screen(rng.poisson(8, (60, 3)), np.eye(3)[np.arange(60) % 3], batch, tail="normal")
    np.testing.assert_allclose(table["p_value"], 2 * stats.norm.sf(table["z"].abs()), rtol=1e-6)
