import numpy as np
import pytest
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.gene_counts import MatrixGenes
from pyspacrt.screen.preparation.survey import Compared, Survey

IS_TREATED = np.arange(400) < 100
COMPARED = Compared(np.arange(400), Covariates(400), np.arange(100, 400), sparse.csc_array(IS_TREATED[:, None] * 1.0))


def survey(counts, names=None):
    names = [f"g{k}" for k in range(counts.shape[1])] if names is None else names
    return Survey(MatrixGenes(counts), np.array(names), counts.sum(axis=1, dtype=float))


def borrowed(folds, depth_fold):
    """The factor on the treated cells' depth, and its variance, in a panel whose first feature is an isotype."""
    sizes = np.resize([9, 11], 400)
    counts = np.where(IS_TREATED[:, None], folds, 1) * 10 * sizes[:, None]
    depth = np.where(IS_TREATED, depth_fold, 1.0) * sizes
    corrected, variance = survey(counts, ["isotype", "CD4", "CD8"]).borrowed_depth(COMPARED, depth)
    return corrected[0] / depth[0], variance[0]


def test_an_isotype_measures_the_shift_of_a_panel_with_its_own_error():
    factor, variance = borrowed([1, 1, 1], depth_fold=0.5)
    assert factor == pytest.approx(2, rel=0.01) and 1 / (100 * 100) <= variance <= 4 / (100 * 100)


def test_a_panel_follows_a_depth_that_the_target_leaves_alone():
    assert borrowed([2, 2, 2], depth_fold=1)[0] == pytest.approx(1, abs=1e-6)


def test_a_variable_gene_is_both_abundant_and_overdispersed():
    rng, means, shapes = np.random.default_rng(0), np.r_[20, 20, 5, np.full(20, 50)], np.r_[1, 4, 1, np.full(20, 100)]
    assert list(survey(rng.poisson(rng.gamma(shapes, means / shapes, (400, 23)))).variable_genes()) == ["g0"]


def test_weak_effects_leave_a_variance_of_the_order_of_the_depth_s_error():
    rng = np.random.default_rng(1)
    counts = rng.poisson(20 * np.where(np.outer(IS_TREATED, np.arange(200) < 60), 1.1, 1))
    found = survey(counts).corrected_depth(COMPARED)
    rates = [counts[side, 60:].sum() / found.depth[side].sum() for side in (IS_TREATED, ~IS_TREATED)]
    assert found.variance[0] > np.log(rates[0] / rates[1]) ** 2 / 10
