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
