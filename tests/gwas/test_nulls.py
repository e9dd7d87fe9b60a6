"""Null distributions where residuals differ between people, and where people are related."""

import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special, stats

import pyspacrt as ps
from pyspacrt.gwas.scoring.local_variance import LocalVariance
from pyspacrt.io.people.grm import read_grm
from pyspacrt.models import relatedness
from pyspacrt.models.dispersion import cox_reid_dispersion

QUICK = {"threads": 1, "effect_size": "one_step", "firth_below": 0}


def mean_chi_square(table):
    return stats.chi2.isf(table["p_value"], 1).mean()


@pytest.mark.parametrize("method", ["glm_rr", "spagrm"])
def test_a_small_group_with_more_variance_at_its_own_variants(method, monkeypatch):
    rng, n, size = np.random.default_rng(0), 5000, 20
    in_group = np.arange(n) < size
    private = sparse.vstack([sparse.csc_array(rng.binomial(2, 0.15, (size, 300))), sparse.csc_array((n - size, 300))])
    data = private.tocsc(), rng.normal(size=(n, 4)) * np.where(in_group, 2, 1)[:, None], in_group
    options = QUICK | {"family": "gaussian", "method": method}
    options |= {"grm": sparse.eye_array(n, format="csc")} if method == "spagrm" else {}
    assert 0.8 < mean_chi_square(ps.run_gwas(*data, **options)) < 1.15
    monkeypatch.setattr(LocalVariance, "ratios", lambda self, variants, projected: np.ones(variants.places.size))
    assert mean_chi_square(ps.run_gwas(*data, **options)) > 2


def sibships(rng, sizes, count):
    """Each person's family, their genotypes and their GRM."""
    family = np.repeat(np.arange(len(sizes)), sizes)
    parents = rng.random((4, len(sizes), count), dtype="f4") < rng.uniform(0.1, 0.5, count)
    passes_first = rng.random((2, family.size, count), dtype="f4") < 0.5
    genotypes = np.where(passes_first, parents[::2, family], parents[1::2, family]).sum(axis=0, dtype=np.int8)
    members = sparse.csc_array((np.ones(family.size), (np.arange(family.size), family)))
    return family, genotypes, ((members @ members.T + sparse.eye_array(family.size)) / 2).tocsc()


@pytest.mark.parametrize("method", ["saige", "polmm"])
@pytest.mark.parametrize(("families", "size"), [(100, 3), (10, 8)])
def test_multiplex_families_against_unrelated_controls(method, families, size):
    rng = np.random.default_rng(1)
    family, genotypes, grm = sibships(rng, [size] * families + [1] * 900, 2000)
    y = rng.binomial(1 if method == "saige" else 2, np.where(family < families, 0.9, 0.005))
    found, released = (ps.run_gwas(genotypes, y, method=method, grm=grm, as_in=own, **QUICK) for own in (None, "0.2.0"))
    assert 0.88 < mean_chi_square(found) < 1.1 < mean_chi_square(released)


def test_discordant_pairs():
    _, genotypes, grm = sibships(np.random.default_rng(11), [2] * 400, 2000)
    found, published = (
        ps.run_gwas(genotypes, np.arange(800) % 2, method="saige", grm=grm, published=own, **QUICK)
        for own in (False, True)
    )
    assert 0.9 < mean_chi_square(found) < 1.1 and mean_chi_square(published) < 0.6


def test_a_binary_trait_of_few_people_with_many_covariates():
    rng = np.random.default_rng(12)
    data = rng.binomial(2, 0.3, (80, 200)), rng.binomial(1, 0.5, (80, 15)), rng.normal(size=(80, 20))
    found, published = (ps.run_gwas(*data, published=own, **QUICK) for own in (False, True))
    assert 0.9 < mean_chi_square(found) < 1.1 and mean_chi_square(published) > 1.25


def test_variance_and_frequency_that_rise_towards_both_ends_of_a_covariate():
    rng, n = np.random.default_rng(2), 3000
    x = rng.uniform(-2, 2, n)
    genotypes = rng.binomial(2, (0.02 + 0.1 * x**2)[:, None], (n, 3000)).astype(np.int8)
    y = rng.normal(size=n) * np.sqrt(0.2 + x**2)
    assert 0.93 < np.mean(ps.run_gwas(genotypes, y, x, family="gaussian", **QUICK)["z"] ** 2) < 1.07


def test_counts_of_few_donors_with_many_covariates():
    rng, n = np.random.default_rng(3), 120
    covariates, genotypes = rng.normal(size=(n, 25)), rng.binomial(2, 0.3, (n, 200))
    counts = rng.poisson(30 * np.exp(0.1 * covariates[:, :1]) * rng.gamma(5, 0.2, (n, 20))) * 1.0
    with warnings.catch_warnings(action="ignore"):
        found, published = (
            ps.run_gwas(genotypes, counts, covariates, family="negative_binomial", published=own, **QUICK)
            for own in (False, True)
        )
    assert 0.9 < mean_chi_square(found) < 1.07 and mean_chi_square(published) > 1.15


def test_cox_reid_dispersion_maximises_the_adjusted_likelihood():
    rng = np.random.default_rng(4)
    design = np.c_[np.ones(80), rng.normal(size=(80, 10))]
    means = np.exp(2 + 0.3 * design[:, 1])
    y = rng.poisson(means * rng.gamma(3, 1 / 3, 80)) * 1.0

    def information(eta):
        return design.T * (means / (1 + eta * means)) @ design

    def loss(eta):
        return np.linalg.slogdet(information(eta))[1] / 2 - stats.nbinom.logpmf(y, 1 / eta, 1 / (1 + eta * means)).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.01, 3), options={"xatol": 1e-9}).x
    leverages = np.sum(design @ np.linalg.inv(information(best)) * design, axis=1) * means / (1 + best * means)
    assert cox_reid_dispersion(y, means, leverages) == pytest.approx(best, rel=1e-5)
    assert cox_reid_dispersion(np.round(means), means, leverages) == 0


