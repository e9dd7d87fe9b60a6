"""Quantitative traits in small, uneven or related samples, and files as cohorts really have them."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import pyspacrt as ps
from validation.simulators.genotypes import polygenic, siblings


def tool(folder, name, *arguments):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    subprocess.run([name, *map(str, arguments)], check=True, capture_output=True, cwd=folder)


def write_vcf(path, records, contigs=("1",)):
    """Each record is a chromosome, a FORMAT and the samples' cells."""
    ids = [f"s{k}" for k in range(len(records[0][2]))]
    lines = ["##fileformat=VCFv4.2", *(f"##contig=<ID={name}>" for name in contigs)]
    lines += [
        f'##FORMAT=<ID={name},Number=1,Type={kind},Description="">'
        for name, kind in (("GT", "String"), ("DS", "Float"))
    ]
    lines.append("\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *ids]))
    for k, (chromosome, form, cells) in enumerate(records):
        lines.append("\t".join([f"{chromosome}\t{k + 1}\tv{k}\tA\tG\t.\t.\t.\t{form}", *cells]))
    path.write_text("\n".join(lines) + "\n")
    return ids


def calls(genotypes):
    return [("1", "GT", np.array(["0/0", "0/1", "1/1"])[column]) for column in genotypes.T]


@pytest.mark.parametrize("method", [{}, {"method": "spagrm"}, {"method": "saige"}])
def test_residual_laws_allow_for_the_covariates(method):
    rng = np.random.default_rng(0)
    genotypes, y, z = rng.binomial(2, 0.3, (200, 50)), rng.normal(size=200), rng.normal(size=(200, 35))
    options = method | {"grm": np.eye(200)} if method else {}
    found = ps.run_gwas(genotypes, y, z, family="gaussian", **options)
    basis = np.linalg.qr(np.c_[np.ones(200), z])[0]
    adjusted, residual = genotypes - basis @ (basis.T @ genotypes), y - basis @ (basis.T @ y)
    expected = residual @ adjusted / np.sqrt((adjusted**2).sum(axis=0) * (residual @ residual) / 164)
    assert np.allclose(found["z"], expected, rtol=1e-6)
    released = ps.run_gwas(genotypes, y, z, family="gaussian", as_in="0.2.0", **options)
    assert np.mean(released["z"] ** 2) > 1.15 * np.mean(expected**2)


def test_a_variance_that_is_u_shaped_in_a_covariate():
    rng = np.random.default_rng(1)
    z = rng.normal(size=3000)
    genotypes = rng.binomial(2, 0.02 + 0.15 * (np.abs(z[:, None]) > 1.5), (3000, 1500))
    y = rng.normal(size=3000) * np.sqrt(0.2 + z * z)
    found, released = (ps.run_gwas(genotypes, y, z, family="gaussian", tail="normal", as_in=v) for v in (None, "0.2.0"))
    assert found["z"].var() == pytest.approx(1, abs=0.12) and released["z"].var() > 1.7


def test_the_linear_mixed_model_against_gemma(tmp_path):
    rng = np.random.default_rng(2)
    genotypes, (background, grm) = siblings(rng, "common", 60, 600, 6), polygenic(rng, 600, 6)
    z = rng.normal(size=600)
    y = z + 1.2 * background + rng.normal(size=600) + 0.6 * genotypes[:, 0]
    options = {"method": "saige", "family": "gaussian", "grm": grm}
    default, published = (ps.run_gwas(genotypes, y, z, published=choice, **options) for choice in (False, True))
    assert np.allclose(default["z"], published["z"], atol=0.2)
    (tmp_path / "g").write_text("".join(f"v{k},G,A,{','.join(map(str, row))}\n" for k, row in enumerate(genotypes.T)))
    for name, values in (("y", y), ("c", np.c_[np.ones(600), z]), ("k", grm.toarray())):
        np.savetxt(tmp_path / name, values)
    tool(tmp_path, "gemma", "-g", "g", "-p", "y", "-c", "c", "-k", "k", "-lmm", 4, "-o", "out")
    theirs = pd.read_csv(tmp_path / "output" / "out.assoc.txt", sep="\t")
    log = (tmp_path / "output" / "out.log.txt").read_text()
    for ours, name in (("variance component", "vg"), ("residual variance", "ve")):
        value = float(log.partition(f"## {name} estimate in the null model =")[2].split()[0])
        assert f"{ours} {value:.4g}" in published.attrs["notes"][0]
    # GEMMA fits the variances again beside each variant, and its score test takes them by maximum likelihood.
    assert ((published["beta"] - theirs["beta"]).abs() / theirs["se"]).max() < 0.1
    assert np.allclose(published["z"].abs(), stats.t.isf(theirs["p_score"] / 2, 597), rtol=0.02, atol=0.01)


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


@pytest.mark.parametrize("is_early", [False, True])
def test_a_quantitative_saige_model_that_holds_a_functions_frame(r, tmp_path, is_early):
    rng = np.random.default_rng(9)
    x, y, genotypes = rng.normal(size=300), rng.normal(size=300), rng.binomial(2, 0.3, (300, 4))
    code = """(function(unused = stop("never evaluated")) {
      fit <- glm(y ~ x)
      modglmm <- list(theta = c(0.5, 1), fitted.values = fitted(fit), residuals = y - fitted(fit), obj.glm.null = fit,
        sampleID = seq_along(y) - 1, traitType = "quantitative", obj.noK = list(X1 = model.matrix(fit)))
      if (!early) modglmm <- c(modglmm, list(y = y, X = model.matrix(fit)))
      save(modglmm, file = path)
    })(); TRUE"""
    r(code, x=x, y=y, early=is_early, path=str(tmp_path / "model.rda"))
    found = ps.run_gwas(genotypes, null_model=tmp_path / "model.rda", variance_ratio=3.0, method="saige")
    basis = np.linalg.qr(np.c_[np.ones(300), x])[0]
    adjusted = genotypes - basis @ (basis.T @ genotypes)
    assert np.allclose(found["z"], y @ adjusted / 0.5 / np.sqrt(3 * (adjusted**2).sum(axis=0)))
    assert "n_cases" not in found
