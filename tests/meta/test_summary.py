import hashlib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt.meta.inputs import open_summary
from tests.support.study_files import PAIRS, A, B, assert_inverse_variance, study

pytestmark = pytest.mark.filterwarnings("ignore:.*lacks counts of cases")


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


def test_floored_p_values_leave_the_effects_alone():
    strong = [study(seed, effect=1.0)[:6] for seed in (1, 2)]
    for floor in (1e-300, 2.2e-16, 1e-10):
        found = ps.meta_analyze(
            [table.assign(p_value=floor) for table in strong], cases=[9000] * 2, controls=[11000] * 2
        )
        assert np.allclose(found["beta"], (strong[0]["beta"] + strong[1]["beta"]) / 2)
        assert found["neg_log_10_p_value"].min() > 400


@pytest.mark.filterwarnings("ignore")
def test_errors_that_were_rounded_to_one_digit():
    large = study(3, effect=0.1, n=400_000)
    exact, rounded = (ps.meta_analyze([own, A], threads=1) for own in (large, large.round({"standard_error": 3})))
    is_known = large["p_value"] > 1e-300
    assert is_known.sum() > 20
    np.testing.assert_allclose(rounded["standard_error"][is_known], exact["standard_error"][is_known], rtol=0.011)


def read(table):
    return pd.concat(open_summary(table, 1, {}).tested())


def test_a_count_of_alleles_is_believed_only_if_haploid_samples_explain_it():
    counts = [150, 99.6, 199.6, 50, 300]
    rows = read(A[:5].assign(n=1000, effect_allele_frequency=0.1, minor_allele_count=counts))
    assert rows["alleles"].tolist() == pytest.approx([1500, 996, 2000, 2000, 2000])


def test_a_p_value_of_zero_is_recovered_from_the_estimate():
    rows = read(A[:2].assign(beta=[-0.5, 0.01], standard_error=0.01, p_value=[0, 0.3173]))
    assert rows["log_p"].tolist() == pytest.approx([np.log(2) + stats.norm.logsf(50), np.log(0.3173)])


def test_rows_on_the_minus_strand_are_turned():
    rows = read(A[:3].assign(effect_allele=["A", "A", "AAC"], other_allele=["G", "G", "C"], strand=list("+--")))
    assert (rows["effect_allele"] + "/" + rows["other_allele"]).tolist() == ["A/G", "T/C", "GTT/G"]


def test_z_scores_alone_give_the_effects_on_a_standardised_trait():
    rows = read(A.assign(z=A["beta"] / A["standard_error"]).drop(columns=["beta", "standard_error"]))
    np.testing.assert_allclose(rows[["beta", "standard_error"]], A[["beta", "standard_error"]])
