"""The column `power`, beside the share of planted effects that the test finds."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt.screen.pair_tests.power import _score
from pyspacrt.screen.pair_tests.rates import Rate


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


@pytest.mark.parametrize(("estimate", "cells"), [(0.7, 15), (0.75, 25), (1.5, 15), (1.35, 25)])
def test_the_score_of_an_estimate_is_that_of_the_resampling_test(estimate, cells):
    n, dispersion = 100_000, 0.15
    expression = stats.invgauss(dispersion, scale=1 / dispersion).ppf((np.arange(n) + 0.5) / n)
    side = "less" if estimate < 1 else "greater"
    law = ps.laws.Bernoulli(np.full(n, cells / n))
    tail = ps.tail_probability(law, expression - 1, cells * (estimate - 1), alternative=side, tail="saddlepoint")
    one = np.ones(1)
    treated, control = (Rate(one, 1e-6 * one / size, dispersion * one / size) for size in (cells, n))
    score = _score(estimate * one, treated, control, cells * one, one > 0)
    assert abs(score[0]) == pytest.approx(stats.norm.isf(tail.pvalue), abs=0.12)
