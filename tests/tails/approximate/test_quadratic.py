"""Quadratic forms whose components are independent, against chi-square tails and convolution."""

import numpy as np
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt.tails.approximate.quadratic import (
    _ComponentLaws,
    _cut_into_cells,
    _log_tail_of_sum,
    quadratic_log_tail,
    shapes_of,
)

UNIT_POISSON, _ = shapes_of(ps.laws.Poisson(1.0))


def tail(q, components, variance, share=1.0):
    """Each component is a centred Poisson count, or is normal if that has next to no `share` of its variance."""
    shares = np.full((components, 1), share * variance)
    return np.exp(quadratic_log_tail(q, np.full(components, variance), UNIT_POISSON, np.zeros(1, int), shares))


def mid_p(q, components, mean):
    """The squares are counted in 400ths, which makes them whole numbers for a mean in 20ths."""
    counts, cutoff = np.arange(30), round(400 * q)
    squares = np.rint(400 * (counts - mean) ** 2).astype(int)
    masses = np.r_[1.0, np.zeros(cutoff)]
    for _ in range(components):
        before, masses = masses, np.zeros(cutoff + 1)
        for square, chance in zip(squares[squares <= cutoff], stats.poisson.pmf(counts, mean), strict=False):
            masses[square:] += chance * before[: cutoff + 1 - square]
    return 1 - masses.sum() + masses[-1] / 2


@pytest.mark.parametrize(("components", "p"), [(1, 1e-3), (3, 0.05), (3, 1e-8), (30, 0.9), (30, 0.05), (300, 0.5)])
def test_normal_components_have_the_chi_square_tail(components, p):
    assert tail(stats.chi2.isf(p, components), components, 1.0, share=1e-12) == pytest.approx(p, rel=0.03, abs=0)


@pytest.mark.parametrize(("q", "components", "mean"), [(25, 1, 1.0), (14, 100, 0.05), (170, 100, 1.0)])
def test_poisson_components_have_nearly_their_convolutions_mid_p(q, components, mean):
    assert tail(q, components, mean) == pytest.approx(mid_p(q, components, mean), rel=0.15, abs=0)


def test_a_density_with_too_much_mass_is_scaled_to_one():
    assert tail(120, 5, 4.0) == pytest.approx(mid_p(120, 5, 4.0), rel=0.035, abs=0)


def test_groups_cannot_give_a_component_more_than_its_variance():
    assert tail(25, 1, 1.0, share=2.0) == pytest.approx(tail(25, 1, 1.0), rel=1e-6, abs=0)


def test_rows_share_a_shape_only_if_both_skewness_and_kurtosis_agree():
    mirrored = ps.laws.Bernoulli([0.1, 0.9, 0.10001])
    symmetric = ps.laws.Binomial([1, 30, 1], 0.5)
    for law in mirrored, symmetric:
        _, (first, other, like_first) = shapes_of(law)
        assert first == like_first != other


def test_an_inversion_lost_in_its_error_fails_unless_the_other_tail_dwarfs_it(monkeypatch):
    monkeypatch.setattr("pyspacrt.tails.approximate.quadratic._share_of_bound", lambda *_: -1e-4)
    coins = np.tile([0.0, 1], (20, 1)), np.full((20, 2), np.log(0.5))
    log_tail = stats.binom.logsf(15, 20, 0.5)
    assert _log_tail_of_sum(16, *coins, log_beside=log_tail + 2) == -np.inf
    assert np.isnan(_log_tail_of_sum(16, *coins, log_beside=log_tail - 5))


def test_cells_keep_the_second_moment_of_a_smooth_density():
    sizes = np.tile(np.linspace(0, 8, 20_001), (1, 2, 1))
    laws = _ComponentLaws(sizes, rates=sizes**2 / 2, log_masses=None)
    cells = _cut_into_cells(laws, stats.norm.logsf(sizes), 64.0, np.ones(1))
    assert np.sum(cells.squares * np.exp(cells.log_masses)) == pytest.approx(1, rel=1e-5)
