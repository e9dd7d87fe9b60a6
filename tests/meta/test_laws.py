import numpy as np
import pytest

from pyspacrt.meta.laws import genotype_spreads, laws_of_calls


def one_study(**numbers):
    unknown = dict.fromkeys(("standard_error", "statistic", "z", "info"), np.nan)
    numbers = unknown | {"n": 1000, "n_cases": 100, "alleles": 2000} | numbers
    return {name: np.full((1, 1), value, float) for name, value in numbers.items()}


@pytest.mark.parametrize(
    ("counts", "alleles", "frequency"),
    [
        pytest.param([810, 180, 10], 2000, 0.1, id="diploid"),
        pytest.param([10, 180, 810], 2000, 0.9, id="major"),
        pytest.param([486 + 360, 108, 6 + 40], 1600, 0.1, id="400 haploid"),
        pytest.param([999, 1, 0], 2000, 1e-4, id="under one copy"),
    ],
)
def test_the_terms_are_the_cohorts_centred_genotypes(counts, alleles, frequency):
    genotypes = np.repeat([0, 1, 2], counts)
    laws = laws_of_calls(one_study(alleles=alleles, effect_allele_frequency=frequency))
    terms = np.repeat(laws.weights.ravel(), laws.class_sizes.ravel().astype(int))
    assert np.sort(terms) == pytest.approx(genotypes - genotypes.mean())


def test_a_reported_variance_shows_the_carriers_risk():
    """Ten carriers, each with the risk 0.3, in a study where a tenth are cases."""
    score_sd = (10 * 0.3 * 0.7) ** 0.5
    column = one_study(effect_allele_frequency=0.005, statistic=2 * score_sd, z=2)
    assert laws_of_calls(column).chance.item() == pytest.approx(0.3, rel=0.03)


def test_with_few_cases_a_study_is_weighted_by_its_quality_and_not_its_error():
    """The imputation quality is the dosages' variance over that of hard calls."""
    for error in (0.7, 1.5):
        column = one_study(effect_allele_frequency=0.015, info=0.49, standard_error=error)
        assert genotype_spreads(laws_of_calls(column), column).item() == pytest.approx(0.7)


def test_a_reported_variance_is_not_shrunk_again_by_the_quality():
    column = one_study(effect_allele_frequency=0.01, info=0.49, standard_error=1, statistic=2.4, z=2)
    laws = laws_of_calls(column)
    assert (laws.variances * genotype_spreads(laws, column) ** 2).item() == pytest.approx(1.2**2)
