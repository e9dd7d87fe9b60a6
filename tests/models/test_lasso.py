import numpy as np
import pytest

from pyspacrt.models.lasso import Lasso, lasso_means


def test_a_genotypes_score_balances_the_given_penalty():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(200, 1))
    y = rng.binomial(2, 1 / (1 + np.exp(-z[:, 0]))).astype(float)
    means = lasso_means(Lasso(penalty=0.05, standardize=False), y, z, "genotype", None)
    assert (y - means) @ z / 200 == pytest.approx([0.05], rel=1e-5)


def test_rare_events_are_dealt_to_every_fold_whatever_the_order_of_the_rows():
    rng = np.random.default_rng(1)
    y = np.repeat([1.0, 0], [6, 54])
    z = rng.normal(size=(60, 2)) + 1.5 * y[:, None]
    # Both orders keep the events in turn, and the other rows too. The second has events only in even places.
    order = np.r_[np.arange(12).reshape(2, 6).T.ravel(), 12:60]
    means = lasso_means(Lasso(folds=2), y, z, "binomial", None)
    assert lasso_means(Lasso(folds=2), y[order], z[order], "binomial", None) == pytest.approx(means[order], rel=1e-5)


def test_cross_validation_keeps_a_signal_and_does_not_fit_noise():
    rng = np.random.default_rng(2)
    z = rng.normal(size=(60, 40))
    means = lasso_means(Lasso(folds=3), 3 * z[:, 0] + rng.normal(size=60), z, "gaussian", None)
    assert np.mean((means - 3 * z[:, 0]) ** 2) < 0.35
