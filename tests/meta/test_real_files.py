"""Other tools' tables, the checks of whole studies, and weights from the studies' own errors."""

import hashlib
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspacrt as ps

M = 1500
PAIRS = np.array([list(pair) for pair in ("AG", "CT", "AC", "GA", "AT", "CG")])[np.arange(M) % 6]
FREQUENCY = np.random.default_rng(0).uniform(0.06, 0.94, M)
pytestmark = pytest.mark.filterwarnings("ignore:.*lacks counts of cases")


def study(seed, effect=0.0, n=20_000, spread=1.0):
    error = spread * (2 * FREQUENCY * (1 - FREQUENCY) * n) ** -0.5
    beta = effect + error * np.random.default_rng(seed).normal(size=M)
    columns = {"chromosome": 1 + np.arange(M) // 750, "base_pair_location": 1 + 10**5 * np.arange(M)}
    columns |= {"effect_allele": PAIRS[:, 0], "other_allele": PAIRS[:, 1], "beta": beta, "standard_error": error}
    columns |= {"effect_allele_frequency": FREQUENCY, "p_value": 2 * stats.norm.sf(np.abs(beta) / error), "n": n}
    return pd.DataFrame(columns | {"rsid": [f"rs{k}" for k in range(M)]})


A, B = study(1), study(2, n=5000)


def assert_inverse_variance(found, *studies):
    weights = np.array([table["standard_error"] ** -2 for table in studies])
    beta = (weights * [table["beta"] for table in studies]).sum(axis=0) / weights.sum(axis=0)
    assert np.allclose(found["beta"], beta, rtol=1e-6, atol=1e-9)
    assert np.allclose(
        found["p_value"], 2 * stats.norm.sf(np.abs(beta) * weights.sum(axis=0) ** 0.5), rtol=1e-5, atol=0
    )


def renamed(headings):
    return B.set_axis(headings.split(), axis=1)


LAYOUTS = {
    "SAIGE": renamed("CHR POS Allele2 Allele1 BETA SE AF_Allele2 p.value N MarkerID").assign(imputationInfo=0.6),
    "REGENIE": renamed("CHROM GENPOS ALLELE1 ALLELE0 BETA SE A1FREQ LOG10P N ID").assign(
        LOG10P=-np.log10(B["p_value"]), TEST="ADD"
    ),
    "plink2": renamed("#CHROM POS A1 REF OR LOG(OR)_SE A1_FREQ P OBS_CT ID").assign(
        OR=np.exp(B["beta"]),
        REF=[min(pair) for pair in PAIRS],
        ALT=[max(pair) for pair in PAIRS],
        TEST="ADD",
    ),
    "METAL": renamed("c p Allele1 Allele2 Effect StdErr Freq1 P-value TotalSampleSize MarkerName")
    .iloc[:, 2:]
    .assign(Allele1=lambda table: table["Allele1"].str.lower(), Direction="+"),
}


@pytest.mark.filterwarnings("ignore:.*matched by ID")
@pytest.mark.parametrize("tool", LAYOUTS)
def test_the_tables_of_other_tools(tool, tmp_path):
    table = LAYOUTS[tool]
    if "TEST" in table:
        table = pd.concat([table, table.assign(TEST="age")])
    table.to_csv(tmp_path / "b", sep=" " if tool == "REGENIE" else "\t", index=False)
    found = ps.meta_analyze([A, tmp_path / "b"])
    assert_inverse_variance(found, A, B)
    assert tool in found.attrs["notes"][1]


def test_alleles_are_never_guessed():
    unknown = renamed("CHR BP A1 A2 B SE FRQ P N SNP")
    with pytest.raises(ps.InputError, match="effect_allele=NAME"):
        ps.meta_analyze([A, unknown])
    columns = "effect_allele=A1,other_allele=A2,2:beta=B"
    assert_inverse_variance(ps.meta_analyze([A, unknown], columns=columns), A, B)
    for given, words in (
        ("effect_allele=Allele1", "table of SAIGE"),
        ("beta=none", "no such study"),
        ("b=B", "no role"),
    ):
        with pytest.raises(ps.InputError, match=words):
            ps.meta_analyze([A, LAYOUTS["SAIGE"]], columns=given)


def test_gwas_ssf_positions_chromosomes_and_checksum(tmp_path):
    first = A.assign(chromosome=np.where(A["chromosome"] == 2, "MT", "1"))
    second = B.assign(chromosome=np.where(B["chromosome"] == 2, 25, 1), base_pair_location=B["base_pair_location"] - 1)
    second.to_csv(file := tmp_path / "b.tsv", sep="\t", index=False)
    whole = file.read_bytes()
    with pytest.raises(ps.InputError, match="count from 0"):
        ps.meta_analyze([first, file])
    metadata = tmp_path / "b.tsv-meta.yaml"
    metadata.write_text(f"coordinate_system: 0-based\ndata_file_md5sum: {hashlib.md5(whole).hexdigest()}\n")
    assert_inverse_variance(ps.meta_analyze([first, file]), A, B)
    file.write_bytes(whole[: whole.index(b"\n", 9000) + 9])
    with pytest.raises(ps.InputError, match="checksum"):
        ps.meta_analyze([first, file])
    metadata.unlink()
    with pytest.raises(ps.InputError, match="truncated"):
        ps.meta_analyze([first, file])


def turned(table, rows=slice(None)):
    table = table.copy()
    for name in ("effect_allele", "other_allele"):
        table.loc[rows, name] = table[name].map(dict(zip("ACGT", "TGCA", strict=True)))
    return table


def test_a_study_on_the_other_strand():
    with pytest.warns(UserWarning, match="is on the other strand"):
        assert_inverse_variance(ps.meta_analyze([A, turned(B)]), A, B)
    with pytest.warns(UserWarning, match="on the other strand|could not be matched"):
        found = ps.meta_analyze([study(1, 0.2), turned(study(2, 0.2), np.arange(M) % 5 < 2)])
    assert set(found["direction"]) == {"pp", "p?", "?p"}


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (B.assign(base_pair_location=B["base_pair_location"] + 7, rsid="."), "shares 0%"),
        (study(2, spread=18), "times an earlier study's"),
        (B.assign(beta=2 * B["beta"], p_value=2 * stats.norm.sf(2 * stats.norm.isf(B["p_value"] / 2))), "inflation"),
        (B[B["chromosome"] == 1], "lacks chromosomes"),
        (B.assign(p_value=B["p_value"] / 1e4), "only p-values under"),
        (B.assign(beta=B["beta"] * 0.8 + A["beta"] * 1.2), "share people"),
        (B.assign(effect_allele_frequency=1 - FREQUENCY), "frequencies opposite"),
    ],
)
def test_a_faulty_study_is_named(second, words, recwarn):
    ps.meta_analyze([A, B])
    assert not [told for told in recwarn if "lacks counts" not in str(told.message)]
    ps.meta_analyze([A, second])
    assert any(words in str(told.message) and "study 2" in str(told.message) for told in recwarn)


