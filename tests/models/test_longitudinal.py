import numpy as np
import pytest

from pyspacrt.models.longitudinal import fit_longitudinal
from tests.support.method_cohorts import EFFECT, FAMILY, MATRIX, RNG, N, Z


def test_longitudinal_mean_model_against_lme4(r):
    time = RNG.random(N)
    y = Z[:, 0] + EFFECT + RNG.normal(size=N // 4)[FAMILY] * time * 2 + RNG.normal(size=N)
    code = (
        "m <- lme4::lmer(y ~ z + t + (t | id), REML = FALSE); list(unname(predict(m, re.form = NA)), "
        "sigma(m), unname(residuals(m)))"
    )
    mean, sigma, residuals = r(code, ["lme4"], y=y, z=Z, t=time, id=FAMILY)
    fit = fit_longitudinal(y, np.c_[MATRIX, time], np.ones((N, 1)), FAMILY, time)
    assert fit.mean == pytest.approx(mean, abs=1e-4) and fit.within_variance == pytest.approx(
        sigma[0] ** 2, rel=1e-3, abs=0
    )
    assert fit.mean_scores == pytest.approx(np.bincount(FAMILY, residuals) / sigma[0] ** 2, abs=2e-3)


def test_the_variance_model_is_recovered():
    rng, subject = np.random.default_rng(1), np.arange(20_000) // 5
    matrix = np.c_[np.ones(20_000), rng.normal(size=20_000)]
    y = rng.normal(size=4000)[subject] + rng.normal(0, np.exp(0.4 * matrix[:, 1]))
    assert np.polyfit(
        matrix[:, 1], np.log(fit_longitudinal(y, matrix, matrix, subject).within_variance), 1
    ) == pytest.approx([0.8, 0], abs=0.04)
