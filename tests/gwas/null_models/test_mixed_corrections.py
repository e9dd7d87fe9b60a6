"""The mixed models' corrections one at a time, in small cohorts of siblings."""

import numpy as np
import pytest
from scipy import sparse, special

import pyspacrt as ps
from pyspacrt.gwas.null_models.mixed import close_relatives, gate, polmm, saige, saige_qtl
from tests.support.small_traits import null_of, trait_and_context


def sibships(families, size):
    return sparse.kron(sparse.eye_array(families), (np.eye(size) + 1) / 2, format="csc")


def family_effects(rng, families, size):
    return np.repeat(rng.normal(size=families), size)


def projected(precision, design):
    weighted = precision @ design
    return precision - weighted @ np.linalg.solve(design.T @ weighted, weighted.T)


def singleton_and_common(rng, n):
    return np.c_[np.arange(n) == 0, rng.binomial(2, 0.4, n)]


def test_a_matched_ratio_under_one_spares_rare_variants():
    rng = np.random.default_rng(0)
    y = np.outer(rng.normal(size=150), [1, -1]).ravel()  # Siblings' residuals cancel, which halves a score's variance.
    data = singleton_and_common(rng, 300), y
    related = ps.run_gwas(*data, family="gaussian", method="saige", grm=sibships(150, 2), threads=1)
    unrelated = ps.run_gwas(*data, family="gaussian", threads=1)
    np.testing.assert_allclose((unrelated["z"] / related["z"]) ** 2, [1, 0.5], rtol=0.01)


def test_donors_without_a_variance_component_still_get_the_variance_of_relatives():
    rng = np.random.default_rng(0)
    means = 5 + np.outer(rng.integers(-1, 2, 150), [1, -1]).ravel()  # As above, siblings' residuals cancel.
    donors = np.repeat(np.arange(300), 2)
    trait = {"y": means[donors], "family": "poisson", "samples": donors}
    models = saige_qtl(*trait_and_context(**trait, grm=sibships(150, 2)))
    assert models[0].facts["variance component"] == 0
    assert null_of(models).variance_ratios == pytest.approx([0.5], rel=0.01)


def test_a_repair_of_the_grm_says_how_much_it_changed():
    grm = np.eye(40)
    grm[0, 1] = grm[1, 0] = 1.2  # The eigenvalue -0.2 is spread over these two samples.
    y = np.random.default_rng(0).normal(size=40)
    with pytest.warns(UserWarning, match="entries of 2 samples, by up to 0.1"):
        saige(*trait_and_context(y, "gaussian", grm=grm, repair_grm=True))


@pytest.mark.parametrize(("published", "expected"), [(False, [1, 0.5]), (True, [0.5, 0.5])])
def test_a_given_ratio_under_one_spares_rare_variants_unless_published(published, expected):
    data = singleton_and_common(np.random.default_rng(0), 300), np.arange(300) % 2
    options = {"method": "saige", "grm": sibships(150, 2), "published": published, "threads": 1}
    whole, halved = (ps.run_gwas(*data, variance_ratio=ratio, **options)["z"] for ratio in (1.0, 0.5))
    np.testing.assert_allclose((whole / halved) ** 2, expected)


def test_the_published_ratio_is_that_of_the_mean_variances_with_and_without_the_random_effect():
    rng, grm = np.random.default_rng(0), sibships(30, 5)
    y = rng.binomial(1, special.expit(2 * family_effects(rng, 30, 5)))
    models = saige(*trait_and_context(y, "binomial", published=True, grm=grm))
    null, tau = null_of(models), models[0].facts["variance component"]
    kinship, weights, ones = grm.toarray(), null.law.variance, np.ones((150, 1))
    mixed = projected(np.linalg.inv(np.diag(1 / weights) + tau * kinship), ones)
    expected = np.trace(mixed @ kinship) / np.trace(projected(np.diag(weights), ones) @ kinship)
    assert expected < 0.9 and null.variance_ratios == pytest.approx([expected], rel=1e-3)


