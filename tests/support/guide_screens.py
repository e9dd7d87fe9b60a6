"""Screens whose guides differ in strength."""

import numpy as np
import pandas as pd

QUICK = {"gene_fit": "once", "threads": 1, "calibration_pairs": 0}


def counts_of(log_folds, rng, typical=1.0):
    logs = log_folds + rng.normal(typical, 0.7, log_folds.shape[1]) + rng.normal(0, 0.3, (len(log_folds), 1))
    return pd.DataFrame(rng.poisson(np.exp(logs) * rng.gamma(6, 1 / 6, logs.shape))).add_prefix("G")


STRENGTHS = {"A1": -1.2, "A2": -0.1, "B1": -1.2, "B2": -0.1}


GUIDES = pd.DataFrame({"grna_id": [*(f"N{k}" for k in range(6)), *STRENGTHS], "grna_target": ["NT"] * 6 + list("AABB")})
