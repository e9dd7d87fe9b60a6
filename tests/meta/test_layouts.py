"""Each layout of summary statistics, from a file in its tool's own form; see `tool_files/make.py`."""

import gzip
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zstandard
from scipy import special

import pyspacrt as ps
from pyspacrt.meta.inputs import open_summary
from pyspacrt.meta.layouts import LAYOUTS

FILES = Path(__file__).parent / "tool_files"
pytestmark = pytest.mark.filterwarnings("ignore:.*lacks counts of cases", "ignore:.*matched by ID")


def read(source, **columns):
    study = open_summary(source, 1, columns)
    return study, pd.concat(study.tested(), ignore_index=True)


def left_out(study):
    return {reason.words: count for reason, count in study.dropped.items()}


def for_alt(rows):
    """By ID, with effects for the simulated cohort's ALT allele."""
    rows = rows.set_index("id").loc[[f"rs{k}" for k in range(1, 25)]]
    alleles = rows["other_allele"] + rows["effect_allele"]
    expected = np.resize(["AG", "CT", "GA", "TC"], 24)
    is_swapped = (alleles != expected).to_numpy()
    assert list(alleles.mask(is_swapped, alleles.str[::-1])) == list(expected)
    frequency = rows["effect_allele_frequency"]
    return rows.assign(
        beta=np.where(is_swapped, -1, 1) * rows["beta"], frequency=frequency.mask(is_swapped, 1 - frequency)
    )


def plink(name, **options):
    """Read here by pandas, as the independent truth."""
    table = pd.read_csv(FILES / name, sep="\t", **options).query("TEST == 'ADD'")
    slopes = table["BETA"] if "BETA" in table else np.log(table["OR"])
    frequency = table["A1_FREQ"].where(table["A1"] == table["ALT"], 1 - table["A1_FREQ"])
    error = table.filter(like="SE").iloc[:, 0]
    return (slopes * np.where(table["A1"] == table["ALT"], 1, -1)).to_numpy(), error.to_numpy(), frequency.to_numpy()


TRUTH = {"q": plink("plink2.q.glm.linear"), "y": plink("plink2.y.glm.logistic.hybrid.zst")}
MADE = {
    "plink2.q.glm.linear": ("plink2", "q", 24),
    "plink2.y.glm.logistic.hybrid.zst": ("plink2", "y", 24),
    "plain_q.regenie": ("REGENIE", "q", 0),
    "unsplit.regenie": ("REGENIE", "q", 0),
    "interaction_q.regenie": ("REGENIE", "q", 72),
    "htp_q.regenie": ("REGENIE --htp", "q", 0),
    "htp_spa_y.regenie": ("REGENIE --htp", "y", 0),
    "htp_firth_y.regenie": ("REGENIE --htp", "y", 0),
    "interaction_htp_q.regenie": ("REGENIE --htp", "q", 72),
    "lmm.assoc.txt": ("GEMMA", "q", 0),
    "lm.assoc.txt": ("GEMMA", "q", 0),
    "bolt.stats": ("BOLT-LMM", "q", 0),
    "stderr1.tbl": ("METAL", "q", 0),
    "logp1.tbl": ("METAL", "q", 0),
}


@pytest.mark.parametrize("name", MADE)
def test_every_tool_gives_the_cohorts_own_effects(name):
    layout, trait, others = MADE[name]
    study, rows = read(FILES / name)
    assert study.reading() == f"read as {layout}" and study.dropped.total() == others
    rows = for_alt(rows[rows["trait"].isin([trait, "trait"])])
    beta, error, frequency = TRUTH[trait]
    z = np.sign(rows["beta"]) * -special.ndtri_exp(rows["log_p"] - np.log(2))
    if not study.has_effects:  # Its unit is then the trait's standard deviation.
        unit = np.median(error * np.sqrt(2 * frequency * (1 - frequency) * 1200))
        beta, error = beta / unit, error / unit
    np.testing.assert_allclose(rows["beta"], beta, rtol=0.07, atol=0.025)
    np.testing.assert_allclose(rows["standard_error"], error, rtol=0.07)
    np.testing.assert_allclose(z, beta / error, rtol=0.05, atol=0.5)
    np.testing.assert_allclose(rows["frequency"], frequency, atol=1e-3)
    assert not study.has_positions or list(rows["base_pair_location"]) == list(range(1000, 25_000, 1000))
    assert rows["n_cases"].notna().all() == (name.startswith("htp") and trait == "y")


