import numpy as np
import pytest
from scipy import sparse, stats

from pyspacrt.screen.preparation import mixture


def observed(umis, ambient=1.0, log_depth=0.0):
    return mixture._Observations(*np.broadcast_arrays(np.asarray(umis, float), ambient, log_depth, 1.0))


def test_a_guide_in_under_ten_cells_gets_the_plain_threshold():
    def calls(n_cells):
        return mixture.mixture_calls(sparse.csc_array(30.0 * (np.arange(500) < n_cells)[:, None]), None, 50)

    assert calls(10).all() and not calls(9).any()


def test_a_cell_with_many_ambient_reads_has_their_level():
    levels, _ = mixture._ambient_levels(np.array([1000.0, 3000]), np.ones(2))
    assert levels == pytest.approx([0.5, 1.5], rel=0.01)


def test_ambient_reads_are_told_by_rank_among_three_guides_and_not_among_two():
    def reads(*cells):
        counts = sparse.csc_array(np.array(cells, float))
        return mixture._sure_ambient_reads(counts, np.full(counts.nnz, 4.0)).tolist()

    assert reads([10, 500, 20], [1, 2, 90]) == [30, 3]
    assert reads([50, 60], [1, 2]) == [0, 3]


def test_stray_reads_are_not_split_among_themselves():
    assert mixture._starting_cutoff(np.repeat([1.0, 2, 3], [80, 15, 5]), 1000) > 3


def test_a_guide_with_ambient_reads_in_all_cells_starts_above_them():
    umis = np.random.default_rng(0).poisson(20, 500).astype(float)
    assert mixture._starting_cutoff(umis, 500) > umis.max()


def test_carriers_without_ambient_reads_are_not_split():
    umis = np.random.default_rng(1).lognormal(5, 0.7, 100).round()
    assert mixture._starting_cutoff(umis, 1000) < umis.min()


def test_the_cutoff_rises_with_a_cell_s_ambient_level():
    def posterior(count):
        cells = observed(np.repeat([count, 0], [20, 1000]), np.repeat([10.0, 1], [20, 1000]))
        return mixture._carrier_posterior(cells, 4.0)[:20]

    assert posterior(41).min() > 0.99 and not posterior(39).any()


def test_a_stray_read_stays_possible_where_none_was_seen():
    log_cells, _ = mixture._ambient_fit(observed([0, 1]), np.array([1.0, 0]))
    assert 1e-6 < np.exp(log_cells[1]) < 1e-3


@pytest.mark.parametrize(("umis", "variance"), [([1] * 50, 1.5), ([50] + [0] * 49, 5)])
def test_the_ambient_variance_is_kept_in_bounds(umis, variance):
    log_cells, _ = mixture._ambient_fit(observed(umis), np.ones(50))
    assert log_cells == pytest.approx(np.log(50) + stats.nbinom.logpmf(umis, 1 / (variance - 1), 1 / variance))


@pytest.mark.parametrize(("umis", "sd"), [([100, 100], 0.25), ([1, 10_000], 1.5)])
def test_the_carriers_spread_is_kept_in_bounds(umis, sd):
    log_cells, _ = mixture._carrier_fit(observed(umis), np.ones(2), 8.0)
    assert log_cells == pytest.approx(np.log(2) + stats.lognorm.logpdf(umis, sd, scale=100))


def test_a_carrier_s_count_is_judged_at_its_depth():
    log_depth = np.repeat([-1.0, 1], 500)
    umis = 100 * np.exp(log_depth + np.resize([-0.3, 0.3], 1000))
    log_cells, is_above = mixture._carrier_fit(observed(umis, log_depth=log_depth), np.ones(1000), 8.0)
    truth = np.log(1000) + stats.lognorm.logpdf(umis, 0.3, scale=100 * np.exp(log_depth))
    assert log_cells == pytest.approx(truth, abs=0.01) and is_above.tolist() == [False, True] * 500


def test_a_count_far_above_the_carriers_is_not_put_down_to_ambient_reads():
    umis = np.r_[150, np.full(300, 30), np.random.default_rng(2).poisson(1, 2000)]
    assert mixture._carrier_posterior(observed(umis, np.r_[30, np.ones(2300)]), 10.0)[0] == 1


@pytest.mark.parametrize(("mean", "shape"), [(0.1, 0.05), (0.3, 0.2), (3, 1)])
def test_the_tail_of_overdispersed_ambient_reads_is_not_called(mean, shape):
    rng = np.random.default_rng(1)
    umis = rng.poisson(rng.gamma(shape, mean / shape, 2000))
    assert not mixture.mixture_calls(sparse.csc_array(umis[:, None] * 1.0), None, 5).any()
