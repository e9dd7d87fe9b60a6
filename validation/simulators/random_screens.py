"""Screens whose design, noise and effects are all drawn at random, with the truth of every table.

The noise is made from its causes (founding clones, off-target genes, animals), and not from the model that is fitted.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

CHOICES: dict[str, tuple[Any, ...]] = {
    "layout": ("low MOI", "low MOI", "high MOI", "arrayed", "paired", "donors, without guide names"),
    "donors": (1, 2, 3, 5),
    "clones": ("none", "of one size", "few founders", "in one donor"),
    "off_target": ("none", "many genes", "few genes"),
    "sample_sd": (0.0, 0.1, 0.3),
    "guides_a_target": (1, 2, 4),
    "control_guides": (6, 15, 40),
    "targets": (4, 10, 20),
    "cells_a_guide": (40, 120),
    "depleted": (False, True),
    "uneven_guides": (False, True),
    "escaping": (0.0, 0.2),
    "genes": (60, 200),
    "typical_count": (0.3, 3.0),
    "groups": ("cell types", "donors"),
}
_CHANGED_SHARE, _PROGRAMMES, _SET_SIZE = 0.08, 3, 8


class Truth(NamedTuple):
    effects: np.ndarray
    """Targets x genes: whether the target changes the gene. The first half of the targets change some."""
    specific_gene: int
    """The first target lowers it in the first group alone."""
    interacting_gene: int
    """The first two targets lower it only together."""
    sets: dict[str, list[int]]


class RandomScreen(NamedTuple):
    counts: np.ndarray
    options: dict[str, Any]
    """For `analyze_screen`. Targets, groups and genes are named by their places."""
    truth: Truth


@dataclass
class Library:
    """What replicate screens share. Control guides come first, and have the target -1."""

    design: dict[str, Any]
    target: np.ndarray
    log_folds: np.ndarray
    """Guides x genes, on target."""
    off_target: np.ndarray
    log_means: np.ndarray
    loadings: np.ndarray
    """Programmes x genes."""
    noisiness: np.ndarray
    """Of each gene, as a factor of every random effect."""
    truth: Truth


def draw_design(rng: np.random.Generator) -> dict[str, Any]:
    design = {name: values[rng.integers(len(values))] for name, values in CHOICES.items()}
    if "MOI" not in design["layout"]:
        # Without guide names, only what differs between samples can be measured.
        design |= {"donors": max(design["donors"], 2), "off_target": "none"}
    if design["layout"] in ("arrayed", "paired"):
        design |= {"clones": "none", "groups": "cell types", "targets": design["targets"] // 2, "guides_a_target": 1}
    if design["donors"] == 1:
        design["groups"] = "cell types"
    return design


def draw_library(design: dict[str, Any], rng: np.random.Generator) -> Library:
    genes, targets = design["genes"], design["targets"]
    controls = design["control_guides"] if "MOI" in design["layout"] else 1
    target = np.append(np.full(controls, -1), np.repeat(np.arange(targets), design["guides_a_target"]))
    log_means = np.sort(rng.normal(np.log(design["typical_count"]), 1.0, genes))[::-1]
    specific, interacting = 4, 5
    # Every acting target changes the same genes, so that both single effects of an interaction are real.
    changed = 6 + rng.choice(genes // 2, int(_CHANGED_SHARE * genes), replace=False)
    effects = np.zeros((targets, genes))
    effects[: max(targets // 2, 2), changed] = rng.uniform(-1.2, -0.4, (max(targets // 2, 2), changed.size))
    strengths = rng.uniform(0.2, 1.3, target.size) if design["uneven_guides"] else np.ones(target.size)
    noisiness = rng.lognormal(0, 0.4, genes)
    off_target = rng.normal(size=(target.size, genes)) * noisiness
    off_target *= {"none": 0, "many genes": 0.06, "few genes": 0.2 * (rng.random(off_target.shape) < 0.1)}[
        design["off_target"]
    ]
    unchanged = np.setdiff1d(np.arange(6, genes), changed)
    sets = {f"idle {k}": rng.choice(unchanged, _SET_SIZE * (1 + k % 3), replace=False).tolist() for k in range(6)}
    truth = Truth(effects != 0, specific, interacting, sets | {"changed": changed.tolist()})
    loadings = rng.normal(0, 0.25, (_PROGRAMMES, genes)) * (rng.random((_PROGRAMMES, genes)) < 0.3)
    log_folds = effects[target] * (strengths * (target >= 0))[:, None]
    return Library(design, target, log_folds, off_target, log_means, loadings, noisiness, truth)


def _constructs(library: Library, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Constructs x guides, and their abundances. Doubles are built from each target's strongest guide."""
    design, target = library.design, library.target
    guides = np.eye(target.size, dtype=bool)
    abundances = rng.lognormal(0, 0.6, target.size) * np.where(design["depleted"] & (target >= 0), 0.4, 1)
    if "MOI" not in design["layout"]:
        abundances[0] = 2 if design["layout"] in ("arrayed", "paired") else 10
    best = [np.flatnonzero(target == k)[np.argmin(library.log_folds[target == k].sum(axis=1))] for k in range(2)]
    doubles = [guides[best[0]] | guides[best[1]]]
    if design["layout"] == "low MOI":
        doubles += [guides[best[k % 2]] | guides[k] for k in range(4)]
    return np.vstack([guides, doubles]), np.append(abundances, np.full(len(doubles), 1.5))


