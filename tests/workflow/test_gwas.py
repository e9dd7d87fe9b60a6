import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import pyspacrt as ps
from pyspacrt.models.firth import fit_firth
from pyspacrt.tails.approximate.sum_block import SumBlock
from pyspacrt.tails.ladder import fast_saddlepoints
from pyspacrt.tails.options import TailOptions

RNG, N = np.random.default_rng(0), 4000
IDS = [f"{k:04d}" for k in range(N)]
G = RNG.binomial(2, np.geomspace(0.001, 0.97, 40), (N, 40)) * 1.0
Z = pd.DataFrame({"age": RNG.normal(size=N), "site": RNG.choice(list("abc"), N)}, index=IDS)
PREDICTOR = 0.5 * Z["age"].to_numpy() + G[:, ::4] @ RNG.choice([-1.5, 0.3, 2], 10)
PREDICTOR -= PREDICTOR.mean()
TRAITS = {
    "binomial": RNG.binomial(1, special.expit(PREDICTOR - 4)),
    "poisson": RNG.poisson(np.exp(PREDICTOR / 2 - 2)),
    "negative_binomial": RNG.poisson(np.exp(PREDICTOR / 2) * RNG.gamma(1, 1, N)),
    "gaussian": PREDICTOR + RNG.normal(size=N),
}
Y = pd.Series(TRAITS["binomial"], IDS, name="disease")


def run(genotypes=G, phenotypes=Y, covariates=Z, **options):
    return ps.run_gwas(genotypes, phenotypes, covariates, **{"sample_ids": IDS, "fallback": "one"} | options)


def logs(table):
    return -np.log(10) * table["neg_log_10_p_value"].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("family", TRAITS)
@pytest.mark.parametrize("options", [{}, {"alternative": "less", "tail": "barndorff_nielsen"}, {"two_sided": "double"}])
@pytest.mark.parametrize("tail", ["checked", "saddlepoint"])
def test_the_scan_is_as_near_to_glm_rr_as_its_tail_promises(family, options, tail):
    options = {"tail": tail} | options
    allowed = 1e-2 if options["tail"] == "checked" else 1e-6
    y, offset = TRAITS[family], np.sin(np.arange(N)) / 3
    table = run(phenotypes=pd.Series(y, IDS), family=family, offset=offset, normal_below=0, published=True, **options)
    plain = [ps.glm_rr(g, y, Z, family=family, offset=offset, fallback="one", **options) for g in G.T]
    np.testing.assert_allclose(logs(table), [result.log_pvalue for result in plain], rtol=0, atol=allowed)
    np.testing.assert_allclose(table["statistic"], [result.statistic for result in plain], rtol=1e-8, atol=1e-9)
    assert list(table["status"]) == [result.status for result in plain]


@pytest.mark.parametrize("kind", ["empirical", "categorical", "balanced"])
def test_series_are_within_1e_minus_6_of_the_plain_engine_and_mostly_hold(kind):
    rng = np.random.default_rng(1)
    law = {
        "empirical": ps.laws.Empirical((rng.random(N) < 0.05) - rng.exponential(0.05, N)),
        "categorical": ps.laws.Categorical(rng.normal(size=(N, 3)), rng.dirichlet([9, 1, 0.3], N)),
        "balanced": ps.laws.Bernoulli(rng.uniform(0.3, 0.7, N)),
    }[kind]
    options, held = TailOptions(two_sided="outward", tail="saddlepoint"), 0
    for k, g in enumerate(G.T):
        a = g - g.mean()
        variance = float(np.sum(a**2 * law.variance))
        z = [2.5, -3.0, 6.0, 12.0][k % 4]
        s = z * np.sqrt(variance)
        if not np.isnan(fast := fast_saddlepoints(SumBlock(law, a), np.array([z]), options)[0][0]):
            held += 1
            assert fast == pytest.approx(
                ps.tail_probability(
                    law, a, s, alternative="two-sided", two_sided="outward", tail="saddlepoint"
                ).log_pvalue,
                abs=1e-6,
            )
    assert held >= 20


