import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

import pyspacrt as ps
from pyspacrt.gwas import job

N = 1000


def cohort(seed):
    rng = np.random.default_rng(seed)
    return rng, rng.binomial(2, 0.1, (N, 6)), rng.binomial(1, 0.3, N), rng.normal(size=N)


@pytest.mark.parametrize("least_for_single", [0, 10 * N])
def test_a_product_that_is_among_the_covariates_is_degenerate(monkeypatch, least_for_single):
    monkeypatch.setattr(job, "_LEAST_FOR_SINGLE", least_for_single)
    rng, g, y, environment = cohort(0)
    products = g * (environment - environment.mean())[:, None] + rng.normal(0, 1e-6, g.shape)
    table = ps.run_gwas(g, y, products, method="spage", environment=environment)
    assert (table["status"] == "degenerate").all()


@pytest.mark.parametrize("power", [0, 1], ids=["genotype", "product"])
def test_a_column_that_the_covariates_nearly_explain_is_tested_as_in_double_precision(monkeypatch, power):
    rng, g, y, environment = cohort(1)
    x = g * (environment - environment.mean())[:, None] ** power + rng.normal(0, 0.02, g.shape) * (g > 0)
    options = {"method": "spage", "environment": environment}
    double = ps.run_gwas(g, y, x, **options)
    monkeypatch.setattr(job, "_LEAST_FOR_SINGLE", 0)
    np.testing.assert_allclose(ps.run_gwas(g, y, x, **options)["z"], double["z"], rtol=1e-7)


def test_a_strong_main_effect_gives_the_score_test_of_the_refitted_model():
    rng, g, _, environment = cohort(2)
    g = g[:, 0]
    y = rng.binomial(1, special.expit(1.5 * environment + 2 * g - 1))
    design = np.c_[np.ones(N), environment, g]
    mean = sm.Logit(y, design).fit(disp=0).predict()
    a = sm.WLS(g * environment, design, mean * (1 - mean)).fit().resid
    found = ps.run_gwas(g, y, method="spage", environment=environment)["z"][0]
    assert found == pytest.approx(a @ (y - mean) / np.sqrt(a**2 @ (mean * (1 - mean))), abs=1e-3)


def test_the_carriers_route_yields_where_few_cases_make_it_inaccurate(monkeypatch):
    rng, _, _, environment = cohort(3)
    g, y = rng.binomial(2, np.geomspace(0.02, 0.4, 30), (N, 30)), rng.binomial(1, special.expit(environment - 4))
    double = ps.run_gwas(g, y, method="spage", environment=environment)
    monkeypatch.setattr(job, "_LEAST_FOR_SINGLE", 0)
    single = ps.run_gwas(g, y, method="spage", environment=environment)
    np.testing.assert_allclose(single["p_value"], double["p_value"], rtol=0.01)


def test_the_carriers_route_yields_where_its_estimated_error_is_too_large(monkeypatch):
    rng = np.random.default_rng(1)
    environment, g = rng.normal(size=N), rng.binomial(2, np.geomspace(0.003, 0.4, 60), (N, 60))
    y = rng.binomial(1, special.expit(environment - 3))
    double = ps.run_gwas(g, y, method="spage", environment=environment)
    monkeypatch.setattr(job, "_LEAST_FOR_SINGLE", 0)
    single = ps.run_gwas(g, y, method="spage", environment=environment)
    np.testing.assert_allclose(single["p_value"], double["p_value"], rtol=0.005)


@pytest.mark.parametrize("power", [0, 1], ids=["genotype", "product"])
def test_a_rare_column_that_is_lost_to_rounding_is_not_tested_from_its_carriers(monkeypatch, power):
    rng, _, y, environment = cohort(4)
    g = rng.binomial(2, np.geomspace(0.005, 0.05, 20), (N, 20))
    x = g * (environment - environment.mean())[:, None] ** power + rng.normal(0, 0.002, g.shape) * (g > 0)
    options = {"method": "spage", "environment": environment, "effect_size": "one_step"}
    double = ps.run_gwas(g, y, x, **options)
    monkeypatch.setattr(job, "_LEAST_FOR_SINGLE", 0)
    np.testing.assert_allclose(ps.run_gwas(g, y, x, **options)["z"], double["z"], atol=1e-5)


@pytest.mark.parametrize("seed", [2, 8, 9])
def test_a_few_carriers_coefficient_has_the_sign_of_their_score(seed):
    rng = np.random.default_rng(seed)
    environment, x, g = rng.normal(size=60), rng.normal(size=(60, 3)), rng.binomial(1, 0.06, (60, 100))
    y = rng.binomial(1, special.expit(environment + x[:, 0] - 1))
    found = ps.run_gwas(g, y, x, method="spage", environment=environment).query("status == 'ok'")
    assert len(found) > 50 and (found["beta"] * found["z"] > 0).all()
