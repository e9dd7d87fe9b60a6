"""The sums of a large cohort, in single precision and for several traits at once, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import pyspacrt as ps
from pyspacrt.gwas import job
from validation.rungs import counted, plain_engine

N = 6000


@pytest.fixture(autouse=True)
def single_precision(monkeypatch):
    monkeypatch.setattr(job, "_LEAST_FOR_SINGLE", 0)


@pytest.fixture(scope="module")
def cohort():
    """Dosages, covariates with a factor, and five traits that each have their own gaps."""
    rng = np.random.default_rng(0)
    z = pd.DataFrame(rng.normal(size=(N, 27))).add_prefix("PC").assign(centre=rng.choice(list("abcdef"), N))
    z["PC0"] = z["PC0"] / 10 + (rng.random(N) < 0.05)
    risk = special.expit(-2.5 + z[["PC1"]].to_numpy() * rng.normal(0, 0.5, 5))
    y = pd.DataFrame(np.where(rng.random((N, 5)) < 0.2, np.nan, rng.random((N, 5)) < risk)).add_prefix("y")
    g = 2 * rng.beta(np.geomspace(0.002, 0.5, 40), 0.5, (N, 40)).round(3)
    g[:, 10:20] *= z[["PC0"]].to_numpy() > 0.5
    g[:, 20:24] *= y[["y0"]].isna().to_numpy() | (rng.random((N, 1)) < 0.01)
    g[:, 30:] += 0.3 * (y[["y0"]].to_numpy() == 1) * (g[:, 30:] < 1) * (rng.random((N, 10)) < 0.3)
    g[rng.integers(N, size=200), rng.integers(20, size=200)] = np.nan
    return g, y, z


def design(z):
    return sm.add_constant(pd.get_dummies(z, drop_first=True).to_numpy(float))


def score_z(g, y, x):
    mean = sm.GLM(y, x, sm.families.Binomial()).fit(tol=1e-12).mu
    weights = mean * (1 - mean)
    g = np.where(np.isnan(g), np.nanmean(g, axis=0), g)
    a = g - x @ np.linalg.solve((x.T * weights) @ x, (x.T * weights) @ g)
    return (y - mean) @ a / np.sqrt(weights @ a**2)


@pytest.mark.parametrize("traits", [1, 5])
def test_each_trait_has_the_score_test_of_its_own_fit(cohort, traits):
    g, y, z = cohort
    table = ps.run_gwas(g, y.iloc[:, :traits], z)
    for name, rows in table.groupby("trait", observed=True):
        has = y[name].notna().to_numpy()
        np.testing.assert_allclose(rows["z"], score_z(g[has], y[name].to_numpy()[has], design(z)[has]), atol=1e-4)


def test_the_default_is_within_a_hundredth_of_the_plain_engine(cohort):
    with counted() as counts:
        table = ps.run_gwas(*cohort)
    assert counts["climbed"] > 10 and counts["plain"] == 0
    with plain_engine():
        np.testing.assert_allclose(table["p_value"], ps.run_gwas(*cohort)["p_value"], rtol=0.01)


def test_a_variant_that_the_covariates_nearly_explain_is_tested_in_double_precision(cohort):
    _, y, z = cohort
    has = y["y0"].notna().to_numpy()
    explained = 1 + z[["PC1"]].to_numpy() / 10
    g = np.hstack([explained, explained + np.random.default_rng(1).normal(0, 1e-4, (N, 1))])
    table = ps.run_gwas(g, y["y0"], z)
    assert table["status"].tolist() == ["degenerate", "ok"]
    assert table["z"][1] == pytest.approx(score_z(g[has, 1:], y["y0"].to_numpy()[has], design(z)[has])[0], abs=1e-4)


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_max_p_keeps_just_the_rows_under_it(cohort, family, alternative):
    g, y, z = cohort
    g = np.hstack([g, np.random.default_rng(2).random((N, 150)) < np.geomspace(3e-4, 0.02, 150)])
    y = y + np.random.default_rng(3).lognormal(0, 0.7, y.shape) if family == "gaussian" else y
    options = {"family": family, "alternative": alternative}
    every, kept = ps.run_gwas(g, y, z, **options), ps.run_gwas(g, y, z, max_p=0.05, **options)
    wanted = every[every["p_value"] < 0.05]
    assert len(wanted) > 5 and (kept["max_p"] == 0.05).all()
    assert kept[["id", "trait"]].to_numpy().tolist() == wanted[["id", "trait"]].to_numpy().tolist()
    np.testing.assert_allclose(kept["p_value"], wanted["p_value"], rtol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_large_interaction_in_one_ancestry_group_has_statsmodels_coefficient(seed):
    rng = np.random.default_rng(seed)
    is_home, age = rng.random(N) < 0.02, rng.normal(0, 8, N)
    g = is_home * rng.binomial(1, 0.4, N)
    y = rng.binomial(1, special.expit(-4 + 2 * is_home + 0.15 * g * age))
    x = np.column_stack([is_home, is_home * age])
    fit = sm.GLM(y, np.column_stack([g * age, g, age, sm.add_constant(x)]), sm.families.Binomial()).fit()
    found = ps.run_gwas(g, y, x, method="spage", environment=age)["beta"][0]
    assert found == pytest.approx(fit.params[0], abs=0.1 * fit.bse[0])


def test_interactions_from_the_carriers_are_those_of_statsmodels(cohort):
    g, y, z = cohort
    rng = np.random.default_rng(4)
    g, y = np.nan_to_num(g[:, 2:30:3]), y["y1"].fillna(0).to_numpy()
    environment = rng.normal(50, 8, N)
    table = ps.run_gwas(g, y, z[["PC1", "PC2"]], method="spage", environment=environment)
    with plain_engine():
        of_everyone = ps.run_gwas(g, y, z[["PC1", "PC2"]], method="spage", environment=environment)
    np.testing.assert_allclose(table["p_value"], of_everyone["p_value"], rtol=0.01)
    assert not np.allclose(table["z"], of_everyone["z"], rtol=0, atol=1e-5), "the carriers' route was not taken"
    for k, row in table.iterrows():
        x = np.column_stack([design(z[["PC1", "PC2"]]), environment, g[:, k]])
        product = g[:, k] * (environment - 50)
        # A weak main effect is fitted with the covariates' slopes held, where statsmodels refits them.
        assert row["z"] == pytest.approx(score_z(product[:, None], y, x)[0], abs=0.05)
        fit = sm.GLM(y, np.column_stack([product, x]), sm.families.Binomial()).fit()
        is_separated = 8 * fit.bse[0] > 5
        assert row["beta"] == pytest.approx(fit.params[0], abs=(1 if is_separated else 0.1) * fit.bse[0])
