"""Coefficients in cases where the likelihood equation has a closed form."""

import numpy as np
import pytest
from scipy.special import logit

from pyspacrt.kernels.variants.carriers import held_coefficient, refitted_coefficient, signed_sums


def held(carriers, cases, chance):
    chances = np.full(carriers, chance)
    return held_coefficient(np.ones(carriers), chances * (1 - chances), chances, cases - carriers * chance)[0]


@pytest.mark.parametrize(("cases", "corrected"), [(0, 0.5), (1, 1), (19, 19), (20, 19.5)])
def test_a_count_at_an_end_of_its_range_is_moved_by_half_a_case(cases, corrected):
    assert held(20, cases, 0.4) == pytest.approx(logit(corrected / 20) - logit(0.4), rel=0.01)


def test_no_case_where_under_half_of_one_is_expected_is_still_protective():
    assert -2 < held(5, 0, 0.01) < -0.1


def test_a_long_sum_s_root_is_exact_far_beyond_the_first_guess():
    weights, means = np.repeat([1.0, 0.25], 200), np.full(400, 1e4)
    score = weights @ (means * np.exp(-5 * weights) - means)
    assert held_coefficient(weights, means, np.zeros(400), score)[0] == pytest.approx(-5, abs=1e-5)


def refitted(counts, start=0.0):
    """From the carriers' cases and controls, and then the others'. Without covariates, the genotype's fit is flat."""
    y, g = np.repeat([1.0, 0, 1, 0], counts), np.repeat([1.0, 1, 0, 0], counts)
    fits, chances = np.full(y.size, g.mean()), np.full(y.size, y.mean())
    return refitted_coefficient(g - fits, fits, chances * (1 - chances), chances, g @ (y - chances), start)


def test_a_refit_without_covariates_gives_the_log_odds_ratio():
    for counts in np.random.default_rng(0).integers(10, 100, (200, 4)):
        assert refitted(counts) == pytest.approx(np.log(counts) @ [1, -1, -1, 1], abs=0.005)


def test_a_refit_converges_where_a_full_step_would_overshoot_far():
    counts = [50, 50, 200, 9700]
    assert refitted(counts) == pytest.approx(np.log(counts) @ [1, -1, -1, 1], abs=0.005)


def test_a_refit_is_large_but_bounded_if_every_carrier_and_nobody_else_is_a_case():
    assert 5 < refitted([50, 0, 0, 50]) < 12


def test_a_negative_genotype_s_term_is_low_where_its_residual_is_high():
    residuals, genotypes = np.array([1.0, 2, 3, 7, 9]), np.array([1.0, -1, np.nan, 2, -2])
    pairs = np.log([[np.mean(residuals <= r), np.mean(residuals >= r)] for r in residuals])
    terms = [(g * residuals, g * r) for g, r in zip(genotypes, residuals, strict=True) if not np.isnan(g)]
    expected = np.prod([[np.mean(drawn <= seen), np.mean(drawn >= seen)] for drawn, seen in terms], axis=0)
    carriers = np.array([0, 5]), np.arange(5, dtype=np.uint32), genotypes
    np.testing.assert_allclose(np.exp(signed_sums(carriers, pairs)[0]), expected)
