import numpy as np
import pytest

import pyspacrt as ps
from tests.support.cohort_files import IDS, PEOPLE, N, assert_same, run, stored, tool


def test_row_numbers_beside_an_id_column_are_refused(cli, vcf, tmp_path):
    numbered = PEOPLE.rename_axis("person").reset_index().set_axis(np.arange(N) + 1)
    numbered.to_csv(people := tmp_path / "people.csv")
    arguments = "gwas", vcf, "--pheno", people, "--trait", "y", "--covariates", "PC1", "--out", tmp_path / "out"
    assert "--id-column" in cli(*arguments, fails=True)
    assert "no column 'nobody'" in cli(
        *arguments[:3], vcf.with_name("people.csv"), *arguments[4:], "--id-column", "nobody", fails=True
    )
    cli(*arguments, "--id-column", "person", "--no-report")
    assert_same(stored(tmp_path / "out"), run(vcf))


def test_the_only_column_that_matches_is_used_and_named(cli, vcf, tmp_path):
    PEOPLE.assign(person=IDS).to_csv(people := tmp_path / "people.csv", index=False)
    options = "--trait", "y", "--covariates", "PC1", "--no-report", "--out", tmp_path / "out"
    assert "column 'person' was taken" in cli("gwas", vcf, "--pheno", people, *options)
    assert_same(stored(tmp_path / "out"), run(vcf))


def test_families_that_disagree_are_pointed_out(vcf, tmp_path):
    tool("plink2", "--vcf", vcf, "--const-fid", "north", "--make-bed", "--out", tmp_path / "own")
    with pytest.warns(UserWarning, match="300 samples .* one FID"):
        run(tmp_path / "own", PEOPLE.assign(FID="south").reset_index().set_index(["FID", "IID"]))


def test_ranges_and_traits_of_both_kinds(cli, vcf, tmp_path):
    options = "--trait", "y,height", "--covariates", "PC1-PC3", "--family", "auto", "--no-report"
    assert "taken as gaussian" in cli("gwas", vcf, "--pheno", vcf.with_name("people.csv"), *options, "--out", tmp_path)
    table = stored(tmp_path)
    for trait, family in (("y", "binomial"), ("height", "gaussian")):
        alone = ps.run_gwas(vcf, PEOPLE[trait], PEOPLE[["PC1", "PC2", "PC3"]], family=family)
        assert_same(table[table["trait"] == trait][alone.columns].reset_index(drop=True), alone)
