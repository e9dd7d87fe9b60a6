"""Fold changes and their errors without covariates, where they are ratios of two means."""

import numpy as np
import pytest
from scipy import special, stats

from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.glm import fit_glm
from pyspacrt.scan.outcomes import ScanOptions
from pyspacrt.screen.pair_tests import settings
from pyspacrt.screen.pair_tests.fold_change import (
    above_zero,
    fold_change,
    log_fold_variance,
    pair_rates,
    ratio_of_ratios,
    single_fold_change,
)
from pyspacrt.screen.safeguards import ScreenSafeguards
from tests.support.fold_sums import sums_and_statistic


def estimate(y, control_mean, n_controls=10**9, dispersion=0.0, **safeguards):
    sums, statistic = sums_and_statistic(y, 1.0, n_controls, control_mean)
    return fold_change(sums, statistic, np.array(dispersion), ScreenSafeguards(**safeguards))


def test_controls_without_a_count_are_given_half_a_count():
    of_half_a_count = 2 / (0.5 / 200)
    assert 0.89 < estimate(np.full(20, 2), 0, 200).value[0] / of_half_a_count <= 1


def test_an_unbounded_fold_change_is_missing_where_the_controls_have_only_a_rounding_error():
    assert np.isnan(estimate(np.full(20, 2), 1e-13, 200, bounds_fold_change=False).value[0])


def test_the_fold_change_is_unbiased_although_the_controls_total_is_noisy():
    totals = np.arange(1, 100)
    folds = estimate(np.full((totals.size, 10), 3), totals / 25, 25).value
    assert folds @ stats.poisson.pmf(totals, 25) == pytest.approx(3, rel=0.01)


def test_the_error_has_the_noise_of_both_sides():
    y = stats.poisson.ppf((np.arange(2000) + 0.5) / 2000, 20)
    fold = estimate(y, 10, 1000)
    assert fold.error[0] / fold.value[0] == pytest.approx(np.sqrt(1 / y.sum() + 1 / 10_000), rel=0.01)


def test_the_error_of_many_cells_follows_their_spread_and_not_the_model():
    y = np.random.default_rng(0).negative_binomial(2, 0.1, 3000)
    assert estimate(y, 1).error[0] == pytest.approx(stats.sem(y), rel=0.02)


def test_the_error_follows_the_spread_of_cells_that_clearly_differ_in_their_response():
    y = np.repeat([100, 200], 20)
    assert estimate(y, 100).error[0] == pytest.approx(stats.sem(y / 100), rel=0.05)


def test_the_error_of_a_sparse_gene_in_few_cells_is_near_its_true_spread():
    y = np.random.default_rng(0).negative_binomial(2, 2 / 2.3, (4000, 30))
    fold = fold_change(*sums_and_statistic(y, 0.3, 10**9, 0.3), np.array(0.5), ScreenSafeguards())
    assert fold.error.mean() / fold.value.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("z", "n", "distorts"), [(1.8, 50, False), (2.2, 50, True), (9, 10**4, False), (11, 10**4, True)]
)
def test_an_effect_distorts_the_fit_if_it_is_both_significant_and_a_share_of_the_variance(z, n, distorts):
    sums, _ = sums_and_statistic(np.full(25, 4 + z * np.sqrt(4 / 25)), 4.0, n - 25, 4)
    assert sums.distorts_the_fit(0.0, n)[0] == distorts


def test_the_treated_cells_dispersion_is_right_when_half_of_the_cells_are_treated():
    y = stats.nbinom.ppf((np.arange(5000) + 0.5) / 5000, 2, 0.5)
    rates = pair_rates(*sums_and_statistic(y, 2.0, 5000, 2), np.ones(1), np.ones(1))
    assert rates.treated_dispersion[0] == pytest.approx(1 / 2, rel=0.02)


def test_a_fold_change_of_zero_stands_for_half_a_count():
    fold = estimate(np.zeros(100), 1)
    assert above_zero(fold.value, fold.error)[0] == pytest.approx(0.5 / 100, rel=0.02)


def test_the_implied_variance_is_the_null_s_near_zero_and_the_test_s_far_from_it():
    z, log_fold = np.array([1e-3, 20]), np.array([0.002, 6])
    variance = log_fold_variance(log_fold, np.full(2, 0.2), stats.norm.logsf(z), "greater")
    np.testing.assert_allclose(np.sqrt(variance), [0.2, 6 / 20], rtol=0.01)


def test_a_one_step_error_of_a_single_cell_is_the_poisson_one():
    def totals(y, mean, cells):
        return cells * np.array([[1.0, y, mean, y * y, y * mean, mean * mean]]).T

    fold, error = ratio_of_ratios(totals(9, 2, 1), totals(2, 2, 10**6))
    assert (fold[0], error[0]) == pytest.approx((9 / 2, stats.poisson.std(9) / 2), rel=1e-3)


def test_refits_recover_a_strong_effect_from_the_gene_s_model_alone():
    """The chances of treatment ignore the confounder, so the estimate is only as good as the gene's fit."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=2000)
    x = 1.0 * rng.binomial(1, special.expit(z - 2))
    y, design = 1.0 * rng.poisson(5 * np.exp(z / 2) * 5**x), build_design(parse_covariates(z, z.size))
    fit, options = (
        fit_glm(design, y, "negative_binomial"),
        settings.TestSettings("spacrt", ScanOptions(), "two_step", 0, 0),
    )
    assert single_fold_change(design, x, np.full(z.size, x.mean()), y, fit, options)[0] == pytest.approx(5, rel=0.05)
