import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, special, stats

import pyspacrt as ps

RNG, N = np.random.default_rng(0), 6000
Z = RNG.normal(size=(N, 2))
FREQUENCIES, EFFECTS = np.array([0.003, 0.01, 0.05, 0.3, 0.4, 0.8, 0.02]), np.array([1.5, -0.5, 0.6, 0.8, 0, -0.3, 0])
G = RNG.binomial(2, special.expit(special.logit(FREQUENCIES) + Z[:, :1] / 2)) * 1.0
PREDICTOR = Z @ [0.5, -0.3] + (G - G.mean(axis=0)) @ EFFECTS


def assert_close(table, direct, errors=0.1, is_linear=False):
    """`direct` has a row of estimate and Wald error for each variant."""
    estimate, error = np.reshape(direct, (-1, 2)).T
    np.testing.assert_array_less(np.abs(table["beta"] - estimate), errors * error)
    if is_linear:
        np.testing.assert_allclose(table["standard_error"], error, rtol=0.1)
        return
    implied = 2 * stats.norm.logsf(np.abs(table["beta"] / table["standard_error"])) / 2 + np.log(2)
    # Near z = 0 the error is steadied, where the tested score is not quite that of beta.
    allowed = np.where(table["z"].abs() < 0.5, 0.2 * table["z"].abs(), 0) + 0.011 + 1e-6 * np.abs(implied)
    np.testing.assert_array_less(np.abs(implied + np.log(10) * table["neg_log_10_p_value"]), allowed)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gaussian"])
def test_glm_coefficients_against_statsmodels(family):
    rng = np.random.default_rng(1)
    y, own = {
        "binomial": (rng.binomial(1, special.expit(PREDICTOR - 1.5)), sm.families.Binomial()),
        "poisson": (rng.poisson(np.exp(PREDICTOR - 1)), sm.families.Poisson()),
        "negative_binomial": (
            rng.poisson(np.exp(PREDICTOR) * rng.gamma(2, 0.5, N)),
            sm.families.NegativeBinomial(alpha=0.5),
        ),
        "gaussian": (PREDICTOR + rng.lognormal(size=N) * np.exp(Z[:, 0] / 2), sm.families.Gaussian()),
    }[family]
    fits = [sm.GLM(y, np.c_[g, np.ones(N), Z], own).fit() for g in G.T]
    options = {"dispersion": 0.5} if family == "negative_binomial" else {"published": family == "poisson"}
    table = ps.run_gwas(G, y, Z, family=family, firth_below=0, **options)
    if family == "gaussian":  # Its variance is unequal, so the errors are the sandwich's. That needs many carriers.
        np.testing.assert_allclose(table["beta"], [fit.params[0] for fit in fits], rtol=1e-6)
        adjusted = sm.OLS(G, np.c_[np.ones(N), Z]).fit().resid ** 2
        true_variance = np.e * (np.e - 1) * np.exp(Z[:, 0]) + np.var(G @ EFFECTS)
        true_errors = np.sqrt(true_variance @ adjusted) / adjusted.sum(axis=0)
        np.testing.assert_allclose(table["standard_error"][3:6], true_errors[3:6], rtol=0.15)
    else:
        assert_close(table, [(fit.params[0], fit.bse[0]) for fit in fits])


def each_variant(fit):
    return f"c(apply(G, 2, function(g) unname(coef(summary({fit}))['g', COLUMNS])))"


@pytest.mark.parametrize("method", ["spacox", "gate", "spamix", "spare"])
def test_hazard_ratios_against_coxph(r, method):
    rng = np.random.default_rng(2)
    failure, censoring = rng.exponential(np.exp(-PREDICTOR)), rng.uniform(0, 2, N)
    outcome = pd.DataFrame({"time": np.minimum(failure, censoring) + 0.01, "event": (failure < censoring) * 1.0})
    code = each_variant("survival::coxph(survival::Surv(time, event) ~ g + Z)").replace("COLUMNS", "c(1, 3)")
    direct = r(code, ["survival"], G=G, Z=Z, **{name: outcome[name].to_numpy() for name in outcome})
    start = {"start": np.zeros(N)} if method == "spare" else {}
    assert_close(ps.run_gwas(G, outcome, Z, method=method, time="time", **start), direct, 0.15)


def test_ordinal_coefficients_against_clm(r):
    y = np.digitize(PREDICTOR + np.random.default_rng(3).logistic(size=N), [0, 1.5, 3])
    direct = r(each_variant("ordinal::clm(factor(y) ~ g + Z)").replace("COLUMNS", "1:2"), ["ordinal"], G=G, Z=Z, y=y)
    assert_close(ps.run_gwas(G, y, Z, method="polmm"), direct, 0.15)


