import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import pyspacrt as ps

RNG, N, M = np.random.default_rng(0), 3000, 40
IDS, NAMES = [f"s{k}" for k in range(N)], [f"v{k}" for k in range(M)]
G = pd.DataFrame(RNG.binomial(2, np.tile(np.geomspace(5e-4, 0.03, 10), 4), (N, M)), IDS, NAMES)
Z = pd.DataFrame({"age": RNG.normal(size=N)}, IDS)
Y = pd.Series(RNG.binomial(1, 1 / (1 + np.exp(2.5 - Z["age"] / 2 - 0.8 * G.iloc[:, 4:9].sum(axis=1)))), IDS, name="y")
SETS = pd.DataFrame({"set": np.repeat(list("ABCD"), 10), "id": NAMES, "annotation": ["lof", "missense"] * 20})


def run(sets=SETS, genotypes=G, y=Y, **options):
    return ps.run_set_tests(genotypes, y, Z, sets=sets, **options)


def assert_same(left, right):
    columns = ["set", "test", "p_value", "beta", "n_variants", "minor_allele_count"]
    pd.testing.assert_frame_equal(left[columns], right[columns], check_dtype=False, rtol=1e-6)


@pytest.mark.parametrize("tail", ["checked", "exact"])
def test_the_burden_is_the_single_test_of_the_weighted_sum(tail):
    weights = stats.beta.pdf(G.iloc[:, :10].mean() / 2, 1, 25)
    burden = G.iloc[:, :10] @ (weights / weights.max())
    found = run(collapse_mac=0, tests="burden", tail=tail).iloc[0]
    assert found["p_value"] == pytest.approx(ps.glm_rr(burden, Y, Z, tail=tail).pvalue, rel=0.01, abs=0)
    statsmodels = pytest.importorskip("statsmodels.api")
    assert found["beta"] == pytest.approx(
        statsmodels.Logit(Y, np.c_[burden, np.ones(N), Z]).fit(disp=0).params.iloc[0], abs=0.02
    )


@pytest.mark.parametrize("kind", ["D", "C"])
def test_the_normal_tail_gives_skats_p_values(r, kind):
    y = Y if kind == "D" else Y + np.random.default_rng(1).normal(size=N) / 2
    code = """null <- SKAT::SKAT_Null_Model(y ~ z, out_type = kind, Adjustment = FALSE)
    sapply(1:4, function(k) sapply(c("Burden", "SKAT", "SKATO"), function(m)
      SKAT::SKAT(G[, 10 * k - 9:0], null, method = sub("^SKAT$", "davies", m))$p.value))"""
    theirs = np.asarray(r(code, ["SKAT"], y=y.to_numpy() * 1.0, z=Z.to_numpy(), G=G.to_numpy() * 1.0, kind=kind)).T
    ours = run(
        y=y, family="binomial" if kind == "D" else "gaussian", tail="normal", collapse_mac=0, tests="burden,skat,skat_o"
    )
    assert np.all(np.abs(ours["p_value"].to_numpy().reshape(4, 3) / theirs - 1) < [0.03, 0.03, 0.25])


def test_ultra_rare_variants_become_one_column():
    rare = G.iloc[:, :10].loc[:, G.iloc[:, :10].sum() <= 10]
    table = run({"A": list(rare)})
    assert table["n_collapsed"][0] == rare.shape[1] > 1
    assert np.allclose(table["p_value"], ps.glm_rr(rare.max(axis=1), Y, Z).pvalue, rtol=0.01, atol=0)


def test_major_alleles_missing_calls_and_storage_change_nothing():
    holes = G.mask(np.random.default_rng(2).random(G.shape) < 0.01)
    expected = run(genotypes=holes)
    flipped = holes.assign(**{name: 2 - holes[name] for name in NAMES[::3]})
    assert_same(run(genotypes=flipped, threads=2), expected)
    assert_same(run(genotypes=sparse.csc_array(flipped), sample_ids=IDS, variant_ids=NAMES), expected)
    assert expected["set"][expected["p_value"].idxmin()] == "A"


def test_masks_cutoffs_and_weights_choose_the_variants():
    table = run(masks="lof,lof+missense", max_maf=[0.005, 0.5]).set_index(["mask", "max_maf"]).sort_index(kind="stable")
    lof = SETS[(SETS["annotation"] == "lof") & (G.mean() / 2 <= 0.005).to_numpy()]
    assert_same(table.loc["lof", 0.005].reset_index(), run(lof))
    assert_same(table.loc["lof+missense", 0.5].reset_index(), run())
    assert_same(run(SETS.assign(weight=3.0)), run(beta_weights="1,1"))