def test_small_scores_get_the_normal_pvalue():
    table = run()
    small = table["z"].abs() < 2
    assert ((table["tail"] == "normal") == small)[table["status"] == "ok"].all()
    np.testing.assert_allclose(table["p_value"][small], 2 * stats.norm.sf(table["z"][small].abs()), rtol=1e-12)


def test_swapping_the_alleles_flips_the_sign_and_keeps_p():
    for options in ({}, {"method": "fastspa"}, {"noncarriers": "normal"}):
        table, swapped = run(**options), run(2 - G, **options)
        np.testing.assert_allclose(logs(swapped), logs(table), atol=1e-6, rtol=0)
        np.testing.assert_allclose(swapped[["beta", "z"]], -table[["beta", "z"]], rtol=1e-5)
        np.testing.assert_allclose(swapped["effect_allele_frequency"], 1 - G.mean(axis=0) / 2)


def test_missing_calls_coding_filters_and_sparse_input():
    holed = np.where(RNG.random(G.shape) < np.linspace(0, 0.2, 40), np.nan, G)
    for coding, coded in (
        ("additive", holed),
        ("dominant", np.minimum(holed, 1)),
        ("recessive", np.maximum(holed - 1, 0)),
    ):
        for tail, allowed in (("saddlepoint", 1e-6), ("checked", 1e-2)):
            filled = run(np.where(np.isnan(coded), np.nanmean(coded, axis=0), coded), tail=tail)
            found = run(sparse.csr_array(holed), coding=coding, tail=tail)
            np.testing.assert_allclose(logs(found), logs(filled), atol=allowed, rtol=0)
    table = run(holed, min_mac=30, max_missing=0.15)
    count = np.minimum(np.nansum(holed, axis=0), np.nansum(2 - holed, axis=0))
    assert list(table["minor_allele_count"]) == list(count)
    assert list(table["status"] == "filtered") == list((count < 30) | (np.isnan(holed).mean(axis=0) > 0.15))


def test_samples_match_by_text_in_any_order_and_are_accounted_for():
    coded = (Y + 1).astype(float)
    coded.iloc[:5], coded.iloc[5:8] = -9, np.nan
    phenotypes = pd.concat([coded[:-10], pd.Series([2.0], ["7"], name="disease")]).sample(frac=1, random_state=0)
    table = run(phenotypes=phenotypes, covariates=Z.drop(IDS[20])[::-1])
    kept = np.setdiff1d(np.arange(8, N - 10), [20])
    pd.testing.assert_frame_equal(table, run(G[kept], Y.iloc[kept], Z.iloc[kept], sample_ids=Y.index[kept]), rtol=1e-6)
    reasons = "10 without a phenotype row, 8 missing the trait, 1 missing a covariate, 1 not genotyped"
    assert table.attrs["notes"] == [f"disease: 3,981 samples used; left out: {reasons}."]
    assert table["n_cases"][0] == Y.iloc[kept].sum() == table["n"][0] - table["n_controls"][0]


def test_each_of_many_traits_is_as_it_would_be_alone():
    traits = pd.DataFrame({"disease": Y, "sparse": Y.mask(G[:, 5] > 0), "separated": (Z["age"] > 1) * 1, "constant": 0})
    with pytest.warns(UserWarning) as caught:
        table = run(phenotypes=traits)
    assert any("Firth" in str(w.message) for w in caught) and any("constant" in str(w.message) for w in caught)
    by_trait = {name: part.reset_index(drop=True) for name, part in table.groupby("trait")}
    for name in ("disease", "sparse"):
        pd.testing.assert_frame_equal(by_trait[name], run(phenotypes=traits[name]), rtol=1e-6)
    assert by_trait["sparse"]["status"][5] == "degenerate" and by_trait["separated"]["p_value"].notna().all()
    assert by_trait["constant"]["status"].eq("fit_failed").all()


def test_monomorphic_and_duplicated_variants_get_a_status():
    table = run(
        np.c_[np.zeros(N), np.ones(N), np.full(N, np.nan), G[:, 30], G[:, 31]], covariates=Z.assign(lead=G[:, 30])
    )
    assert list(table["status"]) == ["degenerate", "degenerate", "filtered", "degenerate", "ok"]