@pytest.mark.parametrize("method", ["trajgwas", "saige_qtl", "saige"])
def test_mixed_coefficients_against_lme4(r, method):
    rng, g = np.random.default_rng(4), G[:1500, 2:5]
    is_family = method == "saige"
    person = np.arange(1500) if is_family else np.repeat(np.arange(1500), rng.integers(1, 6, 1500))
    group = person // 5 if is_family else person
    predictor = (g @ [0.4, 0.2, 0])[person] + rng.normal(0, 0.6, 1500)[group]
    y, fit = {
        "trajgwas": (predictor + rng.normal(size=person.size), "lme4::lmer(y ~ g + (1 | id))"),
        "saige_qtl": (rng.poisson(np.exp(predictor + 1)), "lme4::glmer(y ~ g + (1 | id), family = poisson)"),
        "saige": (rng.binomial(1, special.expit(predictor - 1)), "lme4::glmer(y ~ g + (1 | id), family = binomial)"),
    }[method]
    direct = r(each_variant(fit).replace("COLUMNS", "1:2"), ["lme4"], G=g[person], y=y, id=group)
    grm = {"grm": sparse.kron(sparse.eye_array(300), np.ones((5, 5)), format="csc")} if is_family else {}
    table = ps.run_gwas(g, pd.DataFrame({"y": y}, index=person), method=method, **grm)
    assert_close(table[table["trait"] != "y:variance"], direct, 0.3, is_linear=method == "trajgwas")


def test_an_interaction_against_statsmodels():
    rng, years = np.random.default_rng(5), 50 + 10 * Z[:, 0]
    y = rng.binomial(1, special.expit(-1.5 + Z[:, 0] * (0.3 + G @ [0, 0.8, 0, 0.4, 0, 0, 0]) + 0.4 * G[:, 1]))
    fits = [sm.Logit(y, np.c_[g * years, g, np.ones(N), years]).fit(disp=0) for g in G.T[1:]]
    table = ps.run_gwas(G[:, 1:], y, method="spage", environment=years)
    assert_close(table, [(fit.params[0], fit.bse[0]) for fit in fits], 0.15)


def test_the_variance_effect_is_on_the_log_variance():
    rng, person = np.random.default_rng(6), np.arange(3 * N) // 3
    y = rng.normal(size=N)[person] + rng.normal(size=3 * N) * np.exp(0.3 * G[person, 3] / 2)
    row = ps.run_gwas(G[:, 3], pd.DataFrame({"y": y}, index=person), method="trajgwas").iloc[1]
    assert row["beta"] == pytest.approx(0.3, abs=2 * row["standard_error"]) and row["standard_error"] < 0.03


def test_separated_variants_get_finite_effects_with_the_scores_sign():
    y = (np.arange(N) < 60) * 1
    g = np.column_stack([np.arange(N) < 2, np.arange(N) == 100, np.arange(N) >= N - 500, y])
    table = ps.run_gwas(g, y, firth_below=0)
    half_a_case = special.logit([1.5 / 2, 0.5 / 500]) - special.logit(0.01)
    np.testing.assert_allclose(table["beta"][[0, 2]], half_a_case, atol=0.4)
    assert table["beta"][1] == pytest.approx(-1, abs=0.02) and 7 < table["beta"][3] < 15


def test_one_step_is_the_score_over_its_variance():
    table = ps.run_gwas(G, PREDICTOR + RNG.logistic(size=N) > 2, Z, effect_size="one_step", firth_below=0)
    np.testing.assert_allclose(table["beta"], table["z"] ** 2 / table["statistic"], rtol=1e-9)


@pytest.mark.parametrize("method", ["glm_rr", "spagrm"])
def test_standard_errors_stay_steady_near_the_null_when_variance_is_unequal(method):
    from scipy import sparse

    rng = np.random.default_rng(0)
    genotypes, x = rng.binomial(2, 0.2, (2000, 500)), rng.normal(size=2000)
    y = rng.normal(size=2000) * np.exp(0.3 * x)
    grm = sparse.kron(sparse.eye_array(1000), [[1, 0.5], [0.5, 1]], format="csc") if method == "spagrm" else None
    table = ps.run_gwas(genotypes, y, x, family="gaussian", method=method, grm=grm)
    by_least_squares = y.std() / genotypes.std(axis=0) / np.sqrt(2000)
    np.testing.assert_allclose(table["standard_error"], by_least_squares, rtol=0.3)


@pytest.mark.parametrize("effect_size", ["fitted", "one_step"])
def test_a_strong_qtl_has_the_error_of_least_squares(effect_size):
    rng = np.random.default_rng(7)
    genotype, covariates = rng.binomial(2, 0.3, 400), rng.normal(size=(400, 10))
    traits = np.outer(genotype, [0, 0.3, 1, 2.5]) + rng.normal(size=(400, 1))
    fits = [sm.OLS(y, np.c_[genotype, np.ones(400), covariates]).fit() for y in traits.T]
    table = ps.run_gwas(genotype, traits, covariates, family="gaussian", effect_size=effect_size)
    np.testing.assert_allclose(table["beta"], [fit.params[0] for fit in fits], rtol=1e-3)
    np.testing.assert_allclose(table["standard_error"], [fit.bse[0] for fit in fits], rtol=1e-3)
