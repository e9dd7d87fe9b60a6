"""Summary statistics of studies of the same variants."""

import numpy as np
import pandas as pd
from scipy import stats

M = 1500


PAIRS = np.array([list(pair) for pair in ("AG", "CT", "AC", "GA", "AT", "CG")])[np.arange(M) % 6]


FREQUENCY = np.random.default_rng(0).uniform(0.06, 0.94, M)


def study(seed, effect=0.0, n=20_000, spread=1.0):
    error = spread * (2 * FREQUENCY * (1 - FREQUENCY) * n) ** -0.5
    beta = effect + error * np.random.default_rng(seed).normal(size=M)
    columns = {"chromosome": 1 + np.arange(M) // 750, "base_pair_location": 1 + 10**5 * np.arange(M)}
    columns |= {"effect_allele": PAIRS[:, 0], "other_allele": PAIRS[:, 1], "beta": beta, "standard_error": error}
    columns |= {"effect_allele_frequency": FREQUENCY, "p_value": 2 * stats.norm.sf(np.abs(beta) / error), "n": n}
    return pd.DataFrame(columns | {"rsid": [f"rs{k}" for k in range(M)]})


A, B = study(1), study(2, n=5000)


def assert_inverse_variance(found, *studies):
    weights = np.array([table["standard_error"] ** -2 for table in studies])
    beta = (weights * [table["beta"] for table in studies]).sum(axis=0) / weights.sum(axis=0)
    assert np.allclose(found["beta"], beta, rtol=1e-6, atol=1e-9)
    assert np.allclose(
        found["p_value"], 2 * stats.norm.sf(np.abs(beta) * weights.sum(axis=0) ** 0.5), rtol=1e-5, atol=0
    )
