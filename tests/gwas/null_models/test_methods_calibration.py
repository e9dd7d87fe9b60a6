"""Small nulls on which each method's published form fails. `python -m validation genetics` has the large ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import pyspacrt as ps
from pyspacrt.models.relatedness import score_covariance
from validation.simulators.scenarios import SCENARIOS, Draw

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"effect_size": "one_step", "firth_below": 0, "threads": 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "band", "level"),
    [
        ("gaussian", "very rare", 0.003),
        ("poisson", "common", 0.01),
        ("regenie_quantitative", "common", 0.01),
        ("spacox", "common", 0.01),
        ("spare", "common", 0.01),
        ("trajgwas", "common", 0.01),
        ("spamix_x", "rare", 0.01),
        ("spage", "rare", 0.05),
        ("saige", "singleton", 0.003),
        ("gate", "singleton", 0.003),
        ("polmm", "singleton", 0.003),
        ("saige_qtl", "singleton", 0.003),
    ],
)
def test_the_default_holds_the_level_that_the_published_form_breaks(name, band, level, tmp_path):
    arguments = SCENARIOS[name](Draw(np.random.default_rng(3), band, 2000, 0, tmp_path)).arguments | QUICK
    default, published = ps.run_gwas(**arguments), ps.run_gwas(**arguments, published=True, tail="saddlepoint")
    bound = stats.binom.isf(0.002, len(default), level)
    assert (default["p_value"] < level).sum() <= bound < (published["p_value"] < level).sum()


def test_a_singletons_pvalue_is_its_carriers_rank():
    y = np.random.default_rng(0).lognormal(size=2000)
    order = np.argsort(-y)[[4, 9, 14]]
    table = ps.run_gwas(sparse.eye_array(2000, format="csc")[:, order], y, family="gaussian", alternative="greater")
    # The non-carriers blur each residual, so the carrier's own counts for a half.
    np.testing.assert_allclose(table["p_value"], np.array([4.5, 9.5, 14.5]) / 2000, rtol=0.06)


def test_related_carriers_who_are_all_cases_are_not_independent_evidence(tmp_path):
    arguments = SCENARIOS["saige"](Draw(np.random.default_rng(1), "singleton", 1, 0, tmp_path)).arguments
    y = arguments["phenotypes"].reshape(-1, 10)
    worst = y.sum(axis=1).argmax()
    g = np.zeros(y.shape)
    g[worst, np.flatnonzero(y[worst])[:4]] = 1
    chance = stats.hypergeom.pmf(4, 10, y.sum(axis=1), 4).mean()
    assert chance / 100 < ps.run_gwas(**arguments | {"genotypes": g.ravel()})["p_value"][0] < 3 * chance


def test_the_normal_shortcut_yields_where_the_pvalue_could_be_small():
    y = (np.arange(4000) < 80) * 1
    g = (np.arange(4000) >= 79) & (np.arange(4000) < 89)
    options = {"covariates": np.sin(np.arange(4000)), "alternative": "greater"}
    exact = ps.run_gwas(g, y, tail="exact", normal_below=0, **options).iloc[0]
    assert exact["z"] < 2 and stats.norm.sf(exact["z"]) < 0.05 < exact["p_value"]
    for tail in ("checked", "auto", "exact"):
        assert ps.run_gwas(g, y, tail=tail, **options)["p_value"][0] == pytest.approx(exact["p_value"], rel=0.02)
    assert ps.run_gwas(g, y, tail="saddlepoint", **options)["tail"][0] == "normal"


def test_loco_predictions_are_in_residual_standard_deviations(tmp_path):
    arguments = SCENARIOS["regenie_quantitative"](Draw(np.random.default_rng(0), "common", 20, 0, tmp_path)).arguments
    table, rescaled = (ps.run_gwas(**arguments | {"phenotypes": unit * arguments["phenotypes"]}) for unit in (1, 0.01))
    np.testing.assert_allclose(rescaled[["p_value", "beta"]], table[["p_value", "beta"]] * [1, 0.01], rtol=1e-5)


def test_inverse_normal_is_the_test_of_the_ranks_quantiles():
    rng = np.random.default_rng(0)
    g, y = rng.binomial(2, 0.1, (500, 5)), rng.lognormal(size=500).round(1)
    expected = ps.run_gwas(g, stats.norm.ppf((stats.rankdata(y) - 0.5) / 500), family="gaussian")
    pd.testing.assert_frame_equal(ps.run_gwas(g, y, family="gaussian", inverse_normal=True), expected)
    with pytest.raises(ps.InputError, match="quantitative"):
        ps.run_gwas(g, y > 1, inverse_normal=True)


def test_the_scores_covariance_against_a_dense_inverse():
    rng = np.random.default_rng(0)
    family = rng.integers(40, size=120)
    kinship, weights = 0.5 * np.eye(120) + 0.5 * (family[:, None] == family), rng.uniform(0.1, 2, 120)
    diagonal, correlations = score_covariance(sparse.csc_array(kinship), weights, 0.7)
    found = (correlations.toarray() + np.eye(120)) * np.sqrt(np.outer(diagonal, diagonal))
    np.testing.assert_allclose(found, np.linalg.inv(np.diag(1 / weights) + 0.7 * kinship), atol=1e-10)
