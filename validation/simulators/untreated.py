"""Cells that no target has touched, simulated or real, and effects that are planted in them by thinning."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pyspacrt as ps
from pyspacrt.screen.inputs.gene_counts import MatrixGenes
from pyspacrt.screen.preparation.depth import weighted_depth
from validation.harness import Skipped, Study
from validation.real_screen import inputs_of
from validation.studies.planted import control_cells

REAL = {"Papalexi's control cells": "papalexi", "Schraivogel's control cells": "schraivogel"}
SIMULATED = {"sparse genes": (0.01, 0.4), "abundant genes": (1.0, 40.0)}
"""The range of the genes' mean counts."""
_GROUP_SHARES, _GROUP_DEPTHS = np.array([0.15, 0.25, 0.6]), np.array([0.4, 1.0, 0.7])


class Cells(NamedTuple):
    counts: np.ndarray
    table: pd.DataFrame
    """Their covariates."""
    guides: np.ndarray | None
    """The real ones, numbered."""


def sources(study: Study) -> list[str]:
    try:
        for name in REAL.values():
            inputs_of(name)
    except Skipped as reason:
        study.skip("the real control cells", reason)
        return list(SIMULATED)
    return [*SIMULATED, *REAL]


def untreated(source: str, rng: np.random.Generator, n: int = 6000, genes: int = 200) -> Cells:
    """Simulated genes follow depth, two batches, three programmes and a rare state of the cells."""
    if source in REAL:
        counts, table = control_cells(REAL[source])
        return Cells(counts, table.drop(columns="guide"), pd.factorize(table["guide"])[0])
    batch = rng.integers(2, size=n)
    programmes = np.column_stack([rng.normal(size=(n, 3)), 5.0 * (rng.random(n) < 0.02)])
    loadings = rng.normal(0, 0.35, (4, genes)) * (rng.random((4, genes)) < 0.3)
    low, high = np.log(SIMULATED[source])
    logs = rng.uniform(low, high, genes) + programmes @ loadings
    logs += rng.normal(0, 0.4, (n, 1)) + np.outer(batch, rng.normal(0, 0.3, genes))
    counts = rng.poisson(np.exp(logs) * rng.gamma(6, 1 / 6, (n, genes)))
    return Cells(counts, pd.DataFrame({"batch": np.array(["a", "b"])[batch]}), None)


def in_unlike_groups(counts: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The counts, once three groups differ in size, depth and each gene's expression; and each cell's group."""
    group = rng.choice(3, len(counts), p=_GROUP_SHARES)
    kept = _GROUP_DEPTHS[:, None] * 0.2 ** rng.random((3, counts.shape[1]))
    return rng.binomial(counts, kept[group]), group


def some_folds(rng: np.random.Generator, targets: int, genes: int, share: float = 0.2) -> np.ndarray:
    """Targets x genes: strong knockdowns of that share of the genes, and 1 for the others."""
    return np.where(rng.random((targets, genes)) < share, rng.uniform(0.1, 0.6, (targets, genes)), 1.0)


def thinned(
    counts: np.ndarray, has: np.ndarray, folds: np.ndarray, rng: np.random.Generator, escape: float = 0.0
) -> np.ndarray:
    """`has` is cells x targets. Each target fails to act in the share `escape` of its cells, and effects multiply."""
    acts = has & (rng.random(has.shape) >= escape)
    return rng.binomial(counts, np.exp(acts @ np.log(folds)))


def dealt(rng: np.random.Generator, n: int, targets: int, control_share: float = 0.4) -> np.ndarray:
    """Cells x targets, with one target a cell at most."""
    chances = np.append(np.full(targets, (1 - control_share) / targets), control_share)
    return rng.choice(targets + 1, n, p=chances)[:, None] == np.arange(targets)


def scattered(rng: np.random.Generator, counts: np.ndarray, targets: int, rate: float) -> np.ndarray:
    """Cells x targets at high MOI, where deeper cells show more of their guides."""
    genes = MatrixGenes(counts).block(np.arange(counts.shape[1]))
    depth = np.sqrt(weighted_depth(genes, counts.sum(axis=1, dtype=float)).depth)
    return rng.random((len(counts), targets)) < rate * (depth / depth.mean())[:, None]


def analysed(counts: np.ndarray, table: pd.DataFrame, has: np.ndarray, **options: Any) -> Any:
    """The study, in which targets and genes are named by their places."""
    labels = ["+".join(f"t{k}" for k in np.flatnonzero(row)) or "NT" for row in has]
    covariates = [name for name in table if name != "group"]
    given = {"perturbation": "label", "covariates": covariates, "calibration_pairs": 0, "threads": 1}
    return ps.analyze_screen(counts, cells=table.assign(label=labels), **given | options)


def places(table: pd.DataFrame, column: str = "grna_target") -> tuple[np.ndarray, np.ndarray]:
    """Each row's target and gene."""
    return table[column].astype(str).str[1:].astype(int).to_numpy(), table["response_id"].astype(int).to_numpy()