def test_htp_under_spa_gives_the_adjusted_estimate_and_not_the_allelic_odds_ratio():
    table = pd.read_csv(FILES / "htp_spa_y.regenie", sep="\t")
    adjusted = table["Info"].str.extract("REGENIE_BETA=([^;]+)")[0].astype(float)
    np.testing.assert_allclose(read(FILES / "htp_spa_y.regenie")[1]["beta"], adjusted, rtol=1e-12)
    np.testing.assert_allclose(read(table.drop(columns="Info"))[1]["beta"], np.log(table["Effect"]), rtol=1e-12)


def test_burden_rows_are_matched_by_name(tmp_path):
    found = ps.meta_analyze([FILES / "burden_q.regenie", FILES / "burden_q2.regenie"])
    assert sorted(found["id"]) == [f"GENE{k}.M1.0.5" for k in range(4)] and set(found["n_studies"]) == {2}
    assert "left out: 8 rows of other terms" in found.attrs["notes"][0]
    (tmp_path / "b").write_text((FILES / "burden_q2.regenie").read_text().replace('"lof"', '"lof,missense"'))
    with pytest.warns(UserWarning, match="other annotations .* 'M1'"):
        ps.meta_analyze([FILES / "burden_q.regenie", tmp_path / "b"])


def test_plink2_at_a_multi_allelic_site():
    table = pd.read_csv(FILES / "multi.q.glm.linear", sep="\t")
    for unnamed in (table, table.drop(columns="AX")):
        with pytest.warns(UserWarning, match="2 rows at multi-allelic sites"):
            found = ps.meta_analyze([unnamed, FILES / "plain_q.regenie"])
        assert (found["n_studies"] == 2).sum() == 3
    # Later releases name the allele that was left out.
    rows = read(table.assign(OMITTED=table["AX"].mask(table["ID"] == "rs99", "C")).drop(columns="AX"))[1]
    assert list(rows["effect_allele"] + rows["other_allele"])[3:] == ["AC", "GC"]


_VCF = """##fileformat=VCFv4.2
##contig=<ID=1,length=249250621,assembly=HG19/GRCh37>
{}
#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT {}
"""
DOCUMENTED = {
    "SAIGE": "CHR POS MarkerID Allele1 Allele2 AC_Allele2 AF_Allele2 MissingRate BETA SE Tstat var p.value p.value.NA "
    "Is.SPA AF_case AF_ctrl N_case N_ctrl\n1 100 rs1 A G 600 0.3 0 -0.5 0.25 -8 16 0.0455003 0.0455003 false 0.2 0.31 "
    "100 900\nUR UR GENE1:lof:0.001 UR UR 5 0.0025 0 3.5 1.6 1.4 0.39 0.0256 0.0259 true 0.01 0.002 100 900\n",
    "FinnGen": "#chrom pos ref alt rsids nearest_genes pval mlogp beta sebeta af_alt af_alt_cases af_alt_controls\n"
    "1 100 A G rs1 ABC,DEF 0.0455003 1.34199 -0.5 0.25 0.3 0.2 0.31\n",
    "fastGWA": "CHR SNP POS A1 A2 N AF1 BETA SE P\n1 rs1 100 G A 1000 0.3 -0.5 0.25 0.0455003\n",
    "fastGWA, binary": "CHR SNP POS A1 A2 N AF1 T SE_T P_noSPA BETA SE P CONVERGE\n"
    "1 rs1 100 G A 1000 0.3 -8 4 0.0455003 -0.5 0.25 0.0455003 1\n1 rs2 200 G A 1000 0.3 9 1 1e-19 9 1 1e-19 0\n",
    "GWAS-VCF": _VCF.format("##SAMPLE=<ID=ieu-a-7,TotalControls=900,TotalCases=100,StudyType=CaseControl>", "ieu-a-7")
    + "1 100 rs1 A G . PASS AF=0.3 ES:SE:LP:AF:ID -0.5:0.25:1.34199:0.3:rs1\n1 200 rs2 A G . PASS . ES:SE .:.\n",
    "GWAS-VCF, 1.2": _VCF.format('##trait=<ID=EFO1,Type="binary",TotalSamples=1000,TotalCases=100>', "EFO1 EFO2")
    + "1 100 . A G . PASS RSID=rs1 NS:NC:ES:SE:LP:AF 1000:100:-0.5:0.25:1.34199:0.3 .\n",
    "GWAS-SSF": "chromosome base_pair_location effect_allele other_allele odds_ratio standard_error "
    "effect_allele_frequency p_value ci_lower ci_upper rsid\n"
    "1 100 G A 0.6065307 #NA 0.3 0.0455003 0.371580 0.990041 rs1\n",
    "MERLIN": "SNP CHR POS AL1 AL2 FREQ1 EFFECT SE PVALUE\nrs1 1 100 G A 0.3 -0.5 0.25 0.0455003\n",
}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_layouts_of_tools_that_were_not_run(name, tmp_path):
    (tmp_path / "study").write_bytes(gzip.compress(DOCUMENTED[name].replace(" ", "\t").encode()))
    study, rows = read(tmp_path / "study")
    assert study.reading() == f"read as {name.partition(',')[0]}"
    assert study.dropped.total() == (name in ("SAIGE", "fastGWA, binary") or "VCF" in name)
    (row,) = rows.itertuples()
    assert (row.id, row.chromosome, row.base_pair_location) == ("rs1", "1", 100)
    assert (row.effect_allele, row.other_allele, row.effect_allele_frequency) == ("G", "A", 0.3)
    assert (row.beta, row.standard_error, np.exp(row.log_p)) == pytest.approx((-0.5, 0.25, 0.0455003), rel=1e-4)
    if "VCF" in name:
        assert (row.n, row.n_cases, study.defaults["build"]) == (1000, 100, "GRCh37")


