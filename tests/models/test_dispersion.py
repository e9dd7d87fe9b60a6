import numpy as np
import pytest
from scipy import optimize, stats

from pyspacrt.models.dispersion import cox_reid_dispersion


def test_cox_reid_dispersion_maximises_the_adjusted_likelihood():
    rng = np.random.default_rng(4)
    design = np.c_[np.ones(80), rng.normal(size=(80, 10))]
    means = np.exp(2 + 0.3 * design[:, 1])
    y = rng.poisson(means * rng.gamma(3, 1 / 3, 80)) * 1.0

    def information(eta):
        return design.T * (means / (1 + eta * means)) @ design

    def loss(eta):
        return np.linalg.slogdet(information(eta))[1] / 2 - stats.nbinom.logpmf(y, 1 / eta, 1 / (1 + eta * means)).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.01, 3), options={"xatol": 1e-9}).x
    leverages = np.sum(design @ np.linalg.inv(information(best)) * design, axis=1) * means / (1 + best * means)
    assert cox_reid_dispersion(y, means, leverages) == pytest.approx(best, rel=1e-5)
    assert cox_reid_dispersion(np.round(means), means, leverages) == 0