def test_floored_p_values_leave_the_effects_alone():
    strong = [study(seed, effect=1.0)[:6] for seed in (1, 2)]
    for floor in (1e-300, 2.2e-16, 1e-10):
        found = ps.meta_analyze(
            [table.assign(p_value=floor) for table in strong], cases=[9000] * 2, controls=[11000] * 2
        )
        assert np.allclose(found["beta"], (strong[0]["beta"] + strong[1]["beta"]) / 2)
        assert found["neg_log_10_p_value"].min() > 400


def test_unequal_imputation_is_not_heterogeneity():
    studies = [study(1, 0.15, 100_000, (0.09 * 0.3) ** -0.5), study(2, 0.15, 30_000, 0.09**-0.5)]
    sizes = {"cases": [10_000, 3000], "controls": [90_000, 27_000]}
    found = ps.meta_analyze(studies, **sizes)
    weights = np.array([table["standard_error"] ** -2 for table in studies])
    q = (studies[0]["beta"] - studies[1]["beta"]) ** 2 / (1 / weights).sum(axis=0)
    assert np.allclose(found["heterogeneity_q"], q)
    z = (weights * [table["beta"] for table in studies]).sum(axis=0) / weights.sum(axis=0) ** 0.5
    assert np.allclose(found["z"], z, rtol=0.01, atol=0.02)
    assert (ps.meta_analyze(studies, as_in="0.2.0", **sizes)["heterogeneity_p_value"] < 0.05).mean() > 0.2


def test_random_effects_against_statsmodels_and_gwama(tmp_path):
    from statsmodels.stats.meta_analysis import combine_effects

    studies = [study(1), study(2, 0.03, 5000), study(3, -0.01, 9000)]
    found = ps.meta_analyze(studies, random_effects=True)
    for k in found.index[found["tau_squared"] > 0][:20]:
        effects, errors = (np.array([table[name][k] for table in studies]) for name in ("beta", "standard_error"))
        theirs = combine_effects(effects, errors**2, method_re="dl")
        ours = found.loc[k, ["tau_squared", "random_beta", "random_standard_error"]].to_numpy(float)
        assert ours == pytest.approx([theirs.tau2, theirs.mean_effect_re, theirs.sd_eff_w_re])
    if not shutil.which("GWAMA"):
        pytest.skip("GWAMA is not installed")
    for k, table in enumerate(studies):
        columns = table[["rsid", "effect_allele", "other_allele", "beta", "standard_error"]]
        columns.to_csv(tmp_path / f"s{k}.txt", sep="\t", index=False, header=["MARKERNAME", "EA", "NEA", "BETA", "SE"])
    (tmp_path / "gwama.in").write_text("s0.txt\ns1.txt\ns2.txt\n")
    subprocess.run(["GWAMA", "-qt", "-r"], cwd=tmp_path, check=True, capture_output=True)
    theirs = pd.read_csv(tmp_path / "gwama.out", sep="\t")
    assert np.allclose(found["random_beta"], theirs["beta"], atol=2e-6)
    assert np.allclose(found["random_standard_error"], theirs["se"], atol=2e-6)


