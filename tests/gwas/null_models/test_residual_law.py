import numpy as np
import pytest

import pyspacrt as ps


@pytest.mark.parametrize("method", [{}, {"method": "spagrm"}, {"method": "saige"}])
def test_residual_laws_allow_for_the_covariates(method):
    rng = np.random.default_rng(0)
    genotypes, y, z = rng.binomial(2, 0.3, (200, 50)), rng.normal(size=200), rng.normal(size=(200, 35))
    options = method | {"grm": np.eye(200)} if method else {}
    found = ps.run_gwas(genotypes, y, z, family="gaussian", **options)
    basis = np.linalg.qr(np.c_[np.ones(200), z])[0]
    adjusted, residual = genotypes - basis @ (basis.T @ genotypes), y - basis @ (basis.T @ y)
    expected = residual @ adjusted / np.sqrt((adjusted**2).sum(axis=0) * (residual @ residual) / 164)
    assert np.allclose(found["z"], expected, rtol=1e-6)
    released = ps.run_gwas(genotypes, y, z, family="gaussian", as_in="0.2.0", **options)
    assert np.mean(released["z"] ** 2) > 1.15 * np.mean(expected**2)


def test_a_variance_that_is_u_shaped_in_a_covariate():
    rng = np.random.default_rng(1)
    z = rng.normal(size=3000)
    genotypes = rng.binomial(2, 0.02 + 0.15 * (np.abs(z[:, None]) > 1.5), (3000, 1500))
    y = rng.normal(size=3000) * np.sqrt(0.2 + z * z)
    found, released = (ps.run_gwas(genotypes, y, z, family="gaussian", tail="normal", as_in=v) for v in (None, "0.2.0"))
    assert found["z"].var() == pytest.approx(1, abs=0.12) and released["z"].var() > 1.7
