import numpy as np
import pytest
from scipy import stats

from pyspacrt.screen.pair_tests.fold_change import fold_change
from pyspacrt.screen.pair_tests.fold_interval import fold_interval
from pyspacrt.screen.safeguards import ScreenSafeguards
from tests.support.fold_sums import sums_and_statistic


def interval(y, mean, dispersion=0.0, n_controls=10**9, control_mean=None, extra=0.0):
    sums = sums_and_statistic(y, mean, n_controls, mean if control_mean is None else control_mean)
    return fold_interval(fold_change(*sums, np.array(dispersion), ScreenSafeguards()), extra)


def coverage(limits, truth):
    return np.mean((limits.lower <= truth) & (truth <= limits.upper))


@pytest.mark.parametrize("total", [0, 1, 5, 30])
def test_a_sparse_poisson_total_has_jeffreys_s_interval(total):
    limits = interval(np.arange(5000) < total, 0.002)
    assert 10 * limits.upper[0] == pytest.approx(stats.gamma.isf(0.025, total + 0.5), rel=0.025)
    assert 10 * limits.lower[0] == pytest.approx(stats.gamma.ppf(0.025, total + 0.5) * (total > 0), abs=0.03)


def test_a_gamma_total_has_the_exact_interval_even_if_its_cells_happen_to_agree():
    limits = interval(np.full(10, 1e6), 1e6, dispersion=1.0)
    exact = 10 / stats.gamma.ppf([0.975, 0.025], 10)
    np.testing.assert_allclose([limits.lower[0], limits.upper[0]], exact, rtol=0.005)


def test_few_counts_in_the_controls_give_the_interval_of_a_poisson_ratio():
    limits = interval(np.full(100, 1e4), 0.06, n_controls=100)
    exact = 1e6 / stats.gamma.ppf([0.975, 0.025], 6.5)
    np.testing.assert_allclose([limits.lower[0], limits.upper[0]], exact, rtol=0.02)


def test_a_gene_that_is_switched_on_has_finite_limits():
    limits = interval(np.full(20, 2), 1.0, n_controls=200, control_mean=0)
    assert 100 < limits.lower[0] < 800 < limits.upper[0] < np.inf


def test_random_effects_give_a_log_normal_interval():
    limits = interval(np.full(1000, 2e4), 1e4, extra=0.25)
    np.testing.assert_allclose(
        [limits.lower[0], limits.upper[0]], stats.lognorm.interval(0.95, 0.5, scale=2), rtol=1e-3
    )


@pytest.mark.parametrize(("cells", "escape"), [(20, 0.1), (60, 0.03), (100, 0.3)])
def test_a_knockdown_that_some_cells_escape_is_covered(cells, escape):
    rng = np.random.default_rng(1)
    y = rng.poisson(np.where(rng.random((4000, cells)) < escape, 50, 2.5))
    assert 0.92 < coverage(interval(y, 50.0), 0.05 + 0.95 * escape) < 0.995


def test_cells_that_vary_more_than_the_model_says_are_covered_from_below():
    y = np.random.default_rng(0).negative_binomial(1, 1 / 21, (4000, 100))
    assert np.mean(interval(y, 10.0).lower > 2) == pytest.approx(0.025, abs=0.012)


def test_a_sparse_gene_in_thirty_cells_is_covered_and_never_negative():
    y = np.random.default_rng(0).negative_binomial(2, 2 / 2.3, (8000, 30))
    limits = interval(y, 0.3, dispersion=0.5)
    assert coverage(limits, 1) == pytest.approx(0.95, abs=0.015) and limits.lower.min() >= 0