def test_spamix_on_imputed_dosages():
    rng, n = np.random.default_rng(5), 2000
    dosages = np.where(rng.random((n, 1000)) < 0.5, rng.binomial(2, 0.3, (n, 1000)), 0.6)
    data = dosages, rng.binomial(1, 0.3, n), pd.DataFrame({"PC1": rng.normal(size=n)})
    assert 0.88 < mean_chi_square(ps.run_gwas(*data, method="spamix", **QUICK)) < 1.12
    assert mean_chi_square(ps.run_gwas(*data, method="spamix", published=True, **QUICK)) < 0.6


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


@pytest.mark.parametrize("tail", ["exact", "auto"])
def test_a_tail_that_is_asked_for_serves_every_variant(tail):
    rng = np.random.default_rng(7)
    genotypes, y = rng.binomial(2, 0.003, (2000, 20)), rng.binomial(1, 0.03, 2000)
    table = ps.run_gwas(genotypes, y, tail=tail)
    assert "normal" not in set(table["tail"]) and "normal" in set(ps.run_gwas(genotypes, y)["tail"])
    assert "normal" in set(ps.run_gwas(genotypes, y, tail=tail, normal_below=2)["tail"])


def test_survival_without_censoring(r):
    rng = np.random.default_rng(8)
    genotype = rng.binomial(2, 0.3, 500) * 1.0
    outcome = pd.DataFrame({"time": rng.exponential(np.exp(-0.3 * genotype)), "event": 1.0})
    beta = r("unname(coef(survival::coxph(survival::Surv(t) ~ g)))", ["survival"], t=outcome["time"].values, g=genotype)
    assert ps.run_gwas(genotype, outcome, method="spacox", time="time")["beta"].item() == pytest.approx(beta, rel=0.02)
    with pytest.raises(ps.InputError, match="constant"):
        ps.run_gwas(genotype, outcome.assign(event=0.0), method="spacox", time="time")


@pytest.mark.parametrize("is_adjusted", [True, False])
def test_the_verdict_sees_confounding_beneath_singletons(is_adjusted, tmp_path):
    rng, n = np.random.default_rng(9), 2000
    in_group = np.arange(n) < n // 4
    frequencies = special.expit(rng.normal(0, 0.4, (2, 600)))[in_group * 1]
    genotypes = np.c_[rng.binomial(2, frequencies), np.eye(n)]
    y = rng.binomial(1, np.where(in_group, 0.2, 0.04))
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = ps.run_gwas(genotypes, y, in_group if is_adjusted else None, out=tmp_path, **QUICK)
    factor = stats.chi2.isf(table["p_value"][:600].median(), 1) / stats.chi2.isf(0.5, 1)
    summary, page = ps.read_run(tmp_path).summary(), (tmp_path / "report.html").read_text()
    assert float(summary.partition("; inflation factor ")[2].split()[0]) == pytest.approx(factor, rel=0.03)
    headline = "Verdict: This study passes" if is_adjusted else "Verdict: Do not trust"
    assert headline in summary and page.index(headline) < page.index("<img")
    assert ["inflation factor" in str(warning.message) for warning in caught] == [True] * (not is_adjusted)


def test_an_ordinal_mixed_model_with_a_group_that_is_all_at_one_level():
    rng, n = np.random.default_rng(10), 900
    grm, in_group = sparse.kron(sparse.eye_array(n // 3), (np.eye(3) + 1) / 2, format="csc"), np.arange(n) < 18
    genotypes, covariates = rng.binomial(2, 0.3, (n, 5)), rng.normal(size=(n, 8))
    liability = np.repeat(rng.normal(size=(n // 3, 8)), 3, axis=0) + rng.logistic(size=(n, 8))
    y = np.digitize(liability, [3, 4, 5]) * ~in_group[:, None]
    found = ps.run_gwas(genotypes, y, np.c_[covariates, in_group], method="polmm", grm=grm, published=True)
    without = ps.run_gwas(genotypes[18:], y[18:], covariates[18:], method="polmm", grm=grm[18:, 18:], published=True)
    np.testing.assert_allclose(found["z"], without["z"], atol=1e-3)


def test_linked_variants_raise_no_false_alarm(shared, recwarn):
    folder = shared / "data" / "1000genomes"
    people = pd.read_csv(folder / "1kg.pheno", sep="\t", index_col=0)
    noise = pd.DataFrame(np.random.default_rng(1).random((len(people), 40)) < 0.1, people.index).add_prefix("y")
    table = ps.run_gwas(folder / "1kg", noise * 1, people[["PC1", "PC2", "PC3", "PC4"]], **QUICK)
    medians = table[table["effect_allele_frequency"].between(0.05, 0.95)].groupby("trait")["p_value"].median()
    assert stats.chi2.isf(medians.min(), 1) / stats.chi2.isf(0.5, 1) > 2.1 and not recwarn.list


def test_loco_predictions_in_memory_are_refused():
    with pytest.raises(ps.InputError, match="must be a file"):
        ps.run_gwas(*ps.simulate.gwas(rng=0), method="regenie", loco=np.zeros(5))
