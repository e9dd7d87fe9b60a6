import numpy as np
import pytest
import statsmodels.api as sm

from pyspacrt.models.fitters import Dataset


def means_of(y, z, family, how):
    return Dataset(y, y, z).fit("y", "", family, how, None, "two_step").mean


def test_a_forest_calls_no_outcome_impossible_and_does_not_chase_noise(monkeypatch):
    pytest.importorskip("sklearn")
    monkeypatch.setattr("pyspacrt.models.fitters._TREES", 30)
    z = np.arange(400.0)
    y = np.r_[np.zeros(100), np.random.default_rng(0).integers(2, size=200), np.ones(100)]
    means = means_of(y, z, "binomial", "random_forest")
    assert means.min() > 0 and means.max() < 1
    assert np.std(means[120:280]) < 0.2


def test_genotypes_that_statsmodels_fitted_as_proportions_keep_their_mean():
    genotypes = np.repeat([0.0, 1, 2], [10, 6, 4])
    result = sm.GLM(genotypes / 2, np.ones(20), sm.families.Binomial()).fit()
    assert means_of(genotypes, None, "genotype", result) == pytest.approx(genotypes.mean(), rel=1e-6)
