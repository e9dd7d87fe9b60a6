import numpy as np
import pytest

import pyspacrt as ps


@pytest.mark.parametrize("is_early", [False, True])
def test_a_quantitative_saige_model_that_holds_a_functions_frame(r, tmp_path, is_early):
    rng = np.random.default_rng(9)
    x, y, genotypes = rng.normal(size=300), rng.normal(size=300), rng.binomial(2, 0.3, (300, 4))
    code = """(function(unused = stop("never evaluated")) {
      fit <- glm(y ~ x)
      modglmm <- list(theta = c(0.5, 1), fitted.values = fitted(fit), residuals = y - fitted(fit), obj.glm.null = fit,
        sampleID = seq_along(y) - 1, traitType = "quantitative", obj.noK = list(X1 = model.matrix(fit)))
      if (!early) modglmm <- c(modglmm, list(y = y, X = model.matrix(fit)))
      save(modglmm, file = path)
    })(); TRUE"""
    r(code, x=x, y=y, early=is_early, path=str(tmp_path / "model.rda"))
    found = ps.run_gwas(genotypes, null_model=tmp_path / "model.rda", variance_ratio=3.0, method="saige")
    basis = np.linalg.qr(np.c_[np.ones(300), x])[0]
    adjusted = genotypes - basis @ (basis.T @ genotypes)
    assert np.allclose(found["z"], y @ adjusted / 0.5 / np.sqrt(3 * (adjusted**2).sum(axis=0)))
    assert "n_cases" not in found
