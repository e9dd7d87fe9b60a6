import numpy as np
import pytest
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.noise.control_contrasts import ControlContrasts
from pyspacrt.screen.noise.guide_units import GuideUnits


@pytest.mark.parametrize("mean", [0.02, 5.0])
def test_a_square_has_the_stated_mean_and_the_degrees_of_freedom_of_its_weight(mean):
    rng, guide = np.random.default_rng(0), np.repeat(np.arange(40), 25)
    cells, sample = np.arange(guide.size), np.zeros(guide.size, dtype=int)
    units = GuideUnits(sparse.csc_array(np.eye(40)[guide]), sample, True)
    covariates = Covariates(guide.size, [("x", rng.normal(size=guide.size) + guide % 2)])
    contrasts = ControlContrasts(units, np.arange(40), np.arange(40), cells, covariates, np.ones(guide.size))
    found = contrasts.of_responses(rng.poisson(mean, (3000, guide.size)))
    ratios = found.values**2 / found.variances
    assert ratios.mean() == pytest.approx(1, abs=0.01)
    assert 2 / ratios.var() == pytest.approx(found.weights.mean(), rel=0.2)
