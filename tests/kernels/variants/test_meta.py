"""A study's score and effect, against the binomial counts of cases among its three genotypes."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logit

from pyspacrt.kernels.variants.meta import joint_effects, score_sizes


def centred(sizes):
    return np.arange(3) - np.average(np.arange(3), weights=sizes)


def exact_p_value(score, sizes, chance):
    """The non-carriers' cases are summed over by their distribution function."""
    a = centred(sizes)
    one, two = np.ogrid[: sizes[1] + 1, : sizes[2] + 1]
    masses = stats.binom.pmf(one, sizes[1], chance) * stats.binom.pmf(two, sizes[2], chance)
    of_carriers, others = a[1] * one + a[2] * two, stats.binom(sizes[0], chance)
    return np.sum(masses * (others.cdf((score - of_carriers) / a[0]) + others.sf((-score - of_carriers) / a[0])))


def recovered(score, sizes, chance):
    log_pvalue = np.log([exact_p_value(score, sizes, chance)])
    return score_sizes(log_pvalue, np.ones(1), np.array([sizes], float), centred(sizes)[None], np.array([chance]))[0]


def test_a_rare_variant_s_score_is_recovered_although_it_has_homozygotes():
    assert recovered(10, [20_000, 50, 5], 0.4) == pytest.approx(10, rel=0.02)


def joint_effect(carriers, cases, chance):
    """The non-carriers are so many that the intercept is known."""
    sizes, weights = np.array([[[1e12, carriers, 0]]]), centred([1e12, carriers, 0])[None, None]
    return joint_effects(np.array([cases - carriers * chance]), sizes, weights, np.array([[chance]]), np.zeros(1))[0]


@pytest.mark.parametrize(("cases", "corrected"), [(0, 0.5), (3, 3), (20, 19.5)])
def test_a_joint_effect_at_an_end_of_its_range_is_that_of_half_a_case_less(cases, corrected):
    assert joint_effect(20, cases, 0.4) == pytest.approx(logit(corrected / 20) - logit(0.4), rel=0.01)


def test_a_common_variant_without_a_case_has_a_large_but_bounded_joint_effect():
    assert -12 < joint_effect(2000, 0, 0.4) < -5


def test_a_common_variant_s_score_is_recovered_although_few_cases_are_expected():
    assert recovered(14, [250, 500, 250], 0.01) == pytest.approx(14, rel=0.02)
