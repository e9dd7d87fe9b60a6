import numpy as np
import pytest

import pyspacrt as ps
from pyspacrt.gwas import job


@pytest.mark.parametrize(("is_large", "tail"), [(False, "checked"), (True, "saddlepoint")])
def test_small_cohorts_and_strict_tails_keep_all_digits(is_large, tail, monkeypatch):
    if is_large:
        monkeypatch.setattr(job, "_LEAST_FOR_SINGLE", 0)
    rng, n = np.random.default_rng(0), 500
    genotypes, covariates, y = rng.binomial(2, 0.3, (n, 10)), rng.normal(size=(n, 3)), rng.uniform(size=n)
    basis = np.linalg.qr(np.c_[np.ones(n), covariates])[0]
    table = ps.run_gwas(genotypes, y, covariates, family="gaussian", tail=tail, threads=1)
    np.testing.assert_allclose(table["statistic"], (y - basis @ (basis.T @ y)) @ genotypes, rtol=1e-10)
