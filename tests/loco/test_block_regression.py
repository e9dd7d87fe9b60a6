import numpy as np
import pytest

from pyspacrt.kernels.fits.spike_slab import pack_variant
from pyspacrt.loco.block_regression import PRIORS, Block, BlockRegression, Responses
from pyspacrt.loco.responses import Folds

N, M, N_GENOME = 2600, 12, 400


@pytest.fixture(scope="module")
def fitted():
    """Two folds of over a tile each, a covariate that goes with the genotypes, missing calls and a constant variant."""
    rng = np.random.default_rng(0)
    covariate = rng.normal(size=N)
    dosages = rng.binomial(2, 1 / (1 + np.exp(1 - 0.5 * covariate)), (M, N)).astype(float)
    dosages[rng.random((M, N)) < 0.05] = np.nan
    dosages[-1] = 2
    basis = np.linalg.qr(np.column_stack([np.ones(N), covariate]))[0]

    codes = np.empty((M, N + 1), np.uint8)
    rows = np.arange(N, dtype=np.uint32)
    means, variances = np.array([pack_variant(rows, dosages[j], 0.0, rows, codes[j]) for j in range(M)]).T
    centred = np.nan_to_num(dosages - np.nanmean(dosages, axis=1, keepdims=True))
    x = centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-9)
    x -= x @ basis @ basis.T
    y = rng.normal(size=N) + 0.3 * x[0]
    y -= basis @ (y @ basis)
    y[rng.random(N) < 0.4] = 0

    folds = Folds(np.arange(N), np.array([0, 1200, N]), (basis.T * np.sqrt(N)).astype(np.float32))
    responses = Responses(y[None].astype(np.float32), np.array([0.6]))
    return BlockRegression(Block(codes, means, variances), folds, responses, N_GENOME), x, y


def test_a_ridge_prediction_is_the_closed_form_from_the_other_fold(fitted):
    regression, x, y = fitted
    predictions = np.zeros((len(PRIORS), N), np.float32)
    regression.add_predictions(regression.effects, predictions)
    for own, other in [(slice(1200), slice(1200, N)), (slice(1200, N), slice(1200))]:
        penalty = N_GENOME / PRIORS[1].heritability
        effects = np.linalg.solve(0.6 * x[:, other] @ x[:, other].T + penalty * np.eye(M), x[:, other] @ y[other])
        np.testing.assert_allclose(predictions[1, own], effects @ x[:, own], atol=1e-5)
    assert regression.n_varying == M - 1


def test_a_sparse_prior_keeps_the_one_effect_and_drops_the_rest(fitted):
    effects = fitted[0].effects[:, 6].mean(axis=0)
    assert effects[0] == pytest.approx(0.3, abs=0.06) and np.abs(effects[1:]).max() < 0.001
    assert fitted[0].chi_squares[0] > 50
