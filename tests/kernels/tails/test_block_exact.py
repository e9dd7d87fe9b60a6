"""The choice of an exact tail's method and band."""

import numpy as np
import pytest
from scipy import stats

from tests.support.small_sums import count_sum, exact, lattice_tail, poisson_tail, table_sum

SUMMARISED = (1e-12, 0, 0)
"""The cumulant errors of terms that stand in for others."""


@pytest.mark.parametrize("count", [3, 6, 12])
def test_a_blurred_lattice_has_its_tail_between_its_atoms(count):
    tail, error, _ = exact(count_sum(1, 3), count - 0.4 - 3, most_atoms=np.inf)
    assert tail == pytest.approx(stats.poisson.sf(count - 1, 3), rel=1e-3) and error < 2e-3


def test_only_a_sum_that_has_all_its_terms_is_blurred_less_on_request():
    whole, s, truth = count_sum(1, 3), 2.995, stats.poisson.sf(5, 3)
    assert exact(whole, s, most_atoms=0.05)[0] == pytest.approx(truth, rel=2e-3)
    assert exact(whole, s, SUMMARISED, most_atoms=0.05)[0] == exact(whole, s, SUMMARISED, most_atoms=np.inf)[0]


@pytest.mark.parametrize("weights", [np.ones(20), 1 - np.linspace(0, 0.01, 20)], ids=["enumerated", "convolved"])
def test_only_a_sum_that_has_all_its_terms_has_its_ties_counted(weights):
    whole, s = count_sum(weights, 0.1, 0.1), 4.5 - 0.1 * weights.sum()
    assert exact(whole, s)[0] == pytest.approx(stats.binom.sf(4, 20, 0.1), rel=1e-3)
    assert np.isnan(exact(whole, s, SUMMARISED)[0])


def test_summarised_terms_with_enough_events_are_inverted():
    weights = -np.random.default_rng(0).integers(20, 200, 40)
    truth = lattice_tail(lambda u: 10 * np.log1p(0.1 * np.expm1(np.outer(u, weights))).sum(axis=1), -3000, size=1 << 14)
    assert exact(count_sum(weights, 1, 0.1), -3000.5 - weights.sum(), SUMMARISED)[0] == pytest.approx(truth, rel=2e-3)


def test_narrow_peaks_are_not_taken_for_a_band():
    """The sums of twelve events are all within 2e-3 of 12, so this cutoff is just under their peak."""
    weights = 1 - np.random.default_rng(1).uniform(0, 1e-4, 100)
    tail, _, _ = exact(count_sum(weights, 0.1, 0.1), 11.998 - 0.1 * weights.sum())
    assert tail == pytest.approx(stats.binom.sf(11, 100, 0.1), rel=1e-3)


def test_the_allowance_for_atoms_covers_a_lattice_that_is_too_fine_to_see():
    weights = np.random.default_rng(2).integers(5, 40, 40)
    cutoff = round(weights.sum() + 2 * np.linalg.norm(weights))
    tail, error, atoms = exact(count_sum(weights, 1), cutoff - weights.sum(), most_atoms=np.inf)
    assert error < abs(tail / poisson_tail(weights, 1, cutoff, size=1 << 12) - 1) <= error + atoms


@pytest.mark.parametrize("z", [3, 20])
def test_atoms_are_sought_as_finely_as_a_steep_tail_needs(z):
    weights = np.random.default_rng(3).normal(size=100)
    _, _, atoms = exact(count_sum(weights, 100), 10 * z * np.linalg.norm(weights), most_atoms=np.inf)
    assert atoms < 0.05


@pytest.mark.parametrize("cutoff", [600, 740, 860])
def test_a_table_keeps_the_peaks_that_its_envelope_misses(cutoff):
    """These terms have steps of twice their jumps' size, which the small ones blur only in part."""
    weights, copies = np.array([100, 1]), np.array([20, 1600])
    truth = lattice_tail(lambda u: np.log(np.cosh(np.outer(u, weights))) @ copies, cutoff, size=1 << 13)
    tail, _, _ = exact(table_sum(weights, copies, [-1, 1], [0.5, 0.5]), cutoff - 1.0)
    assert tail == pytest.approx(truth, rel=2e-3)


@pytest.mark.parametrize("count", [2, 4])
def test_a_few_draws_from_a_table_have_their_tail_between_its_atoms(count):
    tail, _, _ = exact(table_sum(1, 6, [0, 1], [0.75, 0.25]), count - 0.3 - 1.5)
    assert tail == pytest.approx(stats.binom.sf(count - 1, 6, 0.25), rel=5e-3)


def test_a_convolved_tail_reports_what_its_grid_cannot_resolve():
    """Each sum of one event is within 4e-4 of -1, and half of them are in the tail."""
    weights = -1 - np.arange(20) * 2e-5
    tail, error, atoms = exact(count_sum(weights, 0.05, 0.05), -1 - 9.5 * 2e-5 - 0.05 * weights.sum())
    truth = stats.binom.pmf(0, 20, 0.05) + stats.binom.pmf(1, 20, 0.05) / 2
    assert error < abs(truth / tail - 1) <= 1.01 * (error + atoms)


def test_the_greatest_value_of_a_sum_has_its_own_chance_or_is_declined():
    """Rounding decides whether there seems to be a saddlepoint, so this takes many sums."""
    for weights in np.random.default_rng(0).uniform(0.5, 2, (100, 2)):
        tail, error, atoms = exact(count_sum(weights, 0.4, 0.4), 0.6 * weights.sum())
        assert np.isnan(tail) or abs(tail - 0.4**2) <= (error + atoms) * tail
