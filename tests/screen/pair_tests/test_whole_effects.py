import numpy as np
import pytest

from pyspacrt.screen.pair_tests.fold_change import fold_change
from pyspacrt.screen.pair_tests.whole_effects import TargetFacts, effect_sizes, effect_sums
from pyspacrt.screen.safeguards import ScreenSafeguards
from tests.support.fold_sums import sums_and_statistic

GENES = 60


def sizes(y, mean, dispersion, n_controls=0, rho_squared=np.nan, share=np.nan, extra=0.0):
    """`y` is targets x genes x cells. The first `n_controls` targets are control guides."""
    n_targets, _, cells = y.shape
    sums = sums_and_statistic(y.reshape(-1, cells), mean, 10**9, mean)
    fold = fold_change(*sums, np.array(dispersion), ScreenSafeguards())
    target = np.repeat(np.arange(n_targets), y.shape[1])
    totals = effect_sums(fold, np.full(target.size, extra), np.full(target.size, cells), target, n_targets)
    facts = TargetFacts(cells, np.arange(n_targets) < n_controls, rho_squared, share)
    return effect_sizes(totals, facts)[:, n_controls:]


def covered(found, truth):
    return np.mean((found[1] <= truth) & (truth <= found[2]))


def counts(rng, means, dispersion):
    return rng.poisson(means * rng.gamma(1 / dispersion, dispersion, means.shape))


@pytest.mark.parametrize(("cells", "mean", "dispersion"), [(20, 1.0, 0.2), (20, 30.0, 1.0), (160, 1.0, 0.2)])
def test_the_size_is_the_root_mean_square_whatever_the_cells(cells, mean, dispersion):
    log_2_folds = np.resize([-0.8, 0, 0, 0.8], GENES)
    y = counts(np.random.default_rng(0), np.ones((200, GENES, cells)) * mean * 2 ** log_2_folds[:, None], dispersion)
    found, truth = sizes(y, mean, dispersion), np.sqrt(np.mean(log_2_folds**2))
    assert np.mean(found[0] ** 2) == pytest.approx(truth**2, rel=0.05)
    assert 0.92 < covered(found, truth) <= 0.995


def test_genes_that_expect_too_few_counts_give_no_size():
    assert np.isnan(sizes(np.random.default_rng(0).poisson(0.1, (3, GENES, 20)), 0.1, 0.0)).all()


def test_escaping_cells_move_all_genes_together_and_the_interval_allows_for_it():
    rng = np.random.default_rng(0)
    responds = rng.random((200, 1, 80)) < 0.7
    found = sizes(rng.poisson(np.where(responds, 5.0, 20.0) * np.ones((1, GENES, 1))), 20.0, 0.0)
    assert covered(found, -np.log2(0.3 + 0.7 / 4)) > 0.9


@pytest.mark.parametrize("known", [{"n_controls": 100}, {"rho_squared": 0.25, "share": 0.5}])
def test_correlated_genes_are_no_effect(known):
    rng = np.random.default_rng(0)
    logs = 0.2 * (rng.normal(size=(400, 1, 30)) + rng.normal(size=(400, GENES, 30)))
    y = rng.poisson(1000 * np.exp(logs - 0.04))
    assert covered(sizes(y, 1000.0, 0.08, **known), 0) > 0.93 > covered(sizes(y, 1000.0, 0.08), 0)


def test_random_effects_are_no_effect():
    rng = np.random.default_rng(0)
    y = rng.poisson(100 * np.exp(rng.normal(0, 0.2, (100, GENES, 1))) * np.ones(50))
    assert sizes(y, 100.0, 0.0, extra=0.04)[0].mean() < 0.1 < sizes(y, 100.0, 0.0)[0].mean()