def test_blocks_and_the_order_of_rows_change_nothing(tmp_path, monkeypatch):
    expected = ps.meta_analyze([A, B])
    monkeypatch.setattr("pyspacrt.meta.spool.ROWS_A_BLOCK", 256)
    monkeypatch.setattr("pyspacrt.meta.inputs.ROWS_AT_ONCE", 400)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    found = ps.meta_analyze([A[::-1], B.sample(frac=1, random_state=0)], out=tmp_path / "out", report=False)
    assert list(found["id"]) == list(expected["id"]) and np.allclose(found["p_value"], expected["p_value"])
    assert not (tmp_path / "out" / "pyspacrt-work").exists()


def test_replicates_of_unequal_depth_compare_their_fold_changes():
    rng, treated = np.random.default_rng(0), np.arange(1200) >= 1000

    def replicate(level):
        return ps.run_screen(
            rng.poisson(level * np.where(treated, 0.5, 1)[:, None], (1200, 200)), treated[:, None] * 1.0
        )

    runs = [replicate(1.5), replicate(0.3)]
    assert (ps.meta_analyze(runs)["heterogeneity_p_value"] < 0.05).mean() < 0.1
    assert (ps.meta_analyze(runs, as_in="0.2.0")["heterogeneity_p_value"] < 0.05).mean() > 0.3


def test_a_skewed_traits_studies_combine_to_their_mean():
    rng, n, count = np.random.default_rng(0), 4000, 30
    genotypes = np.arange(n)[:, None] // 3 == np.arange(count)
    runs = [ps.run_gwas(genotypes, rng.exponential(1 + 3 * genotypes.any(axis=1)), family="gaussian") for _ in range(5)]
    combined = ps.meta_analyze(runs, threads=1)
    assert combined["beta"].mean() == pytest.approx(np.mean([run["beta"] for run in runs]), rel=0.02)
    # The evidence is that of the calibrated p-values, and not the far larger one of beta over its error.
    z = np.sum([np.sign(run["z"]) * stats.norm.isf(run["p_value"] / 2) for run in runs], axis=0) / np.sqrt(5)
    np.testing.assert_allclose(stats.norm.isf(combined["p_value"] / 2), np.abs(z), atol=0.2)


@pytest.mark.filterwarnings("ignore:.*lacks counts")
def test_the_far_tail_beside_a_study_without_counts():
    z, error = np.array([10, 50, 100, 300]), (2 * 0.3 * 0.7 * 250) ** -0.5
    variant = {"chromosome": 1, "base_pair_location": z, "effect_allele": "G", "other_allele": "A", "beta": 0.5}
    variant |= {"effect_allele_frequency": 0.3}
    counted = pd.DataFrame(variant | {"standard_error": error, "n": 1000, "n_cases": 500})
    found = ps.meta_analyze([counted, pd.DataFrame(variant | {"standard_error": 0.5 / z})], threads=1)
    expected = -(np.log(2) + stats.norm.logsf(np.hypot(z, 0.5 / error))) / np.log(10)
    np.testing.assert_allclose(found["neg_log_10_p_value"], expected, rtol=0.01)


@pytest.mark.filterwarnings("ignore")
def test_errors_that_were_rounded_to_one_digit():
    large = study(3, effect=0.1, n=400_000)
    exact, rounded = (ps.meta_analyze([own, A], threads=1) for own in (large, large.round({"standard_error": 3})))
    is_known = large["p_value"] > 1e-300
    assert is_known.sum() > 20
    np.testing.assert_allclose(rounded["standard_error"][is_known], exact["standard_error"][is_known], rtol=0.011)


@pytest.mark.filterwarnings("ignore")
def test_males_have_one_allele_on_x():
    variant = {"chromosome": "X", "base_pair_location": [1], "effect_allele": "G", "other_allele": "A", "beta": 0.1}
    variant |= {"standard_error": 0.1, "n": 1000, "n_cases": 300}
    males = pd.DataFrame(variant | {"effect_allele_frequency": 0.1, "minor_allele_count": 100})
    females = pd.DataFrame(variant | {"effect_allele_frequency": 0.2, "minor_allele_count": 400})
    row = ps.meta_analyze([males, females], threads=1).iloc[0]
    assert (row["minor_allele_count"], row["effect_allele_frequency"]) == pytest.approx((500, 500 / 3000))
