import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pyspacrt as ps
from tests.support.real_cohorts import calls, tool, write_vcf
from validation.simulators.genotypes import polygenic, siblings


def test_errors_name_a_method_that_works():
    with pytest.raises(ps.InputError, match="use 'saige_qtl', 'spagrm'"):
        ps.run_gwas(np.arange(20) % 3, np.arange(20), method="saige", family="poisson", grm=np.eye(20))


def test_a_batch_without_a_case_changes_nothing_else():
    rng = np.random.default_rng(3)
    batch = pd.DataFrame({"batch": rng.integers(30, size=3000).astype(str)})
    is_kept = (batch["batch"] != "0").to_numpy()
    genotypes, y = rng.binomial(2, np.geomspace(0.01, 0.3, 12), (3000, 12)), rng.binomial(1, 0.08 * is_kept)
    grm = sparse.kron(sparse.eye_array(1500), [[1, 0.5], [0.5, 1]], format="csr")
    expected = ps.run_gwas(genotypes[is_kept], y[is_kept], batch[is_kept].reset_index(drop=True), firth_below=1)
    with pytest.warns(UserWarning, match=f"for {np.count_nonzero(~is_kept)} samples"):
        found = ps.run_gwas(genotypes, y, batch, firth_below=1)
        mixed = ps.run_gwas(genotypes, y, batch, method="saige", grm=grm)
    assert np.allclose(found["p_value"], expected["p_value"], rtol=1e-6, atol=0)
    assert np.allclose(found["beta"], expected["beta"], atol=0.01)
    assert np.allclose(mixed["z"], expected["z"], atol=0.2)


def test_an_outlier_and_uneven_missing_calls_are_named(recwarn):
    rng = np.random.default_rng(4)
    genotypes = pd.DataFrame(rng.binomial(2, 0.2, (2000, 3)) * 1.0, [f"s{k}" for k in range(2000)])
    height, case = pd.Series(rng.normal(170, 8, 2000), genotypes.index), np.arange(2000) < 500
    ps.run_gwas(genotypes, np.exp(height / 8), family="gaussian")
    ps.run_gwas(genotypes.mask(rng.random((2000, 3)) < 0.1), pd.Series(case, genotypes.index))
    assert not recwarn.list
    with pytest.warns(UserWarning, match="'s7' has 999"):
        ps.run_gwas(genotypes, height.mask(height.index == "s7", 999), family="gaussian")
    with pytest.warns(UserWarning, match="Missing calls differ.* at 3 of 3"):
        ps.run_gwas(genotypes.mask(rng.random((2000, 3)) < 0.1 * case[:, None]), pd.Series(case, genotypes.index))


def test_what_plink2_writes_for_pcs_kinship_and_filters(tmp_path):
    rng = np.random.default_rng(8)
    genotypes = siblings(rng, "common", 3000, 120, 3)
    ids = write_vcf(tmp_path / "a.vcf", calls(genotypes))
    people = pd.DataFrame({"IID": ids, "age": rng.normal(size=120), "y": polygenic(rng, 120, 3)[0]})
    people[::-1].to_csv(tmp_path / "people", sep="\t", index=False)
    steps = "--pca 2 --make-king-table --king-table-filter 0.15 --make-pgen --out a"
    tool(tmp_path, "plink2", "--vcf", "a.vcf", *steps.split())
    tool(tmp_path, "plink2", "--pfile", "a", "--chr", 1, "--to-bp", 9, "--make-just-pvar", "--out", "few")
    options = {"method": "saige", "family": "gaussian", "trait": "y", "covariates": "age,PC1-PC2", "repair_grm": True}
    files = {"grm": "a.kin0", "covariate_file": "a.eigenvec", "variants": "few.pvar", "phenotypes": "people"}
    found = ps.run_gwas(tmp_path / "a.pgen", **{name: tmp_path / file for name, file in files.items()}, **options)
    pairs = pd.read_csv(tmp_path / "a.kin0", sep="\t").rename(columns=lambda name: name.lstrip("#I"))
    grm = pd.DataFrame(np.eye(120), ids, ids)
    for first, second, kinship in pairs[["D1", "D2", "KINSHIP"]].itertuples(index=False):
        grm.loc[first, second] = grm.loc[second, first] = 2 * kinship
    table = people.merge(pd.read_csv(tmp_path / "a.eigenvec", sep="\t").rename(columns={"#IID": "IID"}))
    expected = ps.run_gwas(genotypes[:, :9], table, sample_ids=ids, grm=grm, **options)
    assert len(pairs) >= 100 and np.allclose(found["p_value"], expected["p_value"], rtol=1e-4, atol=0)
