import numpy as np
import pytest
import statsmodels.api as sm

from pyspacrt.gwas.null_models.effect_model import Curve
from pyspacrt.loco.stacking import Outcome, stacking_weights


def binary(y):
    mean = np.full((y.size, 1), y.mean())
    return Outcome(y - y.mean(), Curve(mean * (1 - mean), mean), np.linspace(0, y.size, 11).astype(int))


def test_each_fold_gets_the_logistic_regression_of_the_others():
    rng = np.random.default_rng(0)
    predictions = rng.normal(0, 0.3, (2, 20_000))
    y = 1.0 * (rng.logistic(size=20_000) < -2 + [3, -1] @ predictions)
    weights = stacking_weights(binary(y), predictions)
    without_first = sm.Logit(y[2000:], sm.add_constant(predictions.T[2000:])).fit(disp=0).params[1:]
    np.testing.assert_allclose(weights[0], without_first, rtol=0.005)


@pytest.mark.parametrize("n_cases", [1, 3, 30])
def test_noise_gets_hardly_any_weight_however_few_the_cases(n_cases):
    spreads = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        predictions = rng.standard_t(3, (20, 3000)) / 10
        weights = stacking_weights(binary(1.0 * (rng.permutation(3000) < n_cases)), predictions)
        spreads.append((weights[0] @ predictions).std())
    assert np.median(spreads) < 0.05
