"""Tests of groups, whole targets and interactions, each beside a naive test and with a planted effect."""

from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pyspacrt as ps
from validation.harness import Study
from validation.levels import judge_beside_naive, rejections
from validation.simulators import untreated as cells

Rows = list[dict[str, Any]]


def _rows(scenario: str, p_values: dict[str, Any]) -> Rows:
    return [
        {
            "test": test,
            "is_naive": test.startswith("naive"),
            "scenario": scenario,
            **rejections(pd.Series(found).dropna()),
        }
        for test, found in p_values.items()
    ]


def _tested(table: pd.DataFrame) -> pd.Series:
    return table["p_value"].where(table["q_value"].notna())


def _poisson_wald(counts: np.ndarray, classes: list[np.ndarray], signs: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """For each gene, a contrast of the classes' log counts per UMI, and its variance if the counts were Poisson's."""
    totals = np.array([counts[chosen].sum(axis=0) for chosen in classes]) + 0.5
    rates = totals / np.array([counts[chosen].sum() + 1 for chosen in classes])[:, None]
    return np.array(signs) @ np.log(rates), np.sum(1 / totals, axis=0)


def _welch(counts: np.ndarray, classes: list[np.ndarray], signs: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The same contrast of mean log-normalised counts, and its variance from each class's own spread."""
    size = counts.sum(axis=1, keepdims=True).clip(1) / counts.sum(axis=1).mean()
    values = [np.log1p(counts[chosen] / size[chosen]) for chosen in classes]
    means = np.array([part.mean(axis=0) for part in values])
    return np.array(signs) @ means, np.sum([part.var(axis=0) / len(part) for part in values], axis=0) + 1e-12


_NAIVE = {"Poisson's Wald test": _poisson_wald, "a linear model of logs": _welch}


def _groups(source: str, is_high_moi: bool, rng: np.random.Generator) -> dict[str, Any]:
    """Every effect is real, and the same in all the groups. In half of the data sets, 10% of cells escape it."""
    counts, table, _ = cells.untreated(source, rng)
    counts, group = cells.in_unlike_groups(counts, rng)
    targets = 8
    has = cells.scattered(rng, counts, targets, 0.15) if is_high_moi else cells.dealt(rng, len(counts), targets)
    folds = cells.some_folds(rng, targets, counts.shape[1], 0.1 if is_high_moi else 0.2)
    counts = cells.thinned(counts, has, folds, rng, rng.choice([0, 0.1]))
    options = {"groups": "group", "moi": "high" if is_high_moi else "low"}
    study = cells.analysed(counts, table.assign(group=group), has, **options)
    within, between = study.group_results, study.group_differences
    is_null = folds[cells.places(within)] == 1
    naive: dict[str, list[float]] = {name: [] for name in _NAIVE}
    for target, (name, contrast) in product(range(targets), _NAIVE.items()):
        sides = [[has[:, target] & (group == k), ~has.any(axis=1) & (group == k)] for k in range(3)]
        effects, variances = np.array([contrast(counts, classes, [1, -1]) for classes in sides]).transpose(1, 0, 2)
        q = np.sum((effects - np.average(effects, 0, 1 / variances)) ** 2 / variances, axis=0)
        naive[name] += stats.chi2.sf(q, 2)[folds[target] < 1].tolist()
    has_effect = folds[cells.places(between)] < 1
    return {
        "within a group": _tested(within)[is_null],
        "naive: within a group, the normal tail": 2 * stats.norm.sf(within["z"][is_null].abs().astype(float)),
        "difference, with equal effects": _tested(between)[has_effect],
        "difference, with no effect": _tested(between)[~has_effect],
        **{f"naive: difference, {name}": p_values for name, p_values in naive.items()},
    }


def _combined(rng: np.random.Generator, n: int, targets: int) -> np.ndarray:
    """Cells x targets of a designed screen: a third are controls, a third have one target and a third have two."""
    kinds: list[list[Any]] = [[()], [(k,) for k in range(targets)], list(combinations(range(targets), 2))]
    chances = np.concatenate([np.full(len(kind), 1 / 3 / len(kind)) for kind in kinds])
    members = np.array([np.isin(np.arange(targets), label) for kind in kinds for label in kind])
    return members[rng.choice(len(members), n, p=chances)]


def _interactions(source: str, is_high_moi: bool, rng: np.random.Generator) -> dict[str, Any]:
    """All the targets lower the same fifth of the genes, strongly."""
    counts, table, _ = cells.untreated(source, rng)
    targets = 8 if is_high_moi else 6
    has = cells.scattered(rng, counts, targets, 0.25) if is_high_moi else _combined(rng, len(counts), targets)
    is_lowered = np.less(rng.random(counts.shape[1]), 0.2)
    folds = np.where(is_lowered, rng.uniform(0.5 if is_high_moi else 0.15, 0.7, (targets, counts.shape[1])), 1)
    counts = cells.thinned(counts, has, folds, rng, rng.choice([0, 0.1]))
    found = cells.analysed(counts, table, has, interactions=True, moi="high" if is_high_moi else "low").interactions
    naive: dict[str, list[float]] = {name: [] for name in _NAIVE}
    for (a, b), (name, contrast) in product(combinations(range(targets), 2), _NAIVE.items()):
        is_plain = is_high_moi | (has.sum(axis=1) == has[:, [a, b]].sum(axis=1))
        classes = [is_plain & (has[:, a] == x) & (has[:, b] == y) for x, y in product((False, True), repeat=2)]
        effect, variance = contrast(counts, classes, [1, -1, -1, 1])
        naive[name] += stats.chi2.sf(effect**2 / variance, 1)[is_lowered].tolist()
    has_effects = is_lowered[found["response_id"].astype(int)]
    return {
        "interaction, with strong single effects": _tested(found)[has_effects],
        "interaction, with no effect": _tested(found)[~has_effects],
        **{f"naive: interaction, {name}": p_values for name, p_values in naive.items()},
    }


def _targets(source: str, is_high_moi: bool, rng: np.random.Generator) -> dict[str, Any]:
    counts, table, _ = cells.untreated(source, rng)
    targets = 400 if is_high_moi else len(counts) // 60
    has = (
        cells.scattered(rng, counts, targets, 60 / len(counts))
        if is_high_moi
        else cells.dealt(rng, len(counts), targets)
    )
    options = {"moi": "high"} if is_high_moi else {"moi": "low", "gene_fit": "once"}
    study = cells.analysed(counts, table, has, **options)
    tested = study.results.dropna(subset="q_value")
    squares = (tested["z"].astype(float) ** 2).groupby(tested["grna_target"], observed=True)
    return {
        "target": study.targets["p_value"],
        "target, its part for many weak effects": study.targets["broad_p_value"],
        "naive: target, the sum of z squared": stats.chi2.sf(squares.sum(), squares.size()),
    }


_NULLS = {_groups: 40, _interactions: 25, _targets: 60}
"""With their numbers of data sets at low MOI. High MOI has a quarter as many."""


def _null(kind: int, source: str, is_high_moi: bool, number: int) -> Rows:
    rng = np.random.default_rng([27, kind, [*cells.SIMULATED, *cells.REAL].index(source), is_high_moi, number])
    return _rows(source + ", high MOI" * is_high_moi, list(_NULLS)[kind](source, is_high_moi, rng))


def _planted(source: str, number: int) -> dict[str, Any]:
    """The share of planted effects that are significant. Single genes are halved, among the best-measured fifth."""
    rng = np.random.default_rng([28, [*cells.SIMULATED, *cells.REAL].index(source), number])
    counts, table, _ = cells.untreated(source, rng)
    n, genes = counts.shape
    best = np.argsort(-counts.mean(axis=0))
    is_chosen = np.isin(np.arange(genes), rng.choice(best[: genes // 5], genes // 20, replace=False))
    halved = np.where(is_chosen, 0.5, 1)[None]

    def found(table: pd.DataFrame) -> float:
        return table["significant"][is_chosen[table["response_id"].astype(int)]].mean()

    has, is_subtype = cells.dealt(rng, n, 2), np.less(rng.random(n), 0.15)
    planted = cells.thinned(counts, has[:, :1] & is_subtype[:, None], halved, rng)
    study = cells.analysed(planted, table.assign(group=is_subtype), has, groups="group")
    row = {
        "a subtype's effect: all cells": found(study.results.query("grna_target == 't0'")),
        "a subtype's effect: its group": found(study.group_results.query("grna_target == 't0' and group == 'True'")),
        "a subtype's effect: the difference": found(study.group_differences.query("grna_target == 't0'")),
    }
    has = _combined(rng, n, 2)
    planted = cells.thinned(counts, np.column_stack([has, has.all(axis=1)]), np.vstack([halved] * 3), rng)
    row["an interaction"] = found(cells.analysed(planted, table, has, interactions=True, moi="low").interactions)

    has, folds = cells.dealt(rng, n, 10), np.ones((10, genes))
    folds[0, rng.choice(best[: genes // 5])] = 0.3
    # Each of these moves by about 1.5 standard errors.
    many = rng.choice(best[: genes // 2], genes // 4, replace=False)
    errors = np.sqrt(np.var(counts[:, many] / counts.sum(axis=1, keepdims=True).clip(1), axis=0) / has[:, 1].sum())
    steps = np.clip(1.5 * errors / np.mean(counts[:, many] / counts.sum(axis=1, keepdims=True).clip(1), axis=0), 0, 0.6)
    is_up = rng.random(many.size) < 0.5
    planted = counts.copy()
    planted[:, many] = rng.binomial(counts[:, many], np.where(has[:, [1]] != is_up, 1 - steps, 1))
    folds = cells.thinned(planted, has, folds, rng)
    targets = cells.analysed(folds, table, has).targets.set_index("grna_target")
    row["a target with one strong gene"] = targets["p_value"]["t0"] < 1e-3
    row["a target with many weak ones"] = targets["p_value"]["t1"] < 1e-3
    row["the same, by its genes' own tests"] = targets["gene_p_value"]["t1"] < 1e-3
    return {"source": source, **row}


def _judge_power(study: Study, names: list[str]) -> None:
    rows = study.in_parallel(_planted, list(product(names, range(study.size(15, 3)))))
    power = pd.DataFrame(rows).groupby("source", sort=False).mean()
    study.show("Share of planted effects found", power.T.reset_index(names="effect"))
    overall = power.mean()
    gains = {
        "a subtype's effect: its group": "a subtype's effect: all cells",
        "a target with many weak ones": "the same, by its genes' own tests",
    }
    for effect, plainly in gains.items():
        study.check(f"{effect}: power gained", overall[effect] - overall[plainly], low=0.3)
    for effect in ("a subtype's effect: the difference", "an interaction", "a target with one strong gene"):
        study.check(f"{effect}: power", overall[effect], low=0.5)


def _real_screens(study: Study) -> None:
    """Control guides in their real cells, each judged by the others; and Papalexi's replicates and pathway."""
    p_values = []
    for name in ("papalexi", "schraivogel", "gasperini"):
        found = ps.analyze_screen(**cells.inputs_of(name), groups="bio_rep" if name == "papalexi" else None)
        p_values += found.targets.query("is_control and status == 'ok'")["p_value"].tolist()
        if name == "papalexi":
            differences, hits = found.group_differences["significant"].sum(), found.results["significant"].sum()
            study.note(f"Papalexi: {differences} of {len(found.group_differences):,} pairs differ between replicates.")
            study.check("Papalexi: differences between replicates, over the hits", differences / hits, high=0.1)
            leaders = set(found.targets["grna_target"][:5]) & {"IFNGR1", "IFNGR2", "JAK2", "STAT1", "IRF1"}
            study.check("Papalexi: interferon targets among the first five", len(leaders), low=4)
    small = int(np.sum(np.array(p_values) < 0.01))
    # One of Schraivogel's control guides has real effects.
    study.check(
        f"of {len(p_values)} real control guides, those with p < 0.01",
        small,
        high=1 + stats.binom.isf(0.01, len(p_values), 0.01),
    )


def run(study: Study) -> None:
    names = cells.sources(study)
    tasks = [
        (kind, source, is_high_moi, number)
        for (kind, count), source, is_high_moi in product(enumerate(_NULLS.values()), names, (False, True))
        for number in range(study.size(count // (1 + 3 * is_high_moi), 2 - is_high_moi))
    ]
    table = pd.DataFrame([row for rows in study.in_parallel(_null, tasks) for row in rows])
    if study.quick:  # One scenario's targets are too few to be judged.
        table["scenario"] = "all"
    judge_beside_naive(study, table)
    _judge_power(study, names)
    if set(cells.REAL) <= set(names):
        _real_screens(study)