@pytest.fixture(scope="module")
def vcf(tmp_path_factory):
    header = ["##fileformat=VCFv4.2", "##contig=<ID=1>", '##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
    header.append("\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *IDS]))
    calls = np.array(["0/0", "0/1", "1/1"])[G.to_numpy().T]
    lines = [f"1\t{k + 1}\tv{k}\tA\tG\t.\t.\t.\tGT\t" + "\t".join(own) for k, own in enumerate(calls)]
    (path := tmp_path_factory.mktemp("sets") / "a.vcf").write_text("\n".join(header + lines) + "\n")
    return path


def test_every_way_to_give_sets(vcf, tmp_path, cli):
    expected, by_set = run(masks="lof"), SETS.groupby("set")
    regions = pd.DataFrame({"set": list("ABCD"), "chr": "chr1", "start": [1, 11, 21, 31], "end": [10, 20, 30, 40]})
    assert_same(run(regions, vcf), run())
    (saige := tmp_path / "saige.txt").write_text(
        "".join(
            f"{name} var {' '.join(f'1:{k + 1}:A:G' for k in own.index)}\n{name} anno {' '.join(own['annotation'])}\n"
            for name, own in by_set
        )
    )
    assert_same(run(saige, vcf, masks=["lof"]), expected)
    (tmp_path / "list").write_text(
        "".join(f"{name} 1 {own.index[0] + 1} {','.join(own['id'])}\n" for name, own in by_set)
    )
    SETS[["id", "set", "annotation"]].to_csv(tmp_path / "anno", sep=" ", header=False, index=False)
    (tmp_path / "masks").write_text("M1 lof\n")
    pd.concat([Y, Z], axis=1).rename_axis("IID").to_csv(tmp_path / "people.csv")
    files = (
        ("--sets", "list"),
        ("--annotations", "anno"),
        ("--masks", "masks"),
        ("--pheno", "people.csv"),
        ("--out", "out"),
    )
    flags = [own for flag, name in files for own in (flag, tmp_path / name)]
    assert "20 tests (20 ok)" in cli("sets", vcf, *flags, "--trait", "y", "--covariates", "age")
    assert_same(ps.read_run(tmp_path / "out").results, expected)
    assert "skat_o" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("form", [[], ["--make-pgen"], ["--export", "bgen-1.2", "ref-first"], ["--export", "bcf"]])
def test_scattered_sets_across_blocks_and_shards(vcf, tmp_path, monkeypatch, cli, form):
    monkeypatch.setattr("pyspacrt.sets.plan._SETS_A_BLOCK", 1)
    monkeypatch.setattr("pyspacrt.io.genotypes.vcf.variants_a_block", lambda _: 32)
    monkeypatch.setattr("pyspacrt.io.genotypes.bgen.variants_a_block", lambda _: 6)
    if form:
        if not shutil.which("plink2"):
            pytest.skip("plink2 is not installed")
        subprocess.run(["plink2", "--vcf", vcf, *form, "--out", tmp_path / "a"], check=True, capture_output=True)
        vcf = next(file for ending in ("pgen", "bgen", "bcf") if (file := tmp_path / f"a.{ending}").exists())
    sets = {"far": ["v1", "v39"], "near": NAMES[5:20], "inside": NAMES[9:12], "last": NAMES[30:]}
    for shard in ("2/2", "1/2"):
        run(sets, vcf, out=tmp_path / "out", shard=shard)
    cli("merge", tmp_path / "out", "--no-report")
    assert_same(ps.read_run(tmp_path / "out").results, run(sets))


@pytest.mark.slow
def test_other_traits_and_null_models(tmp_path):
    rng, burden = np.random.default_rng(3), G.iloc[:, 4:9].sum(axis=1)
    time = pd.Series(rng.exponential(np.exp(-burden)), IDS)
    grm = sparse.kron(sparse.eye_array(N // 2), [[1, 0.5], [0.5, 1]])
    (loco := tmp_path / "y.loco").write_text(
        " ".join(["FID_IID", *IDS]) + "\n0 " + " ".join(map(str, rng.normal(0, 0.1, N)))
    )
    survival = {"y": (time < 0.3) * 1, "time": time.clip(upper=0.3)}
    height = {"y": burden / 2 + rng.exponential(size=N), "family": "gaussian"}
    for model in ({}, height, survival):
        for method in ({"method": "regenie", "loco": loco}, {"method": "spagrm", "grm": grm}):
            table = run(**model, **method)
            assert (table["p_value"][table["set"] == "A"] < 0.02).all() and table["p_value"][5:].min() > 1e-3
    assert run(method="saige", grm=grm)["p_value"][:5].max() < 0.02
    assert run(**survival, method="spacox")["p_value"][:5].max() < 1e-4


def test_bad_sets_get_a_status_or_an_error():
    with pytest.warns(UserWarning, match="1 variants of the sets are not among.*'rs1'"):
        table = run({"A": ["v9"], "none": [], "unknown": ["rs1"], "flat": ["v0"]}, G.assign(v0=0), tests="skat")
    assert dict(zip(table["set"], table["status"], strict=True)) == {
        "A": "ok",
        "flat": "empty",
        "none": "empty",
        "unknown": "empty",
    }
    for options, words in (
        ({"sets": {"A": ["rs1"]}}, "No variant of the sets"),
        ({"sets": SETS.assign(weight=-1)}, "weights"),
        ({"sets": SETS[["set"]]}, "no column 'id'"),
        ({"masks": "LoF"}, "'lof', 'missense'"),
        ({"alternative": "greater"}, "burden alone"),
        ({"tests": "skato"}, "skat_o"),
    ):
        with pytest.raises(ps.InputError, match=words):
            run(**options)


def test_one_case_who_carries_many_variants_is_not_many_signals():
    n, rate, size = 20_000, 0.01, 12
    genotypes = np.zeros((n, size))
    genotypes[:3] = 1  # three people carry them all
    genotypes[np.arange(3, 3 + 12 * size), np.repeat(np.arange(size), 12)] = 1
    y = np.zeros(n)
    y[0] = y[-int(n * rate) :] = 1
    table = ps.run_set_tests(genotypes, y, sets={"s": range(size)}).set_index("test")
    # The statistic is about this large whenever one of the three is a case.
    assert table["p_value"]["skat"] > 0.5 * (1 - (1 - rate) ** 3)
