"""The floors and bounds that keep a depth, and a shift in it, steady."""

import numpy as np
import pytest
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.gene_counts import GeneCounts, MatrixGenes
from pyspacrt.screen.preparation import depth
from pyspacrt.screen.preparation.pooled_model import PooledModel


def block(counts):
    return MatrixGenes(counts).block(np.arange(counts.shape[1]))


def weighted(counts):
    return depth.weighted_depth(block(counts), counts.sum(axis=1, dtype=float))


def one_abundant_gene():
    return np.tile(np.r_[1000, np.full(100, 10)], (2000, 1))


def votes(ratios, error):
    return depth._mean_shift(ratios, np.full(ratios.shape, error), np.ones(ratios.shape), 8)


def test_halving_an_abundant_gene_without_dispersion_hardly_moves_the_depth():
    counts = one_abundant_gene()
    counts[0, 0] = 500
    found = weighted(counts).depth
    assert found[0] == pytest.approx(found[1], rel=0.02)


def test_a_cell_with_any_count_has_at_least_half_a_umi_of_depth():
    counts = one_abundant_gene()
    counts[:2] = 0
    counts[0, 0] = 1
    assert weighted(counts).depth[:2].tolist() == [0.5, 0]


def test_a_gene_with_half_of_the_umis_shows_its_whole_dispersion():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.column_stack([1000 * rng.gamma(50, 0.02, 2000), np.full(2000, 1000)]))
    assert weighted(counts).dispersions[0] == pytest.approx(0.02, rel=0.15)


def test_a_gene_with_nearly_all_umis_is_not_charged_with_the_scatter_of_the_rest():
    counts = np.random.default_rng(1).poisson([1000, 1], (2000, 2))
    assert weighted(counts).dispersions[0] < 0.01


def test_only_the_thousand_best_genes_vote():
    moments = depth.WeightedDepth(np.ones(1), np.arange(1.0, 1501), np.zeros(1500))
    assert moments.best_measured().tolist() == list(range(500, 1500))


def shift_of_a_rise(power):
    """Every gene follows this power of depth, and is 5% higher in the target's cells."""
    depths = np.tile(np.exp(np.linspace(-0.3, 0.3, 100)), 2)
    is_treated = np.arange(200) >= 100
    counts = np.outer(200 * depths**power * 1.05**is_treated, np.ones(10)).round().astype(int)
    model = PooledModel(Covariates(200), depths, ~is_treated)
    genes = GeneCounts(block(counts), np.arange(200), 200)
    return depth.estimate_shifts(genes, np.zeros(10), model, sparse.csc_array(is_treated[:, None] * 1.0)).mode[0]


def test_genes_that_follow_the_root_of_depth_imply_twice_the_shift():
    assert shift_of_a_rise(0.5) == pytest.approx(2 * np.log(1.05), rel=0.05)


def test_genes_that_ignore_depth_imply_no_vast_shift():
    assert 0 < shift_of_a_rise(0) < 4 * np.log(1.05)


def test_the_search_does_not_run_away_where_no_gene_has_a_count():
    assert votes(np.zeros((1, 20)), 0.45).mode > -10


def test_a_shift_of_many_standard_errors_is_found():
    assert votes(np.full((1, 20), np.exp(1.5)), 0.02).mode == pytest.approx(1.5, abs=0.001)


def test_noisy_genes_do_not_count_as_changed():
    ratios = np.random.default_rng(2).poisson(30, (1, 1000)) / 30
    assert votes(ratios, 30**-0.5).changed_share < 0.01


def test_only_a_real_move_of_depth_has_a_square():
    target = np.repeat(np.arange(-20, 20), 50)
    values = np.random.default_rng(3).normal(0, 0.1, target.size) + (target == 0)
    model = PooledModel(Covariates(target.size), np.ones(target.size), target < 0)
    moves = depth.squared_moves(values, model, sparse.csc_array((target[:, None] == np.arange(20)) * 1.0))
    assert moves[0] == pytest.approx(1, abs=0.1) and not moves[1:].any()


def joint(marginal, n_shared):
    """Of two targets with 500 cells each."""
    has = np.zeros((1500, 2))
    has[:500, 0] = has[500 - n_shared : 1000 - n_shared, 1] = 1
    model = PooledModel(Covariates(1500), np.ones(1500), np.arange(1500) >= 1000)
    return depth.joint_shifts(np.array(marginal), sparse.csc_array(has), model)


def test_a_target_is_not_given_the_shift_of_another_that_shares_its_cells():
    assert joint([0.2, 0.1], 250) == pytest.approx([0.2, 0], abs=0.002)


def test_targets_with_nearly_the_same_cells_share_their_shift():
    assert joint([0.1, 0.11], 499) == pytest.approx([0.05, 0.05], abs=0.02)


def test_the_variance_of_a_shift_allows_for_overdispersed_genes():
    rng, target = np.random.default_rng(4), np.r_[np.full(2000, -1), np.repeat(np.arange(200), 20)]
    genes = GeneCounts(block(rng.poisson(rng.gamma(4, 10, (6000, 20)))), np.arange(6000), 6000)
    model = PooledModel(Covariates(6000), np.ones(6000), target < 0)
    targets = sparse.csc_array((target[:, None] == np.arange(200)) * 1.0)
    found = depth.estimate_shifts(genes, np.full(20, 0.25), model, targets)
    assert found.mode.var() == pytest.approx(found.variance.mean(), rel=0.3)


def test_a_target_with_most_of_the_reference_cells_still_shows_its_changed_genes():
    has = np.arange(200) < 180
    counts = np.where(np.outer(has, np.arange(20) < 4), 500, 1000)
    model = PooledModel(Covariates(200), np.ones(200), np.ones(200, bool))
    genes = GeneCounts(block(counts), np.arange(200), 200)
    found = depth.estimate_shifts(genes, np.zeros(20), model, sparse.csc_array(has[:, None] * 1.0))
    assert found.changed_share == pytest.approx(4 / 20)
