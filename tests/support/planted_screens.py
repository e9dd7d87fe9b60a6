"""Low-MOI screens with planted effects in groups and in combinations."""

import anndata
import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps

GENES = [f"G{k}" for k in range(60)]


def screen(labels, folds, seed=0, means=3.0, **columns):
    """`folds` is cells x genes. Cells differ in depth, and counts are overdispersed."""
    rng, shape = np.random.default_rng(seed), (len(labels), len(GENES))
    counts = rng.poisson(means * folds * rng.lognormal(0, 0.3, (shape[0], 1)) * rng.gamma(8, 1 / 8, shape))
    obs = pd.DataFrame({"target": labels, **columns}, index=[f"c{k}" for k in range(shape[0])])
    return anndata.AnnData(counts, obs, pd.DataFrame(index=GENES))


def analyse(data, **options):
    return ps.analyze_screen(data, perturbation="target", **{"calibration_pairs": 0, "threads": 1} | options)


@pytest.fixture(scope="session")
def cell_types():
    """A halves G0 to G4 in the rare type alone, and G5 to G9 in all. B has three rare cells, and does nothing."""
    rng, n = np.random.default_rng(1), 5000
    kind = rng.choice(["common", "middling", "=rare"], n, p=[0.55, 0.3, 0.15])
    labels = rng.choice(["NT", "A", "B"], n, p=[0.5, 0.25, 0.25])
    labels[np.flatnonzero((labels == "B") & (kind == "=rare"))[3:]] = "NT"
    folds = rng.lognormal(0, 0.7, (3, len(GENES)))[pd.factorize(kind)[0]]
    folds[(labels == "A") & (kind == "=rare"), :5] *= 0.5
    folds[labels == "A", 5:10] *= 0.5
    return screen(labels, folds, kind=kind)


@pytest.fixture(scope="session")
def combined():
    """A and B each lower G0 to G9 to 0.4. In G0 to G4 both together do no more than one."""
    rng = np.random.default_rng(2)
    labels = rng.choice(["NT", "A", "B", "C", "A+B", "B+C"], 4000, p=[0.3, 0.2, 0.2, 0.1, 0.199, 0.001])
    folds = np.ones((labels.size, len(GENES)))
    for target in "AB":
        folds[np.char.find(labels, target) >= 0, :10] *= 0.4
    folds[labels == "A+B", :5] = 0.4
    return screen(labels, folds, means=6.0, lane=rng.choice(["x", "y"], labels.size))
