"""Each correction of a target's shift in depth."""

import numpy as np
import pytest
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.gene_counts import MatrixGenes
from pyspacrt.screen.preparation import depth
from pyspacrt.screen.preparation.survey import Compared, Survey


def votes(ratios, errors, slopes=1.0):
    return depth._mean_shift(ratios, np.broadcast_to(errors, ratios.shape), np.broadcast_to(slopes, ratios.shape), 8)


def test_small_counts_do_not_bias_the_mode():
    rng, expected = np.random.default_rng(0), np.repeat([6.0, 0.5], [300, 700])
    found = votes(rng.poisson(expected, (400, 1000)) / expected, expected**-0.5)
    assert abs(found.mode.mean()) < 0.02 and found.mode.var() == pytest.approx(found.variance.mean(), rel=0.3)


def test_genes_that_follow_depth_less_need_a_larger_shift():
    slopes = np.linspace(0.5, 0.8, 50)
    assert votes(np.exp(0.2 * slopes)[None], 0.05, slopes).mode == pytest.approx(0.2, abs=0.003)


def test_the_mode_ignores_strong_effects_and_the_mean_does_not_follow_them_far():
    ratios = np.where(np.arange(200) < 20, 0.05, np.random.default_rng(1).normal(1, 0.05, (1, 200)))
    found = votes(ratios, 0.05)
    assert abs(found.mode) < 0.008 and -0.025 < found.mean < -0.008 and found.changed_share == pytest.approx(0.1)


def steadied(log_folds, target, has_controls=True, seed=0):
    """Each cell's depth before and after, and its count of the last hundred genes."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(
        np.exp(1 + log_folds + rng.normal(0, 0.3, (target.size, 1))) * rng.gamma(8, 1 / 8, log_folds.shape)
    )
    survey = Survey(MatrixGenes(counts), np.arange(counts.shape[1]), counts.sum(axis=1, dtype=float))
    has = target[:, None] == np.arange(target.max() + 1)
    controls = np.flatnonzero(target < 0) if has_controls else None
    compared = Compared(np.arange(target.size), Covariates(target.size), controls, sparse.csc_array(has * 1.0))
    return survey.weighted.depth, survey.corrected_depth(compared)[0], counts[:, -100:].sum(axis=1)


def test_an_idle_target_keeps_its_depth():
    target = np.r_[np.full(1000, -1), np.repeat(np.arange(30), 50)]
    before, after, _ = steadied(np.zeros((target.size, 100)), target)
    assert np.mean((before == after)[target >= 0]) > 0.9


def test_a_large_target_among_all_the_cells_gets_its_whole_shift():
    target = np.repeat([-1, 0], [2000, 2000])
    _, after, unchanged = steadied(np.outer(target == 0, np.arange(200) < 40) * np.log(8), target, has_controls=False)
    rates = np.bincount(target + 1, unchanged) / np.bincount(target + 1, after)
    assert rates[1] == pytest.approx(rates[0], rel=0.02)
