"""Programmes of sparse, correlated genes, beside two naive tests, and a shift that no single gene shows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.special import expit

import pyspacrt as ps
from validation.harness import Study
from validation.levels import judge_beside_naive, rejections

_CELLS, _SET_SIZE = 4000, 10
_SCENARIOS = {"very sparse genes": 0.004, "sparse genes": 0.3}
"""The mean count of a gene in a cell."""


def _screen(rng: np.random.Generator, mean: float, sets: int, targets: int, fold: float = 1.0) -> dict[str, Any]:
    """Depth drives both the guides and the genes, and a set's genes share a factor. `fold` is the first target's."""
    depth = rng.normal(size=(_CELLS, 1))
    treated = rng.random((_CELLS, targets)) < expit(-4 + depth / 2)
    activity = np.repeat(rng.gamma(2, 1 / 2, (_CELLS, sets)), _SET_SIZE, axis=1)
    counts = rng.poisson(mean * np.exp(depth / 2) * activity * fold ** treated[:, :1])
    return {
        "counts": sparse.csc_array(counts),
        "perturbations": sparse.csc_array(treated * 1.0),
        "covariates": depth,
        "gene_names": [f"{k // _SET_SIZE}_{k % _SET_SIZE}" for k in range(counts.shape[1])],
        "threads": 1,
    }


def _sets(count: int) -> dict[str, list[str]]:
    return {str(k): [f"{k}_{gene}" for gene in range(_SET_SIZE)] for k in range(count)}


def _null(scenario: str, number: int, sets: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng([23, list(_SCENARIOS).index(scenario), number])
    screen = _screen(rng, _SCENARIOS[scenario], sets, 100)
    found = {"gene_sets": ps.run_screen(**screen, gene_sets=_sets(sets))["p_value"]}
    if number < 5:
        found["the normal tail"] = ps.run_screen(**screen, gene_sets=_sets(sets), tail="normal")["p_value"]
        genes = ps.run_screen(**screen, tail="normal")
        by_set = genes.groupby([genes["response_id"].str.partition("_")[0], "grna_target"], observed=True)["z"]
        found["genes taken as independent"] = 2 * stats.norm.sf(by_set.sum().abs() / np.sqrt(_SET_SIZE))
    return [
        {"test": test, "is_naive": test != "gene_sets", "scenario": scenario, **rejections(p_values)}
        for test, p_values in found.items()
    ]


def _planted(number: int) -> dict[str, bool]:
    """Sets are judged at 1e-4, and genes, of which there are ten times as many, at 1e-5."""
    screen = _screen(np.random.default_rng([24, number]), 0.1, 1, 1, fold=0.35)
    return {
        "the set": ps.run_screen(**screen, gene_sets=_sets(1))["p_value"][0] < 1e-4,
        "any single gene": ps.run_screen(**screen)["p_value"].min() < 1e-5,
    }


def run(study: Study) -> None:
    tasks = [(scenario, k, study.size(50, 40)) for scenario in _SCENARIOS for k in range(study.size(40, 1))]
    judge_beside_naive(study, pd.DataFrame([row for rows in study.in_parallel(_null, tasks) for row in rows]))
    power = pd.DataFrame([_planted(k) for k in range(study.size(100, 20))]).mean()
    study.show("Share of planted programmes found", power.to_frame().T)
    study.check("the set's power less the single genes'", power["the set"] - power["any single gene"], low=0.5)