def test_each_layout_is_tested_and_is_in_the_manual():
    tested = {layout for layout, _, _ in MADE.values()} | DOCUMENTED.keys() | {"pyspacrt", "pairs of a screen"}
    manual = (Path(__file__).parents[2] / "docs" / "tables.md").read_text("utf-8").replace("`", "")
    assert all(layout.name in tested and f"| {layout.name}" in manual for layout in LAYOUTS)


def unknown_table(seed, count=300):
    rng = np.random.default_rng(seed)
    error = rng.uniform(0.02, 0.1, count)
    beta = error * rng.normal(size=count)
    place = {"SNP": [f"rs{k}" for k in range(count)], "CHR": 1, "POS": 1000 * np.arange(1, count + 1)}
    tests = {"Effect": beta, "SE": error, "P": 2 * special.ndtr(-np.abs(beta / error))}
    return pd.DataFrame(place | {"EA": "A", "NEA": "G"} | tests)


@pytest.mark.parametrize("lacking", [[], ["SE"], ["P"]])
def test_ratios_under_the_heading_of_a_slope_are_refused(lacking):
    table = unknown_table(0)
    ratios = table.assign(Effect=np.exp(table["Effect"])).drop(columns=lacking)
    with pytest.raises(ps.InputError, match="odds_ratio=Effect"):
        read(ratios)
    np.testing.assert_allclose(read(ratios, odds_ratio="Effect")[1]["beta"], table["Effect"], atol=1e-12)
    with pytest.raises(ps.InputError, match="negative ratios"):
        read(table, odds_ratio="Effect")
    # Slopes for the raising allele are never negative either, and may be of any size.
    for unit in (1, 20, 1000):
        raising = table.assign(Effect=unit * table["Effect"].abs(), SE=unit * table["SE"]).drop(columns=lacking)
        assert "Effect" in read(raising)[0].reading()


