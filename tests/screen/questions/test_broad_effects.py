"""Each correction of the test for many weak effects, on the cells that need it."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pyspacrt.models.covariates import parse_covariates
from pyspacrt.screen.inputs.gene_counts import GeneCounts, MatrixGenes
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.questions.broad_effects import Profiles, broad_effects


def rejections(log_means, target, depth=None, batch=None, level=0.01):
    """Over the level: along the programmes, and in the other directions. Cells with the target -1 are the controls."""
    rng, (n, genes), count = np.random.default_rng(0), log_means.shape, target.max() + 1
    depth = rng.lognormal(0, 0.3, n) if depth is None else depth
    counts = GeneCounts(
        MatrixGenes(rng.poisson(depth[:, None] * np.exp(log_means))).block(np.arange(genes)), np.arange(n), n
    )
    profiles = Profiles(counts, np.ones(genes), depth, sparse.csr_array((genes, n)), rng.permutation(n), None)
    covariates = parse_covariates(None if batch is None else pd.DataFrame({"batch": pd.Categorical(batch)}), n)
    treated = np.flatnonzero(target >= 0)
    targets = sparse.csc_array((np.ones(treated.size), (treated, target[treated])), shape=(n, count))
    noise = TargetNoise(None, None, None, None, np.zeros(count), False)
    found = broad_effects(profiles, covariates, np.flatnonzero(target < 0), targets, noise, np.empty(0, int))[:2]
    return [np.mean(log_pvalues < np.log(level)) / level for log_pvalues in found]


def targets_of(cells, count=1500, controls=3000):
    return np.r_[np.full(controls, -1), np.repeat(np.arange(count), cells)]


def test_a_rare_state_does_not_skew_small_targets_sums():
    rng, target = np.random.default_rng(1), targets_of(8, 3000)
    states = (rng.random((target.size, 2)) < 0.04) @ rng.normal(0, 1, (2, 40))
    along, elsewhere = rejections(1 + states, target, level=0.002)
    assert along < 1.3 and elsewhere < 1.5


def test_programmes_beyond_those_that_are_tested_do_not_lengthen_the_tail():
    rng, target = np.random.default_rng(2), targets_of(10, 6000)
    states = rng.normal(size=(target.size, 13)) @ rng.normal(0, 0.12, (13, 100))
    assert rejections(1 + states, target, level=0.002)[1] < 1.3


def test_sparse_genes_whose_counts_coincide_in_two_cells_do_not_either():
    target = targets_of(5, 6000)
    assert rejections(np.full((target.size, 150), -4.5), target, level=0.002)[1] < 1.5


def test_targets_with_shallow_cells_are_no_hits():
    rng, target = np.random.default_rng(3), targets_of(400, 20, 6000)
    depth = np.where(target < 0, rng.lognormal(0, 0.9, target.size), rng.lognormal(0, 0.1, target.size))
    assert max(rejections(np.zeros((target.size, 40)) + np.linspace(-1, 2, 40), target, depth)) <= 5


@pytest.mark.parametrize("cells", [6, 40])
def test_few_controls_in_many_batches_keep_the_level(cells):
    target = targets_of(cells, 600, 240)
    along, elsewhere = rejections(np.ones((target.size, 80)), target, batch=np.arange(target.size) % 80, level=0.1)
    assert 0.3 < along < 1.4 and 0.1 < elsewhere < 2


def test_targets_that_lack_the_usual_cells_in_a_rare_state_are_no_hits():
    rng, target = np.random.default_rng(5), targets_of(150, 400, 20_000)
    states = np.outer(rng.random(target.size) < 0.01, np.resize([3.0, -3.0], 8))
    assert rejections(3 + states, target)[0] < 2


def test_a_few_very_deep_cells_do_not_hide_an_effect():
    """The cubic in depth is not extended to them."""
    rng, target = np.random.default_rng(6), targets_of(100, 40)
    depth = rng.lognormal(0, 0.1, target.size) * np.where((target >= 0) & (rng.random(target.size) < 0.1), 30, 1)
    effects = rng.normal(0, 0.05, (40, 40))[target] * (target >= 0)[:, None]
    assert max(rejections(3 + effects, target, depth)) * 0.01 > 0.8
