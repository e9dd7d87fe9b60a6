import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspacrt as ps

SAIGE = """Region\tGroup\tmax_MAF\tPvalue\tPvalue_Burden\tBETA_Burden\tMAC
A.1\tlof\t0.01\t1e-9\t0.5\t0.1\t5
A.1\tCauchy\tNA\t0.001\t0.2\tNA\tNA
B\tlof\t0.01\t0.3\t0.5\t0.1\t5
"""
REGENIE = """##MASKS=<M1="lof">
CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE CHISQ LOG10P EXTRA
1 5 A.1.M1.0.01 ref M1.0.01 0.01 900 ADD 0.1 0.1 1 9 NA
1 5 A.1 NA NA NA 900 GENE_P NA NA 1 500 NA
1 9 B.M1.0.01 ref M1.0.01 0.01 900 ADD 0.1 0.1 1 2 NA
1 9 B.M1.0.01 ref M1.0.01 NA 900 ADD-SKAT NA NA 1 4 NA
1 7 rs1 A G 0.3 900 ADD 0.1 0.1 1 30 NA
"""
PLAIN = pd.DataFrame({"gene": ["A.1", "B", "C", "D"], "P": [0.02, 1.0, 0.4, np.nan], "N": 100})


def combined(studies, **options):
    with pytest.warns(UserWarning, match="Fisher's method. That is the lesser method"):
        return ps.meta_analyze(studies, **options).set_index("set")


@pytest.fixture
def files(tmp_path):
    (tmp_path / "saige.txt").write_text(SAIGE)
    (tmp_path / "y.regenie").write_text(REGENIE)
    return tmp_path / "saige.txt", tmp_path / "y.regenie"


def test_each_tools_overall_p_value_enters_fishers_method(files, tmp_path):
    table = combined([files[0], PLAIN], out=tmp_path / "out")
    assert table["p_value"]["A.1"] == pytest.approx(stats.combine_pvalues([0.001, 0.02]).pvalue, rel=1e-9)
    assert table["p_value"]["C"] == pytest.approx(0.4) and table["n_studies"].tolist() == [2, 2, 1]
    assert set(table["test"]) == {"fisher"} and "lesser method" in (tmp_path / "out" / "report.html").read_text()

    table = combined([files[1], PLAIN])
    assert list(table.index) == ["A.1", "B", "C"] and table["n"]["B"] == 1000
    assert table["p_value"]["B"] == pytest.approx(stats.combine_pvalues([2 / (100 + 10_000), 1]).pvalue, rel=1e-3)
    statistic = 500 * np.log(10) - np.log(0.02)
    assert table["neg_log_10_p_value"]["A.1"] == pytest.approx((statistic - np.log1p(statistic)) / np.log(10))


def test_regenies_tables_alone_are_by_gene_only_when_asked(files, tmp_path):
    (other := tmp_path / "other.regenie").write_text(REGENIE.replace("1 9 NA", "1 3 NA").replace("900", "800"))
    assert list(combined([files[1], other], by_gene=True).index) == ["A.1", "B"]


def test_headings_can_be_named():
    odd = PLAIN.rename(columns={"gene": "locus", "P": "skat"}).assign(N=5)
    assert len(combined([PLAIN, odd], columns={"2:set": "locus", "2:p_value": "skat"})) == 3


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (PLAIN.assign(gene=list("WXYZ")), {}, "the same kind of name"),
        (PLAIN.assign(P=2.0), {}, "outside 0 to 1"),
        (PLAIN.assign(P=-1.0), {}, "outside 0 to 1"),
        (PLAIN.drop(columns="P"), {}, "no column 'p_value'"),
        (PLAIN, {}, "the same content"),
        (PLAIN.assign(N=1), {"max_maf": 0.01}, "does not apply"),
    ],
)
def test_what_cannot_be_combined_is_refused(other, options, message):
    with pytest.raises(ps.InputError, match=message):
        ps.meta_analyze([PLAIN, other], **options)
