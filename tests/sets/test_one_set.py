"""Large sets, linked variants, missing calls, and what a variant's name means."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import pyspacrt as ps
from validation.simulators.skat_resampling import resampled_statistics, weighted

RNG, N = np.random.default_rng(0), 2500
HAPLOTYPES = RNG.random((N, 8)) < RNG.uniform(0.006, 0.015, 8)
LINKED = (HAPLOTYPES[:, np.r_[0:8, 0:6]] | (RNG.random((N, 14)) < 0.004)) * 1.0


def skat(genotypes, traits, **options):
    options = {"sets": {"gene": range(genotypes.shape[1])}, "tests": "skat"} | options
    return ps.run_set_tests(genotypes, traits, **options)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_skat_is_the_resampling_test_of_its_own_statistic(family):
    rng = np.random.default_rng(1)
    values = 1.0 * (np.arange(N) < 50) if family == "binomial" else rng.standard_t(5, N) + rng.exponential(size=N)
    traits = np.array([rng.permutation(values) for _ in range(3000)])
    observed = np.square(traits @ weighted(LINKED)).sum(axis=1)
    chosen = np.argsort(-observed)[[1, 3, 8, 30, 100]]
    draws = resampled_statistics(LINKED, values, 200_000, rng)
    truth = np.array([np.mean(draws >= q) for q in observed[chosen]])
    found = skat(LINKED, traits[chosen].T, family=family)
    assert set(found["tail"]) == {"saddlepoint"}
    assert np.all((found["p_value"] / truth > 0.75) & (found["p_value"] / truth < 1.6))
    if family == "binomial":
        assert (skat(LINKED, traits[chosen].T, tail="normal")["p_value"] / truth).min() < 0.2


def test_one_common_variant_among_hundreds_of_rare_ones():
    rng = np.random.default_rng(2)
    genotypes = rng.binomial(2, np.r_[0.03, np.full(300, 0.003)], (6000, 301)) * 1.0
    y = rng.normal(size=6000) + 0.55 * genotypes[:, 0]
    table = ps.run_set_tests(
        sparse.csc_array(genotypes), y, sets={"gene": range(301)}, family="gaussian", collapse_mac=0
    )
    columns = weighted(genotypes)
    *rest, top = np.linalg.eigvalsh(columns.T @ columns)
    q, z = np.sum((y @ columns) ** 2) / y.var(ddof=1), (np.arange(15_000) + 0.5) / 1000
    scale = 2 * np.sum(np.power(rest, 3)) / np.sum(np.square(rest))
    others = stats.gamma(shape := 2 * np.sum(np.square(rest)) / scale**2, sum(rest) - shape * scale, scale)
    truth = np.sum(2 * stats.norm.pdf(z) * others.sf(q - top * z * z)) / 1000
    assert truth < 1e-6 and table["p_value"].between(0, 1).all()
    assert table.set_index("test")["p_value"]["skat"] == pytest.approx(truth, rel=0.5, abs=0)


def test_a_missing_call_in_the_collapsed_column_is_no_evidence():
    rng, case = np.random.default_rng(3), np.arange(6000) % 2
    genotypes = (rng.random((6000, 400)) < 5 / 6000) * 1.0
    genotypes[(case == 0)[:, None] & (rng.random(genotypes.shape) < 0.3)] = np.nan
    assert skat(genotypes, case, tests="burden")["p_value"][0] > 0.01
    assert skat(genotypes, case, tests="burden", as_in="0.2.0")["p_value"][0] < 1e-6


def test_given_weights_count_among_collapsed_variants():
    genotypes = np.eye(N, 320).reshape(N, 40, 8).sum(axis=2)
    y = np.random.default_rng(4).binomial(1, np.where(genotypes[:, :4].any(axis=1), 0.5, 0.1))
    sets = pd.DataFrame(
        {"set": "gene", "id": np.arange(40).astype(str), "weight": np.where(np.arange(40) < 4, 1, 1e-3)}
    )
    found, apart = (skat(genotypes, y, sets=sets, tests="burden", collapse_mac=most) for most in (10, 0))
    assert found["n_collapsed"][0] == 40 and found["p_value"][0] == pytest.approx(apart["p_value"][0], rel=1e-6, abs=0)


@pytest.fixture
def cohort(tmp_path):
    variants = [(100, "rs1", "A", "AT"), (100, "rs2", "AT", "A"), (200, "rs3", "C", "G"), (300, ".", "T", "G")]
    calls = np.random.default_rng(5).binomial(1, 0.05, (4, 400))
    people = pd.DataFrame({"IID": [f"s{k}" for k in range(400)], "y": np.arange(400) % 3 == 0})
    lines = ["##fileformat=VCFv4.2", "##contig=<ID=1>", '##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
    lines.append("\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *people["IID"]]))
    for variant, row in zip(variants, calls, strict=True):
        lines.append("\t".join(["1", *map(str, variant), ".", ".", ".", "GT", *(f"0/{call}" for call in row)]))
    (tmp_path / "a.vcf").write_text("\n".join(lines) + "\n")
    return tmp_path / "a.vcf", people, calls


def test_a_name_means_one_variant_everywhere(cohort):
    vcf, people, calls = cohort

    def listed(sets, **options):
        table = ps.run_set_tests(vcf, people, sets=sets, tests="burden", list_variants=True, **options)
        return dict(zip(table["set"], table["variants"], strict=True))

    sets = {"a": ["1:100:A:AT", "chr1:200_G/C", "1:300:T:G"], "b": ["rs1", "1:100:AT:A"]}
    assert listed(sets) == {"a": "rs1;rs3;1:300:T:G", "b": "rs1;rs2"}
    with pytest.warns(UserWarning, match="not among the genotypes"):
        assert listed(sets, exclude=["1:100:A:AT"]) == {"b": "rs2", "a": "rs3;1:300:T:G"}
    assert ps.run_gwas(vcf, people, variants=["chr1:100:AT:A", "rs3"])["id"].tolist() == ["rs2", "rs3"]
    assert ps.run_gwas(vcf, people, condition="1:100:AT:A")["status"].tolist() == ["ok", "degenerate", "ok", "ok"]
    row = ps.run_set_tests(vcf, people, sets={"b": sets["b"]}, list_variants=True).iloc[0]
    assert row["variant_carriers"] == f"{calls[0].sum()};{calls[1].sum()}"
    assert (row["n_carriers"], row["n_case_carriers"]) == (calls[:2].any(0).sum(), calls[:2].any(0)[::3].sum())


def test_domains_and_one_p_value_a_set(cohort, tmp_path):
    vcf, people, _ = cohort
    (tmp_path / "list").write_text("gene 1 100 rs1 rs2,rs3\n")
    (tmp_path / "anno").write_text("rs1 gene head stop\nrs2 gene tail stop\nrs3 gene tail silent\n")
    files = {"sets": tmp_path / "list", "annotations": tmp_path / "anno"}
    table = ps.run_set_tests(vcf, people, masks="stop,stop+silent", tests="burden", list_variants=True, **files)
    assert table["domain"].tolist() == ["all", "head", "tail"] * 2
    assert table["variants"].tolist() == ["rs1;rs2", "rs1", "rs2", "rs1;rs2;rs3", "rs1", "rs2;rs3"]
    distinct = table.drop_duplicates("variants")["p_value"].clip(upper=0.99)
    assert np.allclose(table["set_p_value"], stats.cauchy.sf(stats.cauchy.isf(distinct).mean()))


def test_long_lists_are_read_in_pieces(cohort, tmp_path, monkeypatch):
    vcf, people, _ = cohort
    forms = {
        "table": "set,id,weight\n" + "".join(f"g{k},rs{j},{j}\n" for k in range(9) for j in (1, 3)),
        "saige": "".join(f"g{k} var rs1 rs3\ng{k} weight 1 3\n" for k in range(9)),
        "early": "".join(f"g{k}\tchr1:100_A/AT;1\tchr1:200_C/G;3\n" for k in range(9)),
    }
    sets = pd.DataFrame({"set": "g", "id": ["rs1", "rs3"], "weight": [1, 3]})
    expected = ps.run_set_tests(vcf, people, sets=sets, tests="burden")["p_value"][0]
    monkeypatch.setattr("pyspacrt.io.text._PIECE_BYTES", 40)
    monkeypatch.setattr("pyspacrt.io.annotations.variant_sets._ROWS_AT_ONCE", 3)
    monkeypatch.setattr("pyspacrt.sets.plan._VARIANTS_AT_ONCE", 2)
    for name, text in forms.items():
        (tmp_path / name).write_text(text)
        table = ps.run_set_tests(vcf, people, sets=tmp_path / name, tests="burden")
        assert table["set"].tolist() == [f"g{k}" for k in range(9)] and np.allclose(table["p_value"], expected)


def test_the_burdens_effect_is_for_one_copy():
    rng = np.random.default_rng(0)
    genotypes = rng.binomial(2, 0.2, (300, 5)) * 1.0
    y = rng.normal(size=300) + 0.1 * genotypes.sum(axis=1)
    found = skat(genotypes, y, family="gaussian", tests="burden", beta_weights="1,1")
    assert found["beta"][0] == pytest.approx(stats.linregress(genotypes.sum(axis=1), y).slope, rel=0.01)


def test_a_modest_burden_gets_a_refined_tail():
    genotypes, y = np.eye(N, 60).reshape(N, 2, 30).sum(axis=2), 1.0 * (np.arange(N) % 60 == 0)
    y[1] = 1
    found = skat(genotypes, y, tests="burden").iloc[0]
    assert ps.glm_rr(genotypes.sum(axis=1), y, tail="normal").pvalue > 0.05
    assert found["tail"] != "normal"


def test_acat_v_weights_a_variant_by_its_variance():
    rng = np.random.default_rng(0)
    genotypes = rng.binomial(2, [0.03, 0.1, 0.4], (400, 3)) * 1.0
    y = rng.normal(size=400) + 0.7 * genotypes[:, 0]
    p_values = ps.run_gwas(genotypes, y, family="gaussian")["p_value"]
    variances = stats.bernoulli.var(genotypes.mean(axis=0) / 2)
    expected = stats.cauchy.sf(np.average(stats.cauchy.isf(p_values), weights=variances))
    found = skat(genotypes, y, family="gaussian", tests="acat_v", beta_weights="1,1")
    assert found["p_value"][0] == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("n_each", [2, 3])
def test_skat_of_independent_variants_is_no_smaller_than_the_product_of_their_p_values(n_each):
    genotypes, y = np.eye(N, 2 * n_each).reshape(N, 2, n_each).sum(axis=2), 1.0 * (np.arange(N) < N // 10)
    found = skat(genotypes, y, collapse_mac=0)["p_value"][0]
    singles = ps.run_gwas(genotypes, y)["p_value"]
    assert found >= 0.99 * singles.prod()


def assert_skat_is_that_of_two_independent_scores(genotypes, y, **options):
    options |= {"family": "gaussian", "tail": "normal", "threads": 1}
    singles = ps.run_gwas(genotypes, y, **options)
    variances = np.square(singles["statistic"] / singles["z"]).to_numpy()
    # Two standard normals have a uniform angle, and a squared length that is chi-squared.
    angles = np.pi * np.arange(100) / 100
    spreads = variances @ np.square([np.cos(angles), np.sin(angles)])
    expected = stats.chi2.sf(np.square(singles["statistic"]).sum() / spreads, 2).mean()
    found = skat(genotypes, y, beta_weights="1,1", collapse_mac=0, **options)
    assert found["p_value"][0] == pytest.approx(expected, rel=1e-3, abs=0)


def test_skat_takes_each_scores_variance_from_its_single_variant_test():
    """Siblings share the first variant and never the second, so the two scores are uncorrelated and unlike."""
    sample = np.arange(400)
    genotypes = 1.0 * np.c_[sample // 2 % 2, sample % 2]
    y = np.random.default_rng(0).normal(size=400) + 0.25 * genotypes[:, 0]
    grm = sparse.kron(sparse.eye_array(200), [[1, 0.5], [0.5, 1]])
    assert_skat_is_that_of_two_independent_scores(genotypes, y, method="spagrm", grm=grm)


def test_skat_allows_for_a_variant_of_a_small_group_whose_trait_varies_more():
    sample = np.arange(2000)
    is_small, is_odd = sample < 12, sample % 2 == 1
    genotypes = 1.0 * np.c_[is_small & is_odd, sample >= 1950]
    y = np.random.default_rng(0).normal(size=2000) * np.where(is_small, 4, 1) + 2 * genotypes[:, 0]
    assert_skat_is_that_of_two_independent_scores(genotypes, y, covariates=1.0 * is_small)


def test_without_given_weights_every_carrier_of_an_ultra_rare_variant_counts_alike():
    genotypes = np.repeat(np.eye(5, 4), [1, 2, 5, 9, 183], axis=0)
    y = np.random.default_rng(6).normal(size=200)
    found = skat(genotypes, y, family="gaussian", tests="burden")
    assert found["n_collapsed"][0] == 4
    assert found["beta"][0] == pytest.approx(stats.linregress(genotypes.sum(axis=1), y).slope, rel=1e-6)
