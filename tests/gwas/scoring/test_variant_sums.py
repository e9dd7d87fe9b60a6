"""A cohort large enough for its non-carriers to be summarised, against fits and tails that visit everyone."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import pyspacrt as ps
from pyspacrt.gwas.scoring import neighbourhoods
from pyspacrt.models.firth import fit_firth
from pyspacrt.tails import ladder
from validation.rungs import counted, plain_engine
from validation.simulators.hard_cases import Cohort

COHORT = Cohort(np.random.default_rng(1))
Z, Y = COHORT.covariates, COHORT.cases(-3.5)
G = COHORT.genotypes(Y, 60)
DESIGN = np.c_[np.ones(Y.size), Z]


def filled(k):
    g = G[:, [k]].toarray()[:, 0]
    return np.where(np.isnan(g), np.nanmean(g), g)


def logs(table):
    return -np.log(10) * table["neg_log_10_p_value"].to_numpy()


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_it_is_within_a_hundredth_of_the_engine_on_statsmodels_fit(alternative):
    with counted() as counts:
        table = ps.run_gwas(G, Y, Z, alternative=alternative, normal_below=0)
    assert counts["climbed"] == 60 and "exact" in set(table["tail"])
    assert counts["declined"] <= 2 + (table["status"] == "out_of_range").sum() < 15
    mean = sm.GLM(Y, DESIGN, sm.families.Binomial()).fit(tol=1e-13).fittedvalues
    for k, found in enumerate(logs(table)):
        a = sm.WLS(filled(k), DESIGN, mean * (1 - mean)).fit().resid
        truth = ps.tail_probability(
            ps.laws.Bernoulli(mean), a, a @ (Y - mean), alternative=alternative, two_sided="outward"
        )
        assert found == pytest.approx(truth.log_pvalue, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gaussian"])
def test_counts_and_residuals_are_within_a_hundredth_of_the_plain_engine(family):
    rng = np.random.default_rng(2)
    mean = np.exp(COHORT.predictor - 2)
    y = (
        rng.gamma(4, size=Y.size)
        if family == "gaussian"
        else rng.poisson(mean * rng.gamma(2, 0.5, Y.size) ** (family != "poisson"))
    )
    g = Cohort(np.random.default_rng(1)).genotypes(y, 36)
    with counted() as counts:
        table = ps.run_gwas(g, y, Z, family=family)
    with plain_engine():
        plain = ps.run_gwas(g, y, Z, family=family)
    assert counts["climbed"] >= 10 and counts["plain"] == 0 and table["p_value"].min() < 1e-3
    np.testing.assert_allclose(logs(table), logs(plain), atol=0.01, rtol=0)


def test_one_neighbourhood_is_too_few_and_the_route_knows_it(monkeypatch):
    expected = logs(ps.run_gwas(G, Y, Z))
    monkeypatch.setattr(neighbourhoods, "_LEAST_COUNT", 1)
    monkeypatch.setattr(neighbourhoods, "_FOR_EACH_COVARIATE", 0)
    with counted() as counts:
        np.testing.assert_allclose(logs(ps.run_gwas(G, Y, Z)), expected, atol=0.01, rtol=0)
    assert counts["declined"] >= 5
    monkeypatch.setattr(ladder, "FAST_ERROR", 1.0)
    assert np.abs(logs(ps.run_gwas(G, Y, Z, rtol=1)) - expected).max() > 0.01


def test_effect_sizes_are_those_of_fits_on_everyone():
    table = ps.run_gwas(G, Y, Z, firth_below=2e-3)
    by_firth = table["p_value"] < 2e-3
    has_maximum = (table["effect_allele_count_cases"] > 3) & ~by_firth
    assert by_firth.sum() >= 5 and has_maximum.sum() >= 10
    for k in np.flatnonzero(by_firth | has_maximum):
        matrix = np.c_[filled(k), DESIGN]
        if by_firth[k]:
            fit = fit_firth(matrix, Y)
            beta, error = fit.coefficients[0], 0.01 * np.sqrt(fit.covariance[0, 0])
        else:
            fit = sm.GLM(Y, matrix, sm.families.Binomial()).fit()
            beta, error = fit.params[0], 0.05 * fit.bse[0]
        assert table["beta"][k] == pytest.approx(beta, abs=error)


def test_a_variant_does_not_depend_on_its_block_or_on_other_traits():
    alone = pd.concat([ps.run_gwas(G[:, [k]], Y, Z, threads=1) for k in range(0, 60, 5)])
    together = ps.run_gwas(G, np.c_[COHORT.cases(-2), Y], Z, threads=2)[1::10]
    np.testing.assert_allclose(alone[["p_value", "beta"]], together[["p_value", "beta"]], rtol=1e-6)


@pytest.mark.parametrize("wrong", [np.nan, 0.1])
@pytest.mark.parametrize("kind", ["gwas", "sets", "meta"])
def test_an_impossible_pvalue_is_never_ok(monkeypatch, kind, wrong):
    g = G[:, [0, 2, 3]]
    runs = [ps.run_gwas(g, y, Z).assign(chromosome="1", effect_allele="G", other_allele="A") for y in (Y, Y[::-1])]
    climb = ladder.climb
    monkeypatch.setattr(ladder, "climb", lambda scan, *rest: climb(scan, *rest)._replace(log_pvalue=0 * scan.z + wrong))
    table = {
        "gwas": lambda: ps.run_gwas(g, Y, Z),
        "sets": lambda: ps.run_set_tests(g, Y, Z, {"a": ["0", "1", "2"]}, tests=["burden"], max_maf=0.5),
        "meta": lambda: ps.meta_analyze(runs),
    }[kind]()
    assert (table["status"] == "tail_failed").all() and table["p_value"].isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("follow_up", [0.2, 20])
def test_hazard_ratios_are_coxs_whether_few_or_most_people_have_events(follow_up):
    rng, n = np.random.default_rng(3), 2500
    g = rng.binomial(2, np.geomspace(0.004, 0.4, 8), (n, 8))
    failure = rng.exponential(np.exp(-g @ np.tile([-0.8, 0.5], 4) - Z[:n, 0] / 3))
    censoring = rng.uniform(0, follow_up, n)
    outcome = pd.DataFrame({"time": np.minimum(failure, censoring), "event": (failure < censoring) * 1})
    table = ps.run_gwas(g, outcome, Z[:n, :2], method="spacox", time="time")
    for k in range(1, 8):
        fit = sm.PHReg(outcome["time"], np.c_[g[:, k], Z[:n, :2]], outcome["event"]).fit()
        assert table["beta"][k] == pytest.approx(fit.params[0], abs=0.1 * fit.bse[0])


@pytest.mark.parametrize("seed", range(4))
def test_firths_estimate_holds_for_few_cases_and_a_variant_that_follows_ancestry(seed):
    rng = np.random.default_rng(seed)
    group = rng.integers(3, size=12_000)
    z = np.eye(3)[group, :2] + rng.normal(0, 0.05, (group.size, 2))
    g = rng.binomial(2, np.array([0.02, 0.1, 0.6])[group])
    y = np.bincount(rng.choice(g.size, 20, replace=False, p=special.softmax(2.5 * g)), minlength=g.size)
    fit = fit_firth(np.c_[g, np.ones(g.size), z], y)
    found = ps.run_gwas(g, y, z, firth_below=1)["beta"][0]
    assert found == pytest.approx(fit.coefficients[0], abs=0.05 * np.sqrt(fit.covariance[0, 0]))


def test_firths_estimate_holds_where_an_offset_makes_neighbours_unlike():
    rng = np.random.default_rng(4)
    offset, g = rng.normal(0, 2, Y.size), rng.binomial(2, 0.1, Y.size)
    y = rng.binomial(1, special.expit(offset - 5 + 2 * g))
    fit = fit_firth(np.c_[g, DESIGN], y, offset)
    found = ps.run_gwas(g, y, Z, offset=pd.Series(offset))["beta"][0]
    assert found == pytest.approx(fit.coefficients[0], abs=0.03 * np.sqrt(fit.covariance[0, 0]))


@pytest.mark.parametrize("tail", ["checked", "saddlepoint"])
def test_dosages_that_hardly_vary_have_the_pvalue_of_the_calls_that_they_shrink(tail):
    rng = np.random.default_rng(5)
    calls = rng.binomial(2, 0.5, 3000)
    y = rng.gamma(5, size=3000) + 0.2 * calls
    shrunk, whole = (ps.run_gwas(g, y, family="gaussian", tail=tail) for g in (0.96 + 0.04 * calls, calls))
    assert whole["p_value"][0] < 0.01 and shrunk["p_value"][0] == pytest.approx(whole["p_value"][0], rel=0.03)


@pytest.mark.slow
def test_null_variants_of_a_wildly_skewed_trait_are_settled_from_their_carriers():
    rng, n = np.random.default_rng(6), 4000
    y, g = rng.lognormal(0, 3, n), rng.binomial(1, 10 / n, (n, 12))
    with counted() as counts:
        table = ps.run_gwas(g, y, Z[:n, :3], family="gaussian")
    assert counts["climbed"] == 12 and counts["plain"] <= (table["z"].abs() > 2).sum() == 1


def test_the_compiled_exact_tail_declines_or_is_right_on_the_edge_of_the_support():
    from pyspacrt.tails.approximate.sum_block import SumBlock

    rng = np.random.default_rng(0)
    for size in np.tile([1, 2, 5], 100):
        chances, weights = rng.uniform(0.01, 0.08, 30), np.r_[rng.uniform(0.2, 1, size), np.zeros(30 - size)]
        z = weights @ (1 - chances) / np.sqrt(weights**2 @ (chances * (1 - chances)))
        block = SumBlock(ps.laws.Bernoulli(chances), weights)
        for edge in (np.nextafter(z, 0), z):
            (tail,) = block.upper_tails(np.zeros(1, int), np.ones(1), np.array([edge]), np.array([-np.inf]), 0.05)
            assert np.isnan(tail["log_tail"]) or tail["log_tail"] == pytest.approx(
                np.log(chances[:size]).sum(), abs=0.05
            )
