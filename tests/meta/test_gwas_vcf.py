import numpy as np
import pandas as pd

from pyspacrt.meta.inputs import open_summary


def read(path, filters, cases):
    lines = ["##fileformat=VCFv4.2", "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT y"]
    for k, (verdict, count) in enumerate(zip(filters, cases, strict=True), 1):
        lines.append(f"1 {k} rs{k} A G . {verdict} . ES:SE:LP:SS:NC -0.5:0.25:1.34199:1000:{count}")
    path.write_text("\n".join(lines).replace(" ", "\t") + "\n")
    return pd.concat(open_summary(path, 1, {}).tested())


def test_rows_that_fail_the_filter_are_left_out(tmp_path):
    assert read(tmp_path / "a.vcf", ["PASS", "LowQual", "."], [100] * 3)["id"].tolist() == ["rs1", "rs3"]


def test_no_cases_means_a_quantitative_trait(tmp_path):
    np.testing.assert_array_equal(read(tmp_path / "a.vcf", ["PASS"] * 2, [0, 100])["n_cases"], [np.nan, 100])
