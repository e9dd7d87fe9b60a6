import numpy as np
import pytest
from scipy import optimize, special

import pyspacrt as ps


@pytest.mark.parametrize("n", [3000, 100_000])
@pytest.mark.parametrize("marker", [np.linspace(1, 2, 50), np.ones(50), np.geomspace(0.01, 10, 50)])
def test_separated_rows_leave_the_others_as_if_dropped(n, marker):
    rng = np.random.default_rng(1)
    u, y = rng.normal(size=n), rng.poisson(1, n)
    x = rng.binomial(1, special.expit(3 * u - 2))
    x[-50:], u[0], x[0], y[0] = 0, -7, 1, n
    whole = ps.spacrt(x, y, np.c_[u, np.r_[np.zeros(n - 50), marker]], fit_y=np.ones(n))
    dropped = ps.spacrt(x[:-50], y[:-50], u[:-50], fit_y=np.ones(n - 50))
    assert whole.pvalue == pytest.approx(dropped.pvalue, rel=1e-5, abs=0) and whole.pvalue > 1e-12


@pytest.mark.parametrize("outlier", [20, 40, 60, 100])
def test_a_joint_fit_reaches_the_maximum_despite_a_wild_covariate(outlier):
    x, y, z = wild(outlier, 1)

    def loss(theta):
        log_scaled, size = theta[0] + theta[1] * z[:, 0] + theta[2], np.exp(-theta[2])
        rising = special.gammaln(y + size) - special.gammaln(size)
        return -np.sum(rising + y * log_scaled - (y + size) * np.logaddexp(0, log_scaled))

    best = optimize.minimize(loss, [0, 0.5, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-9})
    expected = ps.score_test(x, y, z, dispersion=np.exp(best.x[2])).z
    assert ps.score_test(x, y, z, dispersion="joint").z == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("width", [1, 3])
def test_a_mean_that_would_overflow_still_gives_a_score(width):
    x, y, z = wild(999, width)
    single = ps.score_test(x, y, z, dispersion=1.0)
    assert single.status == "ok" and single.z > 10
    assert ps.run_screen(y[:, None], x[:, None], z, test="score", dispersion=1.0)["z"][0] == pytest.approx(single.z)
    scanned = ps.run_gwas(x, y, z, family="negative_binomial", dispersion=1.0)
    resampled = ps.glm_rr(x, y, z, family="negative_binomial", dispersion=1.0)
    assert scanned["p_value"][0] == pytest.approx(resampled.pvalue, rel=1e-6, abs=0) and resampled.pvalue < 1e-10


def wild(outlier, width):
    rng = np.random.default_rng(0)
    z, x = rng.normal(size=(3000, width)), rng.binomial(1, 0.1, 3000)
    y = rng.poisson(np.exp(z[:, 0] + x) * rng.gamma(1, 1, 3000))
    y[0], z[0, 0] = 5, outlier
    return x, y, z
