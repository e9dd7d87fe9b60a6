"""Work that is shared among traits or skipped must not change what each test says."""

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from pyspacrt.gwas.scoring.effects import Effects

RNG, N = np.random.default_rng(3), 20_000
Z = RNG.normal(size=(N, 3))
G = RNG.binomial(2, np.geomspace(2e-4, 0.4, 400), (N, 400)).astype(np.int8)


def test_traits_together_give_their_own_tables():
    traits = pd.DataFrame(RNG.normal(size=(N, 18)) * np.arange(1, 19) + Z[:, :1]).rename(columns=str)
    traits.loc[:99, "3"] = np.nan
    traits["5"] *= np.exp(Z[:, 1] / 2)
    together = ps.run_gwas(G[:, ::8], traits, Z, family="gaussian", coding="dominant")
    for name in ("0", "3", "5", "17"):
        alone = ps.run_gwas(G[:, ::8], traits[name], Z, family="gaussian", coding="dominant")
        pd.testing.assert_frame_equal(together[together["trait"] == name].reset_index(drop=True), alone, rtol=1e-7)
    slope = np.linalg.lstsq(np.c_[G[:, -8] > 0, np.ones(N), Z], traits["17"], rcond=None)[0][0]
    assert alone["beta"].iloc[-1] == pytest.approx(slope)


@pytest.mark.slow
@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
@pytest.mark.parametrize("law", ["normal", "skewed", "heavy", "whole numbers"])
def test_a_normal_p_value_is_kept_only_where_it_is_right(law, alternative):
    rng = np.random.default_rng(4)
    draws = {
        "normal": rng.normal(size=N),
        "skewed": rng.gamma(8, size=N),
        "heavy": rng.standard_t(6, N),
        "whole numbers": rng.binomial(12, 0.5, N) * 1.0,
    }
    # Small effects that put most |z| between 2 and 5.
    y = draws[law] + (law != "whole numbers") * draws[law].std() * G[:, ::9] @ (
        3 / np.sqrt((G[:, ::9] ** 2).sum(0) + 1)
    )
    options = {"family": "gaussian", "alternative": alternative}
    found = ps.run_gwas(G, y, **options)
    kept = found[(found["tail"] == "normal") & (found["z"].abs() >= 2) & (found["p_value"] < 0.5)]
    exact = ps.run_gwas(G[:, kept.index], y, tail="exact", **options) if len(kept) else kept
    assert np.allclose(kept["p_value"], exact["p_value"], rtol=0.025, atol=0)
    assert len(kept) > 10 if law == "normal" else (found["tail"].isin(["saddlepoint", "exact"])).sum() > 3


@pytest.mark.parametrize("cases", [0.02, 0.4])
def test_the_second_order_effect_is_the_iterated_one(monkeypatch, cases):
    y = np.random.default_rng(5).binomial(1, 1 / (1 + (1 / cases - 1) * np.exp(-Z[:, 0] / 2)))
    quick = ps.run_gwas(G, y, Z)
    monkeypatch.setattr(Effects, "_second_order", lambda _, own, __: (own.score, np.inf + 0 * own.score))
    iterated = ps.run_gwas(G, y, Z)
    gap = ((quick["beta"] - iterated["beta"]) / iterated["standard_error"]).abs()
    assert 0 < gap.max() < 0.04