def _cells(library: Library, rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame]:
    """Cells x guides; and each cell's donor, sample, clone and construct."""
    design = library.design
    constructs, abundances = _constructs(library, rng)
    is_arrayed = design["layout"] in ("arrayed", "paired")
    per_donor = 2 * design["cells_a_guide"] if is_arrayed else design["cells_a_guide"] / design["donors"] ** 0.5
    sizes = (
        rng.poisson(per_donor * abundances[:, None] * rng.lognormal(0, 0.5, (len(constructs), design["donors"]))) + 1
    )
    unit = np.repeat(np.arange(sizes.size), sizes.ravel())
    construct, donor = np.divmod(unit, design["donors"])
    clones_a_unit = np.full(sizes.size, 4) if design["clones"] == "few founders" else -(-sizes.ravel() // 8)
    clone = unit * sizes.max() + rng.integers(clones_a_unit[unit])
    is_clonal = (design["clones"] != "none") & ((design["clones"] != "in one donor") | (donor == 0))
    clone = np.unique(np.where(is_clonal, clone, -1 - np.arange(unit.size)), return_inverse=True)[1]
    has = constructs[construct]
    if design["layout"] == "high MOI":
        chances = abundances[: has.shape[1]] / abundances[: has.shape[1]].sum()
        has = (rng.random((clone.max() + 1, has.shape[1])) < 1 - np.exp(-2.5 * chances))[clone]
    table = {"donor": donor, "sample": unit if is_arrayed else donor, "clone": clone, "construct": construct}
    return has, pd.DataFrame(table)


def draw_screen(library: Library, rng: np.random.Generator) -> RandomScreen:
    design, truth = library.design, library.truth
    has, cells = _cells(library, rng)
    n, genes = len(cells), design["genes"]

    def random_effects(codes: Any, sd: float) -> np.ndarray:
        """Half of the variance is each gene's own, and about half lies along the programmes."""
        count = int(np.max(codes)) + 1
        along = rng.normal(size=(count, _PROGRAMMES)) @ library.loadings * 3
        return (sd * library.noisiness * (0.7 * rng.normal(size=(count, genes)) + along))[np.asarray(codes)]

    # A construct has its own mix of cell types, so the groups hold a target's guides in other shares.
    shares = rng.beta(4, 4, cells["construct"].max() + 1)[cells["construct"]]
    group = cells["donor"].to_numpy() if design["groups"] == "donors" else (rng.random(n) < shares) * 1
    acts = has & (rng.random(has.shape) >= design["escaping"])
    logs = library.log_means + acts @ library.log_folds + has @ library.off_target
    has_first, has_second = (has[:, library.target == k].any(axis=1) for k in range(2))
    logs[has_first & (group == 0), truth.specific_gene] -= 1
    logs[has_first & has_second, truth.interacting_gene] -= 1
    logs += rng.normal(size=(n, _PROGRAMMES)) @ library.loadings + random_effects(cells["clone"], 0.2)
    logs += random_effects(group, 0.3) + random_effects(cells["sample"], design["sample_sd"])
    logs += random_effects(cells["donor"], 0.3 * (design["layout"] != "arrayed"))
    logs += rng.normal(0, 0.35, (n, 1)) + rng.normal(0, 0.2, cells["sample"].max() + 1)[cells["sample"], None]
    counts = rng.poisson(np.exp(logs) * rng.gamma(8, 1 / 8, logs.shape))
    return RandomScreen(counts, _options(library, has, cells, group), truth)


def _options(library: Library, has: np.ndarray, cells: pd.DataFrame, group: np.ndarray) -> dict[str, Any]:
    design = library.design
    targets = np.array([f"t{k}" if k >= 0 else "NT" for k in library.target])
    names_guides = "MOI" in design["layout"]
    guides = np.array([f"g{k}" for k in range(targets.size)])
    labels = ["+".join((guides if names_guides else targets)[row]) for row in has]
    table = cells[["donor", "sample"]].assign(group=group).astype(str).assign(label=labels)
    covariates = ["donor"] * (design["layout"] == "paired") + ["group"] * (design["groups"] == "cell types")
    return {
        "cells": table,
        "perturbation": "label",
        "guides": pd.DataFrame({"grna_id": guides, "grna_target": targets}) if names_guides else None,
        "covariates": covariates,
        "samples": "sample" if design["donors"] > 1 else None,
        "moi": "high" if design["layout"] == "high MOI" else "low",
        "gene_fit": None if design["layout"] == "high MOI" else "once",
        "groups": "group",
        "interactions": True,
        "gene_sets": {name: list(map(str, genes)) for name, genes in library.truth.sets.items()},
        "calibration_pairs": 600,
        "threads": 1,
    }