def test_columns_that_disagree_get_a_warning():
    first, second = unknown_table(0), unknown_table(1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*p-values were used")
        ps.meta_analyze([first, second.round({"Effect": 3, "SE": 3})])
    with pytest.warns(UserWarning, match="study 2 has effects and standard errors that do not agree"):
        ps.meta_analyze([first, second.assign(SE=second["SE"] ** 2)])
    weakest = second["P"].idxmax()
    with pytest.warns(UserWarning, match=f"1 rows, such as rs{weakest},"):
        ps.meta_analyze([first, second.assign(P=second["P"].mask(second.index == weakest, 1e-17))])


def test_p_values_too_small_for_a_float(tmp_path):
    (tmp_path / "a").write_text("SNP EA NEA BETA P\nrs1 A G 1 2.5e-400\nrs2 A G 1 0\nrs3 A G 1 NA\nrs4 A G NA 0.5\n")
    study, rows = read(tmp_path / "a")
    assert rows["log_p"].tolist() == [pytest.approx(np.log(2.5) - 400 * np.log(10), rel=1e-14)]
    assert sorted(left_out(study)) == [
        "with a p-value of 0 and no standard error",
        "without a p-value",
        "without an effect",
    ]
    with pytest.warns(UserWarning, match="1 row with a p-value of 0"):
        ps.meta_analyze([tmp_path / "a", unknown_table(0)])


def test_files_joined_with_their_headers(tmp_path):
    table = unknown_table(0)
    (tmp_path / "a").write_text(table[:100].to_csv(index=False) + table[100:].to_csv(index=False))
    study, rows = read(tmp_path / "a")
    assert left_out(study) == {"that repeat the header": 1} and np.array_equal(rows["beta"], table["Effect"])


def test_damage_is_refused_with_its_place(tmp_path):
    table = unknown_table(0, 3000).assign(NOTE=0)
    sound = table.to_csv(sep="\t", index=False).encode()
    lines = sound.split(b"\n")
    lines[500], lines[2500] = lines[500][:-1] + b'"', lines[2500][:-1] + b'"'
    gap = table.assign(SE=table["SE"].mask(table.index == 1500))
    whole_rows = sound[: sound.index(b"\n", 9000) + 1]
    for content, words in (
        (gap.to_csv(sep=" ", index=False).encode(), "line 1502 has 8 fields"),
        (b"\n".join(lines[:900] + lines[2500:]), "line 501 has a stray quote"),
        (b"\n".join(lines), "line 501 .*stray quote"),
        (whole_rows + bytes(4096), "zero bytes"),
        (zstandard.compress(sound)[:-100], "truncated or damaged Zstandard"),
    ):
        (tmp_path / "a").write_bytes(content)
        with pytest.raises(ps.InputError, match=words):
            read(tmp_path / "a")


def test_our_own_table_gives_what_its_folder_gives(tmp_path):
    rng = np.random.default_rng(0)
    traits = pd.DataFrame(rng.normal(size=(300, 3)), columns=["-logCRP", "=x", 'a"b'])
    ps.run_gwas(rng.binomial(2, 0.3, (300, 5)), traits, family="gaussian", out=tmp_path, report=False)
    pd.testing.assert_frame_equal(read(tmp_path / "results.tsv")[1], read(tmp_path)[1])
    assert set(read(tmp_path)[1]["trait"]) == set(traits)


@pytest.mark.parametrize(
    "disguise",
    [
        lambda table: table.assign(Direction="++").rename(
            columns={"SNP": "MarkerName", "EA": "Allele1", "NEA": "Allele2"}
        ),
        lambda table: table.assign(status="imputed").rename(columns={"EA": "effect_allele", "NEA": "other_allele"}),
        lambda table: table.assign(Effect=table["Effect"].mask(table.index == 7, -9)),
        lambda table: table.assign(
            L95=table["Effect"] / np.exp(1.96 * table["SE"]), U95=table["Effect"] * np.exp(1.96 * table["SE"])
        ).drop(columns="SE"),
        lambda table: table.head(10),
    ],
)
def test_ratios_are_caught_in_any_layout(disguise):
    table = unknown_table(0)
    ratios = disguise(table.assign(Effect=np.exp(table["Effect"])))
    with pytest.raises(ps.InputError, match="seems to hold odds ratios"):
        read(ratios)
    with pytest.warns(UserWarning, match="taken for slopes"):
        read(ratios, beta="Effect")


def test_a_z_score_takes_the_sign_of_its_effect():
    table = unknown_table(0)
    z = table["Effect"] / table["SE"]
    study, rows = read(table.assign(Z=z.abs()))
    np.testing.assert_allclose(rows["z"], z)
    assert study.disagreements.warning() is None
    assert "opposite signs" in read(table.assign(Z=-z))[0].disagreements.warning()


def test_rows_of_covariates_and_other_codings_in_a_table_of_no_known_layout():
    table = unknown_table(0)
    study, rows = read(pd.concat([table.assign(TEST=name) for name in ("ADD", "SEX", "DOM")]))
    assert len(rows) == len(table) and list(left_out(study).values()) == [len(table)] * 2


def test_a_minor_allele_frequency_is_not_the_effect_alleles():
    table = unknown_table(0).rename(columns={"EA": "alt", "NEA": "ref", "Effect": "beta", "SE": "sebeta"})
    table = table[["alt", "ref", "beta", "sebeta"]].assign(chrom=1, pos=table.index + 1, maf=0.1)
    assert read(table)[1]["effect_allele_frequency"].isna().all()
    assert (read(table.assign(maf_cases=0.1))[1]["effect_allele_frequency"] == 0.1).all()
