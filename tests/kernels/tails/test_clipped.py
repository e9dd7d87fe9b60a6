"""Tails of tables with outliers, and their stated errors, against convolution."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt import laws
from pyspacrt.tails.approximate.sum_block import SumBlock
from pyspacrt.tails.laws.stratified import Stratified
from tests.support.small_sums import lattice_tail

SIZE = 1 << 16
BULK = np.rint(3 * np.random.default_rng(0).normal(size=20_000)).astype(int)


@cache
def table_with(outliers):
    values = np.r_[BULK, outliers]
    return values, laws.Empirical(values)


def clipped(outliers, draws, cutoff, short_by=0.5):
    """For the total of these draws: P(total >= cutoff - short_by), its two errors, and the true tail."""
    values, law = table_with(outliers)
    phi = np.fft.rfft(np.bincount(values % SIZE, minlength=SIZE) / values.size)
    z = (cutoff - short_by - draws * values.mean()) / np.sqrt(draws * values.var())
    block = SumBlock(law, np.ones(1), copies=np.array([float(draws)]))
    tail, error, from_band = block._clipped_tails(np.zeros(1, int), np.ones(1), np.array([z]))[:, 0]
    return tail, error, from_band, lattice_tail(lambda _: draws * np.log(phi), cutoff, size=SIZE)


def test_the_error_covers_outliers_of_both_signs_that_clipping_makes_cancel():
    tail, error, from_band, truth = clipped((3000, -1000), 20, 100)
    assert 1e-4 * truth < abs(tail - truth) <= error + from_band < 2e-3 * truth


def test_the_clip_is_raised_until_large_terms_of_one_sign_are_rare():
    tail, error, from_band, truth = clipped((5000, *[-700] * 7), 50, 1100)
    assert abs(tail - truth) <= error + from_band < 2e-3 * truth


@pytest.mark.parametrize("cutoff", [1500, 2500])
def test_the_error_covers_the_rounding_in_a_tail_that_is_far_under_it(cutoff):
    tail, error, from_band, truth = clipped((300,), 2000, cutoff)
    assert abs(tail - truth) <= error + from_band < 1e-7


def test_atoms_far_from_the_cutoff_do_not_ring():
    tail, _, _, truth = clipped((3000, -1000), 1, 500)
    assert tail == pytest.approx(truth, rel=1e-3)


def test_the_change_from_halving_the_band_covers_an_atom_near_the_cutoff():
    tail, error, from_band, truth = clipped((3000, -1000), 1, 3000, short_by=25.0)
    assert error < abs(tail - truth) <= error + from_band


def test_the_clip_is_beyond_what_the_other_terms_can_take_back():
    tail, _, _, truth = clipped((1000,), 1000, 170)
    assert tail == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize(("draws", "count"), [(200, 1), (2000, 1)])
def test_outliers_are_counted_however_far_they_move_the_mean(draws, count):
    """The other values add far less than one outlier, so the total only counts those."""
    values = np.r_[BULK, 1e6]
    total = (count - 0.9) * 1e6
    found = ps.tail_probability(laws.Empirical(values), np.ones(draws), total - draws * values.mean())
    assert found.pvalue == pytest.approx(stats.binom.sf(count - 1, draws, 1 / values.size), rel=0.01)


def test_the_period_holds_a_sum_of_many_outliers():
    values, draws = np.r_[BULK, 1e6], 2e6
    z = (100.5e6 - draws * values.mean()) / np.sqrt(draws * values.var())
    block = SumBlock(laws.Empirical(values), np.ones(1), copies=np.array([draws]))
    tail = block._clipped_tails(np.zeros(1, int), np.ones(1), np.array([z]))[0, 0]
    assert tail == pytest.approx(stats.binom.sf(100, draws, 1 / values.size), rel=0.01)


def test_a_small_term_whose_phi_dies_out_is_not_interpolated():
    """One term is nearly constant but for its outlier. The other alone spreads that outlier about the cutoff."""
    spread = np.random.default_rng(1).normal(0, 3, 2000)
    narrow = np.r_[spread / 1000, 100]
    law = Stratified([laws.Empirical(narrow), laws.Empirical(spread)], np.arange(2))
    z = (102 - narrow.mean() - spread.mean()) / np.sqrt(narrow.var() + spread.var())
    tail = SumBlock(law, np.ones(2))._clipped_tails(np.zeros(1, int), np.ones(1), np.array([z]))[0, 0]
    assert tail == pytest.approx(np.mean(spread >= 2) / narrow.size, rel=0.02)
