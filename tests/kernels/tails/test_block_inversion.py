"""Each part of an inversion's error, in a case where the others would not cover the true one."""

import numpy as np
import pytest

from pyspacrt.kernels.tails import block_inversion
from tests.support.small_sums import count_sum, exact, lattice_tail, poisson_tail, table_sum, uncompiled

WEIGHTS = np.random.default_rng(0).integers(20, 200, 40)


def inversion(weights, means, z, band_end, allowed, neglected=0.0):
    """P(S >= z sd) by `inverted` over this many times 1 / sd, its absolute error, and the true tail."""
    sd = np.sqrt(np.sum(weights**2 * means))
    cutoff, t = round(np.sum(weights * means) + z * sd), z / sd
    s = cutoff - 0.5 - np.sum(weights * means)
    band = block_inversion.Band(np.ones(band_end + 1), sd, np.inf, neglected, 0.0)
    with uncompiled():
        whole = count_sum(weights, means)
        found, error, _ = block_inversion.inverted(whole, s, t, band, 20 * sd, allowed, np.zeros(3))
    chernoff = np.exp(np.sum(means * (np.expm1(t * weights) - t * weights)) - t * s)
    return found * chernoff, error * chernoff, poisson_tail(weights, means, cutoff, t, 1 << 20)


def test_the_error_covers_the_frequencies_that_the_band_leaves_out():
    """Beyond 2 / sd, a normal law's phi adds under 0.01 to E."""
    tail, error, truth = inversion(WEIGHTS, 1.0, 2, band_end=2, allowed=1e-6, neglected=0.01)
    assert 1e-3 * truth < abs(tail - truth) <= error


def test_the_error_covers_a_series_that_no_split_makes_fine_enough():
    weights = np.random.default_rng(1).integers(800, 4000, 200)
    tail, error, truth = inversion(weights, 1.0, 4, band_end=8, allowed=1e-14)
    assert abs(tail - truth) <= error < 1e-4 * truth


@pytest.mark.parametrize("z", [0, 0.95, 1, 1.05, 1.1, 3])
def test_the_error_covers_a_wrong_third_cumulant_even_where_its_first_order_effect_vanishes(z):
    """A symmetric sum stands in for a skewed one. In Edgeworth's series, skewness has no effect at z = 1."""
    weights, sd = np.r_[WEIGHTS, -WEIGHTS], np.linalg.norm(WEIGHTS)
    cutoff = round(WEIGHTS.sum() + z * sd)
    third = float(np.sum(WEIGHTS**3))
    tail, error, _ = exact(count_sum(weights, 0.5), cutoff - 0.5 - WEIGHTS.sum(), errors=(third, 0, 0))
    assert abs(poisson_tail(WEIGHTS, 1, cutoff) / tail - 1) <= 1.5 * error


def test_a_cumulants_error_counts_less_where_its_terms_act_as_shifts():
    """Without its rare, large term this sum's tail is 1e-3 less, whatever that term's size and cumulants."""
    weights, means = np.r_[WEIGHTS, 20_000], np.r_[np.ones(40), 1e-3]
    whole, third = count_sum(weights, means), 1e-4 * 20_000.0**3
    tail, unknown_source, _ = exact(whole, 0.0, errors=(third, 0, 0))
    _, known_source, _ = exact(whole, 0.0, errors=(third, 0, 20_000))
    cutoff = round(weights @ means)
    true_tails = [poisson_tail(weights, np.r_[np.ones(40), rare], cutoff, size=1 << 17) for rare in (1e-3, 1.1e-3)]
    assert abs(true_tails[1] - true_tails[0]) / tail <= known_source < unknown_source / 10


def test_a_tables_weights_are_not_merged_too_coarsely():
    weights = np.array([40, 50, 70, 100, 130, 170, 230, 3, 4])
    copies = np.r_[np.full(7, 10), 300, 300]
    truth = lattice_tail(lambda u: np.log1p(0.1 * np.expm1(np.outer(u, weights))) @ copies, 2200, size=1 << 13)
    tail, _, _ = exact(table_sum(weights, copies, [0, 1], [0.9, 0.1]), 2199.5 - 0.1 * weights @ copies)
    assert tail == pytest.approx(truth, rel=2e-3)
