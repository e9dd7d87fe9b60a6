import shutil
import subprocess

import numpy as np
import pytest
from scipy import optimize, sparse, stats

import pyspacrt as ps
from pyspacrt.io.samples.grm import read_grm
from pyspacrt.models import relatedness

QUICK = {"threads": 1, "effect_size": "one_step", "firth_below": 0}


@pytest.fixture(scope="module")
def villages():
    """Genotypes, a trait and a dense GRM of 1,200 people."""
    rng, n = np.random.default_rng(6), 1200
    frequency = rng.uniform(0.1, 0.9, 700)
    genotypes = rng.binomial(2, rng.beta(9 * frequency, 9 * (1 - frequency), (30, 700))[rng.integers(30, size=n)])
    markers = stats.zscore(genotypes[:, :600]) / np.sqrt(600)
    tested = np.c_[genotypes[:, 600:], rng.binomial(2, 0.01, (n, 20))]
    return tested, markers @ rng.normal(size=600) + rng.normal(size=n), markers @ markers.T


@pytest.mark.parametrize("is_held_dense", [True, False])
def test_a_connected_grm_gives_generalised_least_squares(villages, is_held_dense, monkeypatch):
    genotypes, y, grm = villages
    monkeypatch.setattr(relatedness, "_DENSE_SHARE", 0.1 if is_held_dense else 1)
    values, vectors = np.linalg.eigh(grm)
    ones, rotated, columns = vectors.sum(axis=0), y @ vectors, vectors.T @ genotypes

    def projected(ratio, vector):
        weights = 1 / (1 + ratio * values)
        return (weights * (vector.T - np.multiply.outer(ones * weights @ vector, ones) / (ones**2 @ weights))).T

    def restricted_deviance(ratio):
        determinant = np.log1p(ratio * values).sum() + np.log(np.sum(ones**2 / (1 + ratio * values)))
        return determinant + (y.size - 1) * np.log(rotated @ projected(ratio, rotated))

    ratio = optimize.minimize_scalar(restricted_deviance, bounds=(0.01, 20)).x
    score, information = projected(ratio, rotated) @ columns, np.sum(columns * projected(ratio, columns), axis=0)
    table = ps.run_gwas(genotypes, y, method="saige", family="gaussian", grm=grm, published=True, threads=1)
    np.testing.assert_allclose(table["beta"], score / information, rtol=5e-3, atol=1e-4)
    scale = rotated @ projected(ratio, rotated) / (y.size - 1)
    np.testing.assert_allclose(table["z"], score / np.sqrt(scale * information), rtol=5e-3, atol=1e-3)


def test_the_default_keeps_the_scores_of_a_genome_wide_grm(villages):
    genotypes, y, grm = villages
    spread = np.exp(np.linspace(-0.3, 0.3, y.size))
    options = {"method": "saige", "family": "gaussian", "grm": grm * spread * spread[:, None], **QUICK}
    found, published = (ps.run_gwas(genotypes, y * spread, published=own, **options) for own in (False, True))
    np.testing.assert_allclose(found["statistic"], published["statistic"], rtol=1e-6)
    np.testing.assert_allclose(found["z"], published["z"], rtol=0.04)


def test_a_grm_that_connects_too_many_people_is_named(villages, monkeypatch):
    monkeypatch.setattr(relatedness, "LARGEST_EXACT", 1100)
    with pytest.warns(UserWarning, match="The GRM connects 1,200 people"):
        ps.run_gwas(*villages[:2], method="saige", family="gaussian", grm=villages[2], **QUICK)


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
def test_plink2s_dense_grms(tmp_path):
    def made(*flags):
        command = "plink2", "--dummy", "60", "300", "--seed", "1", "--threads", "1", "--out", tmp_path / "k", *flags
        subprocess.run(command, check=True, capture_output=True)

    made("--make-rel", "square")
    expected = np.loadtxt(tmp_path / "k.rel")
    np.testing.assert_array_equal(read_grm(tmp_path / "k.rel").matrix, expected)
    for flag, name in (("--make-rel", "k.rel"), ("--make-grm-bin", "k"), ("--make-grm-bin", "k.grm.bin")):
        made(flag)
        found = read_grm(tmp_path / name)
        np.testing.assert_allclose(found.matrix, expected, atol=1e-5)
        assert found.samples == [f"per{k}" for k in range(60)]
    (tmp_path / "k.grm.bin").write_bytes((tmp_path / "k.grm.bin").read_bytes()[:-4])
    with pytest.raises(ps.InputError, match="k.grm.bin is truncated"):
        read_grm(tmp_path / "k")


def test_an_ordinal_mixed_model_with_a_group_that_is_all_at_one_level():
    rng, n = np.random.default_rng(10), 900
    grm, in_group = sparse.kron(sparse.eye_array(n // 3), (np.eye(3) + 1) / 2, format="csc"), np.arange(n) < 18
    genotypes, covariates = rng.binomial(2, 0.3, (n, 5)), rng.normal(size=(n, 8))
    liability = np.repeat(rng.normal(size=(n // 3, 8)), 3, axis=0) + rng.logistic(size=(n, 8))
    y = np.digitize(liability, [3, 4, 5]) * ~in_group[:, None]
    found = ps.run_gwas(genotypes, y, np.c_[covariates, in_group], method="polmm", grm=grm, published=True)
    without = ps.run_gwas(genotypes[18:], y[18:], covariates[18:], method="polmm", grm=grm[18:, 18:], published=True)
    np.testing.assert_allclose(found["z"], without["z"], atol=1e-3)
