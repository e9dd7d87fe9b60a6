import numpy as np
import pytest

from pyspacrt.gwas.scoring.neighbourhoods import NonCarriers
from pyspacrt.gwas.scoring.variant_sums import VariantSums
from pyspacrt.laws import Empirical
from tests.support.small_scorers import linear_model, null_of, projector_of, variants_of

FIRST = np.array([0])


def sums_of(residual, g, x=None, **fields):
    """The sums, and the two arguments that all their methods take."""
    null = null_of(Empirical(residual), linear_model(residual, x), **fields)
    projector, variants = projector_of(residual, x), variants_of(g)
    return VariantSums(null, projector), variants, projector.project(variants).slopes


@pytest.mark.parametrize(("carriers", "dosage", "is_common"), [(9, 1, False), (11, 1, True), (60, 0.3, False)])
def test_the_residuals_are_the_weights_just_where_a_twentieth_carry_an_allele(carriers, dosage, is_common):
    residual, g = np.random.default_rng(0).normal(size=200), dosage * (np.arange(200) < carriers)
    sums, variants, slopes = sums_of(residual, g, strata=np.zeros(200, int))
    weights = sums.weighted_sum(variants, slopes, 0, None).weights
    assert np.corrcoef(weights, residual if is_common else g)[0, 1] == pytest.approx(1)


def test_resampled_genotypes_have_the_adjusted_ones_spread_in_each_stratum():
    rng, strata = np.random.default_rng(1), np.arange(200) % 2
    residual, g = rng.normal(size=200) * (1 + 2 * strata), rng.binomial(2, 0.3, 200)
    x = g * strata + rng.normal(0, 0.3, 200)
    sums, variants, slopes = sums_of(residual, g, x, strata=strata)
    total = sums.weighted_sum(variants, slopes, 0, None)
    a = g - np.polyval(np.polyfit(x, g, 1), x)
    truth = sum(np.sum(residual[strata == k] ** 2) * np.mean(a[strata == k] ** 2) for k in (0, 1))
    assert (total.sd * total.unit) ** 2 == pytest.approx(truth)


@pytest.mark.parametrize("has_outliers", [False, True])
def test_non_carriers_are_not_summarised_for_a_trait_with_far_outliers(has_outliers):
    rng = np.random.default_rng(2)
    y = rng.lognormal(0, 3, 2500) if has_outliers else rng.uniform(size=2500)
    sums, variants, slopes = sums_of(y - y.mean(), np.arange(2500) < 5, rng.normal(size=2500))
    assert len(list(sums.from_carriers(variants, slopes, FIRST))) == (not has_outliers)


@pytest.mark.parametrize("fourth", [1, np.inf])
def test_non_carriers_are_not_summarised_if_a_cumulant_overflows(fourth):
    residual, x = np.random.default_rng(3).normal(size=(2, 2500))
    projector, variants, cumulants = projector_of(residual, x), variants_of(np.arange(2500) < 5), np.ones((3, 2500))
    cumulants[2, 9] = fourth
    summaries = NonCarriers(projector, lambda: cumulants).summaries(variants, projector.project(variants).slopes, FIRST)
    assert len(list(summaries)) == np.isfinite(fourth)


def test_the_terms_have_the_variance_of_the_score_under_a_links_factor():
    residual, factor, g = np.random.default_rng(4).normal(size=200), np.linspace(0.2, 1, 200), np.arange(200) < 8
    sums, variants, slopes = sums_of(residual, g, factor=factor)
    total = sums.weighted_sum(variants, slopes, 0, None)
    assert (total.sd * total.unit) ** 2 == pytest.approx(np.sum((factor * (g - g.mean())) ** 2) * residual.var())
