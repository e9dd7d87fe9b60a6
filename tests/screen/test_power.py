"""The column `power`, beside the share of planted effects that the test finds."""

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fold", "cells", "sd", "level"), [(0.58, 30, 0.55, 1e-3), (0.55, 13, 0.2, 1e-3), (0.6, 40, 0.2, 1e-7)]
)
def test_power_holds_for_skewed_cells_and_for_few(fold, cells, sd, level):
    rng, is_treated = np.random.default_rng(0), np.arange(600 + cells) < cells
    means = 8 * rng.lognormal(0, sd, (is_treated.size, 800)) * np.where(is_treated, fold, 1)[:, None]
    labels = pd.DataFrame({"target": np.where(is_treated, "A", "NT"), "size": rng.normal(size=is_treated.size)})
    options = {"adjust_depth": False, "correction": "none", "fdr": level, "calibration_pairs": 0, "gene_fit": "once"}
    study = ps.analyze_screen(rng.poisson(means), cells=labels, perturbation="target", power_at=fold, **options)
    assert study.results["power"].mean() == pytest.approx(study.results["significant"].mean(), abs=0.06)
