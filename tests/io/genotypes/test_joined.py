import numpy as np
import pytest

import pyspacrt as ps
from tests.support.cohort_files import CALLS, IDS, RNG, G, M, N, assert_same, run, stored, tool, write_vcf


def test_several_files_in_any_order_of_samples(cli, vcf, tmp_path):
    order = RNG.permutation(N)
    first = write_vcf(tmp_path / "first.vcf", [("1", k, CALLS[:, k]) for k in range(M // 2)])
    second = write_vcf(tmp_path / "second.vcf", [("2", k, CALLS[order, k]) for k in range(M // 2, M)], IDS[order])
    tool("plink2", "--vcf", second, "--make-bed", "--out", tmp_path / "second")
    options = "--pheno", vcf.with_name("people.csv"), "--trait", "y", "--covariates", "PC1", "--no-report"
    cli("gwas", first, second, *options, "--out", tmp_path / "out")
    assert_same(stored(tmp_path / "out"), run(vcf))
    assert_same(run([first, tmp_path / "second.bed"], region="2"), run(vcf, region="2"))
    fewer = write_vcf(tmp_path / "fewer.vcf", [("1", 9, CALLS[50:, 9])], IDS[50:])
    expected = run(np.where(np.arange(N) < 50, np.nan, G[:, 9]), sample_ids=IDS)
    assert_same(run([fewer, second])[["p_value", "n"]][:1], expected[["p_value", "n"]])
    with pytest.raises(ps.InputError, match="given twice"):
        run([first, first])
