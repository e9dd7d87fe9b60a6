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
        row[f"{estimate}_coverage"] = _coverage(table, fold, has_interval=estimate == "fitted")
    fitted = pd.concat(found["fitted"])
    width = (fitted["fold_change_upper"] - fitted["fold_change_lower"]).median()
    return row | {"width_over_spread": width / (2 * 1.96 * fitted["fold_change"].std())}


def _coverage(table: pd.DataFrame, fold: float, has_interval: bool) -> float:
    """Of the table's interval, or else of 1.96 standard errors on either side."""
    if has_interval:
        return ((table["fold_change_lower"] <= fold) & (fold <= table["fold_change_upper"])).mean()
    return ((table["fold_change"] - fold).abs() < 1.96 * table["se_fold_change"]).mean()


def _escaping(cells: int, mean: float, escape: float, left: float, data_sets: int) -> dict[str, Any]:
    """A share of the treated cells escape a knockdown."""
    rng = np.random.default_rng([25, cells, int(mean), int(100 * escape), int(100 * left)])
    depth = rng.normal(0, 0.4, 1500 + cells)
    is_hit = (np.arange(depth.size) < cells)[:, None] & (rng.random((depth.size, 100 * data_sets)) > escape)
    counts = rng.negative_binomial(5, 5 / (5 + mean * np.exp(depth)[:, None] * np.where(is_hit, left, 1)))
    targets = np.eye(2)[(np.arange(depth.size) >= cells) * 1]
    row: dict[str, Any] = {"treated": cells, "mean": mean, "escape": escape, "left": left}
    pairs = {"response_id": range(counts.shape[1]), "grna_target": "0"}
    for name, as_in in (("coverage", None), ("coverage_of_0.2.0", "0.2.0")):
        table = ps.run_screen(counts, targets, depth, pairs, control_targets=["1"], gene_fit="once", as_in=as_in)
        row[name] = _coverage(table, escape + (1 - escape) * left, has_interval=as_in is None)
    return row


def _judge_escapes(study: Study) -> None:
    # The interval's form was chosen with a few settings like the first two kinds in view, and none like the third.
    settings = [
        *product((40, 150), (2, 100), (0.1, 0.3), (0.02, 0.2)),
        *product((70, 300), (15,), (0.05, 0.2), (0.08, 0.4)),
        *product((25, 100), (0.6, 7), (0.15, 0.5), (0.13,)),
    ]
    tasks = [(*setting, study.size(10, 1)) for setting in settings]
    table = pd.DataFrame(study.in_parallel(_escaping, tasks))
    study.show("Coverage when some treated cells escape", table)
    study.check("with escaping cells: mean coverage", table["coverage"].mean(), 0.92, 0.97)
    study.check("the same: least coverage", table["coverage"].min(), low=0.8 if study.quick else 0.88)
    study.check("the same with the interval of 0.2.0", table["coverage_of_0.2.0"].min(), high=0.88)


def run(study: Study) -> None:
    _judge_escapes(study)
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
