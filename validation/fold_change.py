"""Bias and coverage of fold changes, when a covariate predicts both the perturbation and the gene."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import pyspacrt as ps
from validation.harness import Study

DESIGNS = ((300, 30), (4000, 30), (4000, 100), (4000, 600))
"""Cells, and treated cells."""
GENES = ((0.3, 2, 1), (1, 0.5, 2), (5, 2, 0.3), (5, 2, 2), (50, 30, 4), (2, 8, 30))
"""Mean, negative-binomial size, and true fold change."""


def _setting(design: tuple[int, int], gene: tuple[float, float, float], data_sets: int) -> dict[str, Any]:
    (n, treated), (level, size, fold) = design, gene
    rng = np.random.default_rng([13, DESIGNS.index(design), GENES.index(gene)])
    found: dict[str, list[pd.DataFrame]] = {}
    for _ in range(data_sets):
        z = rng.normal(size=n)
        x = np.argsort(np.argsort(-z - rng.logistic(size=n))) < treated
        mean = level * np.exp(z / 2) * np.where(x, fold, 1)
        counts = rng.negative_binomial(size, size / (size + mean[:, None]), (n, 100))
        for estimate in ("fitted", "one_step"):
            table = ps.run_screen(counts, x[:, None] * 1, z, effect_size=estimate, tail="normal", threads=1)
            found.setdefault(estimate, []).append(table)
    row: dict[str, Any] = {"cells": n, "treated": treated, "mean": level, "size": size, "fold": fold}
    for estimate, tables in found.items():
        table = pd.concat(tables)
        row[f"{estimate}_ratio"] = table["fold_change"].mean() / fold
        row[f"{estimate}_coverage"] = ((table["fold_change"] - fold).abs() < 1.96 * table["se_fold_change"]).mean()
    return row


def run(study: Study) -> None:
    tasks = [(*setting, study.size(60, 2)) for setting in product(DESIGNS, GENES)]
    table = pd.DataFrame(study.in_parallel(_setting, tasks))
    study.rows(table)
    study.show("Mean estimate over the truth, and coverage of 95% intervals", table)
    # The quick form has too few genes to judge each setting alone.
    judged = table.mean().to_frame().T if study.quick else table
    study.check("least coverage", judged["fitted_coverage"].min(), low=0.93)
    study.check("greatest coverage", judged["fitted_coverage"].max(), high=0.97)
    study.check("largest relative bias", (judged["fitted_ratio"] - 1).abs().max(), high=0.03)
    study.check("least coverage of the one-step estimate", judged["one_step_coverage"].min(), high=0.93)
