"""Null distributions where residuals differ between people, and where people are related."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import pyspacrt as ps
from pyspacrt.gwas.scoring.local_variance import LocalVariance

QUICK = {"threads": 1, "effect_size": "one_step", "firth_below": 0}


def mean_chi_square(table):
    return stats.chi2.isf(table["p_value"], 1).mean()


def sibships(rng, sizes, count):
    """Each person's family, their genotypes and their GRM."""
    family = np.repeat(np.arange(len(sizes)), sizes)
    parents = rng.random((4, len(sizes), count), dtype="f4") < rng.uniform(0.1, 0.5, count)
    passes_first = rng.random((2, family.size, count), dtype="f4") < 0.5
    genotypes = np.where(passes_first, parents[::2, family], parents[1::2, family]).sum(axis=0, dtype=np.int8)
    members = sparse.csc_array((np.ones(family.size), (np.arange(family.size), family)))
    return family, genotypes, ((members @ members.T + sparse.eye_array(family.size)) / 2).tocsc()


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


def test_spamix_on_imputed_dosages():
    rng, n = np.random.default_rng(5), 2000
    dosages = np.where(rng.random((n, 1000)) < 0.5, rng.binomial(2, 0.3, (n, 1000)), 0.6)
    data = dosages, rng.binomial(1, 0.3, n), pd.DataFrame({"PC1": rng.normal(size=n)})
    assert 0.88 < mean_chi_square(ps.run_gwas(*data, method="spamix", **QUICK)) < 1.12
    assert mean_chi_square(ps.run_gwas(*data, method="spamix", published=True, **QUICK)) < 0.6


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


def test_loco_predictions_in_memory_are_refused():
    with pytest.raises(ps.InputError, match="must be a file"):
        ps.run_gwas(*ps.simulate.gwas(rng=0), method="regenie", loco=np.zeros(5))