def test_an_extreme_signal_keeps_its_logarithm_and_standard_error():
    g = G[:, 35]
    y = pd.Series(np.random.default_rng(2).binomial(1, np.where(g > 0, 0.99, 0.01)), IDS)
    for firth_below in (0, 1e-4):
        row = run(np.minimum(g, 1), y, firth_below=firth_below).iloc[0]
        assert (
            row["z"] > 45
            and row["p_value"] == 0
            and 400 < row["neg_log_10_p_value"] < np.inf
            and 0.01 < row["standard_error"] < 1
        )
    matrix = np.column_stack([np.minimum(g, 1), np.ones(N), pd.get_dummies(Z, drop_first=True)]).astype(float)
    assert row["beta"] == pytest.approx(fit_firth(matrix, y.to_numpy()).coefficients[0], rel=1e-5, abs=0)


def test_two_carriers_both_cases():
    g = np.zeros(N)
    g[np.flatnonzero(Y)[:2]] = 1
    row = run(g, covariates=None, tail="auto").iloc[0]
    carried, others = np.arange(3)[:, None], np.arange(N - 1)
    chances = stats.binom.pmf(carried, 2, Y.mean()) * stats.binom.pmf(others, N - 2, Y.mean())
    truth = chances[np.abs(N * carried - 2 * (carried + others)) >= 2 * N - 2 * Y.sum()].sum()
    assert (row["tail"], row["p_value"]) == ("exact", pytest.approx(truth, rel=0.01, abs=0)) and np.isfinite(
        row["beta"]
    )


def test_gaussian_effect_sizes_are_least_squares():
    y = TRAITS["gaussian"]
    table = run(phenotypes=pd.Series(y, IDS), covariates=None, family="gaussian")
    assert table["beta"][25] == pytest.approx(stats.linregress(G[:, 25], y).slope)
    assert table["standard_error"][25] == pytest.approx(stats.linregress(G[:, 25], y).stderr, rel=0.01, abs=0)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"phenotypes": Y.rename(lambda name: "x" + name), "covariates": None}, "No sample ID"),
        ({"phenotypes": pd.concat([Y, Y[:1]]), "covariates": None}, "duplicate sample IDs: '0000'"),
        ({"sample_ids": [IDS[1], *IDS[1:]]}, "duplicate sample IDs: '0001'"),
        ({"phenotypes": 0 * Y}, "constant"),
        ({"phenotypes": Y + Z["age"]}, "0/1 or 1/2"),
        ({"genotypes": G - 1}, "outside 0 to 2"),
        ({"method": "spacox"}, "needs time"),
        ({"grm": "x"}, "does not apply"),
        ({"variants": ["nope"]}, "No variant"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ps.InputError, match=words):
        run(**changes)


def test_1000_genomes_against_spatest(shared):
    import pgenlib

    folder = shared / "data" / "1000genomes"
    reference = pd.read_csv(shared / "reference" / "1kg_spatest.csv", index_col=0)
    people = pd.read_csv(folder / "1kg.pheno", sep="\t", index_col=0)
    y, z = people["Binary"], people[["MALE", "PC1", "PC2", "PC3", "PC4"]]
    scan = ps.run_gwas(folder / "1kg", y, z, method="fastspa").set_index("id")
    calls = np.empty((len(scan), len(people)), dtype=np.int8)
    pgenlib.PgenReader(bytes(folder / "1kg.pgen")).read_range(0, len(scan), calls)
    calls = calls[scan.index.get_indexer(reference.index)]
    for method in ("fastSPA", "SPA"):
        ours = ps.compat.ScoreTest_SPA(calls, y, z, method=method, **{"missing.id": -9})
        np.testing.assert_allclose(ours["p.value"], reference["p_" + method.lower()], rtol=1e-3)
        np.testing.assert_allclose(ours.p_value_NA, reference["p_normal"], rtol=1e-3)
    np.testing.assert_allclose(scan["p_value"][reference.index], reference["p_fastspa"], rtol=1e-3)
