import math
from dataclasses import replace

import numpy as np
import pytest

import pyspacrt as ps
from pyspacrt.models.fitters import Dataset


@pytest.mark.parametrize(
    ("test", "failing"),
    [(ps.spacrt, "x"), (ps.spacrt, "y"), (ps.gcm, "x"), (ps.gcm, "y"), (ps.glm_rr, "y"), (ps.wild_bootstrap, "y")],
)
def test_a_fit_that_did_not_converge_gives_no_pvalue(test, failing, monkeypatch):
    fit = Dataset.fit

    def fit_or_fail(data, variable, *arguments):
        return replace(fit(data, variable, *arguments), converged=variable != failing)

    monkeypatch.setattr(Dataset, "fit", fit_or_fail)
    x, y = np.random.default_rng(0).binomial(1, 0.4, (2, 50))
    result = test(x, y)
    assert result.status == "fit_failed" and math.isnan(result.pvalue)


def test_gcm_is_degenerate_if_its_products_are_all_equal():
    x = np.tile([0, 1], 10)
    result = ps.gcm(x, x, family_y="binomial")
    assert (result.pvalue, result.status) == (1, "degenerate")
