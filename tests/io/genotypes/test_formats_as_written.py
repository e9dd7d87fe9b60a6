import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from tests.support.real_cohorts import calls, tool, write_vcf


def test_a_sample_file_may_rename_but_not_reorder(tmp_path):
    rng = np.random.default_rng(5)
    ids = write_vcf(tmp_path / "a.vcf", calls(rng.binomial(2, 0.3, (50, 2))))
    y = pd.Series(rng.binomial(1, 0.5, 50), ids)
    tool(tmp_path, "plink2", "--vcf", "a.vcf", "--export", "bgen-1.2", "ref-first", "--out", "a")
    expected = ps.run_gwas(tmp_path / "a.bgen", y)
    lines = (tmp_path / "a.sample").read_text().splitlines()
    (tmp_path / "a.sample").write_text("\n".join(lines[:2] + sorted(lines[2:])))
    with pytest.raises(ps.InputError, match="in other rows"):
        ps.run_gwas(tmp_path / "a.bgen", y)
    (tmp_path / "renamed").write_text("\n".join(f"new_{name}" for name in ids))
    found = ps.run_gwas(tmp_path / "a.bgen", y.add_prefix("new_"), sample=tmp_path / "renamed")
    assert found["p_value"].equals(expected["p_value"])
    with pytest.raises(ps.InputError, match="there is none"):
        ps.run_gwas(tmp_path / "a.vcf", y, sample=tmp_path / "renamed")


@pytest.mark.parametrize("scale", [1, 2])
def test_haploid_dosages_have_one_scale_in_a_file(tmp_path, scale):
    is_male = np.arange(60) % 2 == 0
    copies = np.random.default_rng(6).binomial(2 - is_male, 0.3)
    genotype = np.where(is_male, copies.astype(str), np.array(["0/0", "0/1", "1/1"])[copies])
    dosage = copies * np.where(is_male, scale, 1)
    forms = genotype, np.where(np.arange(60) % 4, genotype, ".")
    records = [("X", "GT:DS", [f"{a}:{b}" for a, b in zip(form, dosage, strict=True)]) for form in forms]
    records.insert(0, ("X", "DS", dosage.astype(str)))
    records.append(("X", "GT:DS", [f"{a}:{0.45 * b}" for a, b in zip(genotype, dosage, strict=True)]))
    ids = write_vcf(tmp_path / "x.vcf", records, ["X"])
    found = ps.run_gwas(tmp_path / "x.vcf", pd.Series(np.arange(60) < 30, ids))
    assert np.allclose(found["effect_allele_frequency"], np.array([1, 1, 1, 0.45]) * copies.sum() / 90)


def test_an_index_with_contigs_in_another_order_and_workers_in_another_folder(tmp_path, monkeypatch):
    from pyspacrt.io.genotypes.formats import open_genotypes
    from pyspacrt.io.genotypes.source import VariantFilter

    records = calls(np.random.default_rng(7).binomial(2, 0.3, (100, 900)))
    names = ["1"] * 5 + ["M"] * 5 + ["X"] * 890
    write_vcf(tmp_path / "a.vcf", [(name, *rest) for name, (_, *rest) in zip(names, records, strict=True)], "1XM")
    tool(tmp_path, "bcftools", "view", "-Ob", "-o", "a.bcf", "a.vcf")
    tool(tmp_path, "bcftools", "index", "a.bcf")
    monkeypatch.chdir(tmp_path)
    source = open_genotypes(["a.bcf"], VariantFilter())
    blocks = [source.block(k) for k in range(source.block_count)]
    monkeypatch.chdir(tmp_path.parent)
    assert [v.chromosome for block in blocks for piece in block.pieces() for v in piece.variants] == names
