import numpy as np
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt.gwas.null_models.fixed_effects import residual_effects
from pyspacrt.gwas.null_models.methods import trajgwas
from pyspacrt.gwas.null_models.residual_law import stratified_null
from tests.support.small_traits import null_of, trait_and_context


def test_a_stratums_mean_is_no_part_of_the_score():
    group = np.repeat([0, 1], 300)
    residuals = np.random.default_rng(0).normal(group, 1 + 3 * group)
    trait, context = trait_and_context(residuals, "gaussian", group)
    null = stratified_null(trait, context, residual_effects(trait, residuals))
    np.testing.assert_array_equal(null.strata, group)
    np.testing.assert_allclose(np.bincount(group, null.residual), 0, atol=1e-9)


@pytest.mark.filterwarnings("ignore:In .* far from everyone else")
def test_a_common_variants_tail_draws_an_outlier_only_once():
    y = np.r_[20, np.repeat([1, -1], [190, 210])]  # Its mean is 0.
    genotype = np.r_[1, np.arange(190) < 73, np.arange(210) < 46] * 1.0
    frequency, observed = genotype.mean(), genotype @ y
    # The score under resampled genotypes, by enumeration. Its lattice is no part of the tail, so a tie counts a half.
    outlier, high, low = np.ix_(np.arange(2), np.arange(191), np.arange(211))
    chances = stats.binom.pmf(outlier, 1, frequency) * stats.binom.pmf(high, 190, frequency)
    chances = chances * stats.binom.pmf(low, 210, frequency)
    expected = np.sum(chances * np.heaviside(20 * outlier + high - low - observed, 0.5))
    table = ps.run_gwas(genotype, y, family="gaussian", alternative="greater", threads=1)
    assert table["p_value"][0] == pytest.approx(expected, rel=0.3)


def test_the_variance_of_summed_residuals_follows_the_number_of_visits():
    visits = np.repeat([1, 8], 400)
    samples = np.repeat(np.arange(800), visits)
    residuals = np.random.default_rng(0).normal(size=samples.size)
    null = null_of(trajgwas(*trait_and_context(residuals, "gaussian", samples=samples, residuals="y")))
    np.testing.assert_allclose(null.variances, visits, rtol=0.2)