def test_an_overfitted_model_without_a_random_effect_has_the_retrospective_variance():
    covariates, grm = np.random.default_rng(0).normal(size=(100, 15)), sibships(50, 2)
    models = saige(*trait_and_context(np.arange(100) % 2, "binomial", covariates, grm=grm))
    null = null_of(models)
    assert models[0].facts["variance component"] == 0
    modelled = np.trace(projected(np.diag(null.law.variance), np.c_[np.ones(100), covariates]) @ grm.toarray())
    assert null.variance_ratios[0] * modelled == pytest.approx(null.residual @ grm @ null.residual, rel=1e-6)


def test_a_frailty_models_strata_do_not_depend_on_the_outcome():
    rng = np.random.default_rng(0)
    time = rng.exponential(np.exp(family_effects(rng, 80, 5)))
    censoring = rng.exponential(size=400)
    columns = {"time": np.minimum(time, censoring)}
    null = null_of(gate(*trait_and_context(time < censoring, "binomial", columns=columns, grm=sibships(80, 5))))
    assert null.cross is not None and np.ptp(null.variances) == 0


def test_the_heritability_does_not_depend_on_the_grms_scale():
    rng = np.random.default_rng(0)
    y = family_effects(rng, 40, 4) + 2 * rng.normal(size=160)
    plain, scaled = (
        saige(*trait_and_context(y, "gaussian", grm=scale * sibships(40, 4)))[0].facts["heritability"]
        for scale in (1, 1.25)
    )
    assert 0.1 < plain < 0.9 and scaled == pytest.approx(plain, rel=1e-4)


def test_an_ordinal_models_cutpoints_are_the_best_given_its_random_effects():
    rng = np.random.default_rng(0)
    y = np.digitize(1.5 * family_effects(rng, 30, 5) + rng.logistic(size=150), [-1, 1])
    models = polmm(*trait_and_context(y, "ordinal", grm=sibships(30, 5)))
    likelihood, cutpoints = null_of(models).effects.whole(np.empty((150, 0)))
    _, gradient, _ = likelihood(cutpoints)
    assert models[0].facts["variance component"] > 0.5
    np.testing.assert_allclose(gradient, 0, atol=1e-3)


@pytest.mark.parametrize("scale", [1, 0.5])
def testclose_relatives_are_those_up_to_the_third_degree(scale):
    kinship = np.eye(6)
    kinship[0] = kinship[:, 0] = 0.5 ** np.arange(6)  # Sample k is a relative of sample 0 in the k-th degree.
    assert np.flatnonzero(close_relatives(sparse.csc_array(scale * kinship)).toarray()[0]).tolist() == [1, 2, 3]


def test_a_linear_model_keeps_the_covariances_of_a_variant_private_to_one_family():
    rng, grm = np.random.default_rng(0), sibships(40, 4)
    y, genotype = family_effects(rng, 40, 4) + 2 * rng.normal(size=160), (np.arange(160) < 3) * 1.0
    facts = saige(*trait_and_context(y, "gaussian", grm=grm))[0].facts
    covariance = facts["residual variance"] * np.eye(160) + facts["variance component"] * grm.toarray()
    weights = projected(np.linalg.inv(covariance), np.ones((160, 1))) @ genotype
    table = ps.run_gwas(genotype, y, family="gaussian", method="saige", grm=grm, published=True, threads=1)
    assert table["z"][0] == pytest.approx(weights @ y / np.sqrt(weights @ genotype), rel=1e-3)


def test_a_batch_without_a_case_is_left_out_of_a_mixed_model():
    in_batch = np.arange(100) < 20
    with pytest.warns(UserWarning, match="give away"):
        models = saige(*trait_and_context(np.arange(100) % 2 * ~in_batch, "binomial", in_batch, grm=sibships(50, 2)))
    np.testing.assert_array_equal(null_of(models).samples, np.flatnonzero(~in_batch))
