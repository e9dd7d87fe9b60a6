import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps


def run(genotypes, **options):
    y = np.random.default_rng(0).normal(size=len(genotypes)) + np.nan_to_num(genotypes[:, 0])
    options = {"sets": {"gene": range(genotypes.shape[1])}, "tests": "burden", "threads": 1} | options
    return ps.run_set_tests(genotypes, y, family="gaussian", **options)


def test_a_frequency_at_the_cutoff_is_within_it():
    genotypes = 1.0 * (np.arange(100)[:, None] < [1, 2, 3])
    assert run(genotypes, max_maf=0.01)["n_variants"][0] == 2


def test_variants_with_too_many_missing_calls_or_no_carrier_are_left_out():
    genotypes = 1.0 * (np.arange(100)[:, None] < [5, 5, 5, 0])
    genotypes[-5:, 1] = genotypes[-20:, 2] = np.nan
    assert run(genotypes)["n_variants"][0] == 3
    assert run(genotypes, max_missing=0.1)["n_variants"][0] == 2


def test_a_set_with_one_choice_has_the_p_value_of_its_cauchy_test():
    genotypes = np.random.default_rng(1).binomial(2, 0.1, (200, 4)) * 1.0
    table = run(genotypes, tests="burden,cauchy").set_index("test")
    assert table["set_p_value"]["cauchy"] == pytest.approx(table["p_value"]["cauchy"], rel=1e-9, abs=0)


def test_no_loco_fit_serves_a_set_on_two_chromosomes(tmp_path):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"IID": [f"s{k}" for k in range(100)], "y": rng.normal(size=100)})
    lines = ["##fileformat=VCFv4.2", "##contig=<ID=1>", "##contig=<ID=2>"]
    lines.append('##FORMAT=<ID=GT,Number=1,Type=String,Description="">')
    lines.append("\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *people["IID"]]))
    for k, chromosome in enumerate("112", 1):
        calls = (f"0/{call}" for call in rng.binomial(1, 0.2, 100))
        lines.append("\t".join([chromosome, str(k), f"rs{k}", "A", "G", ".", ".", ".", "GT", *calls]))
    (vcf := tmp_path / "a.vcf").write_text("\n".join(lines) + "\n")
    predictions = pd.DataFrame(rng.normal(size=(22, 100)) / 10, range(1, 23), "0_" + people["IID"])
    predictions.to_csv(loco := tmp_path / "y.loco", sep=" ", index_label="FID_IID")
    options = {"family": "gaussian", "method": "regenie", "loco": loco, "tests": "burden", "threads": 1}
    with pytest.warns(UserWarning, match="spans chromosomes"):
        table = ps.run_set_tests(vcf, people, sets={"one": ["rs1", "rs2"], "two": ["rs1", "rs3"]}, **options)
    assert dict(zip(table["set"], table["status"], strict=True)) == {"one": "ok", "two": "fit_failed"}


def follow_up_data():
    """Variant 0 alone raises the trait. Variants 3 and 4 are singletons."""
    rng = np.random.default_rng(0)
    genotypes = rng.binomial(2, [0.01, 0.004, 0.02, 0, 0, 0.01], (3000, 6))
    genotypes[[5, 9], [3, 4]] = 1
    return genotypes, rng.normal(size=3000) + genotypes[:, 0]


def test_leaving_a_variant_out_is_testing_the_others(tmp_path):
    genotypes, trait = follow_up_data()
    options = {"family": "gaussian", "max_maf": [0.0005, 0.015], "threads": 1}
    sets = {"hit": range(5), "null": [5]}
    table = ps.run_set_tests(genotypes, trait, sets=sets, leave_one_out=1e-4, out=tmp_path, **options)
    usual = table[table["left_out"] == ""].drop(columns="left_out")
    np.testing.assert_allclose(usual["p_value"], ps.run_set_tests(genotypes, trait, sets=sets, **options)["p_value"])

    further = table[table["left_out"] != ""]
    assert set(further["set"]) == {"hit"} and set(further["max_maf"]) == {0.015}
    assert further["left_out"].unique().tolist() == ["0", "1", "3", "4"]
    others = ps.run_set_tests(genotypes, trait, sets={"hit": [1, 3, 4]}, **options | {"max_maf": 0.015})
    np.testing.assert_allclose(further["p_value"][further["left_out"] == "0"], others["p_value"])
    assert "Leaving one variant out" in (tmp_path / "report.html").read_text("utf-8")
    assert "20 tests" in ps.read_run(tmp_path).summary()


def test_cutoffs_take_singletons_and_listed_frequencies():
    genotypes, trait = follow_up_data()
    options = {"family": "gaussian", "sets": {"gene": range(5)}, "tests": "burden", "list_variants": True}
    listed = {"id": ["0", "2", "3"], "frequency": [0.3, 0.9999, 0.2]}
    with pytest.warns(UserWarning, match="lacks 2 of the sets' 5 variants"):
        table = ps.run_set_tests(genotypes, trait, max_maf="Singletons,0.015", frequencies=listed, **options)
    assert table["variants"].tolist() == ["3;4", "1;2;4"]
    assert table["singletons"].tolist() == [True, False] and table["max_maf"].tolist() == [1 / 6000, 0.015]
    with pytest.raises(ps.InputError, match="names no variant"):
        ps.run_set_tests(genotypes, trait, frequencies={"id": ["x"], "af": [0.1]}, **options)
