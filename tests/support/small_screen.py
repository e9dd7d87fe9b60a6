"""A low-MOI screen with guide counts."""

from typing import NamedTuple

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse


class Small(NamedTuple):
    genes: anndata.AnnData
    umis: pd.DataFrame
    guides: pd.DataFrame


@pytest.fixture
def small():
    """A low-MOI screen. G0 halves its own gene; of the two guides for T1, only g2 lowers G1."""
    rng, n = np.random.default_rng(0), 2400
    guides = pd.DataFrame(
        {"grna_id": [f"g{k}" for k in range(10)], "grna_target": ["G0", "G0", "T1", "T1", "T2", "T2", *["NT"] * 4]}
    )
    guide, lane = rng.integers(10, size=n), rng.choice(["a", "b"], n)
    mean = (
        rng.lognormal(0, 0.3, (n, 1)) * rng.uniform(2, 6, 70) * np.where(lane == "a", 1, rng.uniform(1, 2, (70, 1))).T
    )
    mean[guide < 2, 0] *= 0.5
    mean[guide == 2, 1] *= 0.2
    labels = {"lane": pd.Categorical(lane), "gene": guides["grna_target"].to_numpy()[guide]}
    obs, var = pd.DataFrame(labels, index=[f"c{k}" for k in range(n)]), pd.DataFrame(index=[f"G{j}" for j in range(70)])
    umis = pd.DataFrame(rng.poisson(np.where(np.eye(10)[guide], 60, 0.1)), obs.index, guides["grna_id"])
    return Small(anndata.AnnData(sparse.csr_matrix(rng.poisson(mean)), obs, var), umis, guides)
