"""What follows the p-values: the best guide, dead guides, effect sizes and shifts between groups.

Real and simulated control cells are dealt out to guides, and effects are planted in them by thinning. Each result
stands beside the simple alternative.
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special, stats

import pyspacrt as ps
from validation.harness import Skipped, Study
from validation.real_screen import inputs_of
from validation.simulators.untreated import Cells, sources, thinned, untreated

FDR = 0.1
_GUIDES = 4
_CONTROL_GUIDES = 20


def _deal(n: int, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each cell's guide. The targets' guides have these sizes, and the control guides follow with the other cells."""
    controls = sizes.size + np.arange(n - sizes.sum()) % _CONTROL_GUIDES
    return rng.permutation(np.append(np.repeat(np.arange(sizes.size), sizes), controls))


def _analysed(cells: Cells, counts: np.ndarray, guide: np.ndarray, **options: Any) -> Any:
    """Guide k is named gk, and its target t(k // 4). Genes are named by their places."""
    numbers = np.arange(guide.max() + 1)
    targets = [f"t{k // _GUIDES}" for k in numbers[:-_CONTROL_GUIDES]] + ["non-targeting"] * _CONTROL_GUIDES
    library = pd.DataFrame({"grna_id": [f"g{k}" for k in numbers], "grna_target": targets})
    given: dict[str, Any] = {"perturbation": "label", "covariates": [name for name in cells.table if name != "state"]}
    given |= {"guides": library, "calibration_pairs": 0, "gene_fit": "once", "threads": 1}
    return ps.analyze_screen(
        counts, cells=cells.table.assign(label=library["grna_id"].to_numpy()[guide]), **given | options
    )


def _matrix(results: pd.DataFrame, column: str, prefix: str, n: int) -> np.ndarray:
    """The first n targets or guides x the genes."""
    table = results.assign(gene=results["response_id"].astype(int), name=results["grna_target"].astype(object))
    return (
        table.pivot(index="name", columns="gene", values=column).loc[[f"{prefix}{k}" for k in range(n)]].to_numpy(float)
    )


def _folds(counts: np.ndarray, targets: int, share: float, low: float, high: float, rng: np.random.Generator) -> Any:
    """Targets x genes: knockdowns of that share of the better-expressed half of the genes."""
    means = counts.mean(axis=0)
    is_hit = (rng.random((targets, means.size)) < share) & (means > np.median(means))
    return np.where(is_hit, rng.uniform(low, high, is_hit.shape), 1.0)


def _discoveries(p_values: np.ndarray) -> np.ndarray:
    return stats.false_discovery_control(np.nan_to_num(p_values, nan=1).ravel()).reshape(p_values.shape) <= FDR


def _working_guides(source: str, working: int, seed: int) -> dict[str, Any]:
    """So many of each target's four guides work. Their effects are weaker where more do, to keep the power middling."""
    rng = np.random.default_rng([40, working, seed])
    cells = untreated(source, rng, n=3000)
    n_targets = min(len(cells.counts) // 240, 12)
    guide = _deal(len(cells.counts), np.full(n_targets * _GUIDES, 30), rng)
    folds = _folds(cells.counts, n_targets, 0.1, *{1: (0.02, 0.3), 2: (0.1, 0.5)}.get(working, (0.3, 0.7)), rng)
    works = np.arange(n_targets * _GUIDES) % _GUIDES < working
    by_guide = np.where(works[:, None], np.repeat(folds, _GUIDES, axis=0), 1.0)
    counts = thinned(cells.counts, guide[:, None] == np.arange(works.size), by_guide, rng)

    best = _analysed(cells, counts, guide, combine_guides="best")
    singly = _matrix(_analysed(cells, counts, guide, by="guide").results, "p_value", "g", works.size)
    p_values = {
        "best": _matrix(best.results, "p_value", "t", n_targets),
        "union": _matrix(_analysed(cells, counts, guide).results, "p_value", "t", n_targets),
        "bonferroni": np.minimum(_GUIDES * np.fmin.reduce(singly.reshape(n_targets, _GUIDES, -1), axis=1), 1),
    }
    row: dict[str, Any] = {"source": source, "working": working}
    for name, values in p_values.items():
        found = _discoveries(values)
        row[f"{name}_power"] = found[folds < 1].mean()
        row[f"{name}_fdr"] = found[folds == 1].sum() / max(found.sum(), 1)
    row["best_level"] = np.mean(p_values["best"][folds == 1] < 0.01) / 0.01

    hits = best.results[best.results["significant"]]
    hits = hits[folds[hits["grna_target"].astype(str).str[1:].astype(int), hits["response_id"].astype(int)] < 1]
    row["names_a_working_guide"] = (
        works[hits["best_guide"].astype(str).str[1:].astype(int)].mean() if len(hits) else np.nan
    )
    row["only_one_guide"] = hits["only_one_guide"].mean()
    looks_dead = best.guides["looks_dead"].to_numpy()[: works.size]
    row["dead_found"] = looks_dead[~works].mean() if working < _GUIDES else np.nan
    row["working_called_dead"] = looks_dead[works].mean()
    return row


def _squared_cv(counts: np.ndarray, design: np.ndarray) -> float:
    """A gene's squared coefficient of variation in one cell, given the covariates, by a negative-binomial fit."""
    if counts.sum() < design.shape[1]:
        return np.inf
    means = sm.GLM(counts, design, sm.families.Poisson()).fit().mu

    def deviance(log_size: float) -> float:
        size = np.exp(log_size)
        return -stats.nbinom.logpmf(counts, size, size / (size + means)).sum()

    dispersion = np.exp(-optimize.minimize_scalar(deviance, bounds=(-6, 10), options={"xatol": 0.01}).x)
    return np.mean(means + dispersion * means**2) / means.mean() ** 2


def _true_sizes(cells: Cells, depth: np.ndarray, folds: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """Each target's root mean square log2 fold change, under the weights that the manual gives.

    They come from the untreated counts, given the run's covariates and its `depth`.
    """
    covariates = pd.get_dummies(cells.table.drop(columns="state", errors="ignore"), drop_first=True)
    design = np.column_stack([np.ones(depth.size), np.log(depth), covariates.to_numpy(float)])
    squared_cvs = np.array([_squared_cv(gene, design) for gene in cells.counts.T])
    weights = (1 + squared_cvs) ** -2 * (np.outer(n_cells, cells.counts.mean(axis=0)) >= 5)
    return np.sqrt(np.sum(weights * np.log2(folds) ** 2, axis=1) / weights.sum(axis=1))


def _effect_sizes(source: str, escape: float, seed: int) -> dict[str, Any]:
    """Targets come in twos with the same effects, in 40 and in 160 cells. Every other two have no effect."""
    rng = np.random.default_rng([41, int(100 * escape), seed])
    cells = untreated(source, rng, n=3000)
    n_twos = 2 * min(len(cells.counts) // 800, 3)
    n_cells = np.tile([40, 160], n_twos)
    guide = _deal(len(cells.counts), np.repeat(n_cells // _GUIDES, _GUIDES), rng)
    planted = _folds(cells.counts, n_twos, 0.25, 0.1, 0.9, rng)
    planted[1::2] = 1
    planted = np.repeat(planted, 2, axis=0)
    counts = thinned(cells.counts, (guide // _GUIDES)[:, None] == np.arange(n_cells.size), planted, rng, escape)
    folds = escape + (1 - escape) * planted
    study = _analysed(cells, counts, guide)

    def column(name: str) -> np.ndarray:
        return _matrix(study.results, name, "t", n_cells.size)

    truth, raw, shrunk = np.log2(folds), column("log_2_fold_change"), column("shrunk_log_2_fold_change")
    is_finite = np.isfinite(raw)
    is_planted = (planted < 1) & ~np.isnan(raw)
    is_strong = is_finite & (folds < 0.5) & (column("p_value") < 1e-6)
    is_covered = (column("fold_change_lower") <= folds) & (folds <= column("fold_change_upper"))
    margin = 1.96 * column("se_fold_change")
    row = {
        "source": source,
        "escape": escape,
        "squared_error_ratio": np.sum((shrunk - truth)[is_finite] ** 2) / np.sum((raw - truth)[is_finite] ** 2),
        "strong_effects_kept": np.median((shrunk / raw)[is_strong]) if is_strong.any() else np.nan,
        "coverage": is_covered[is_planted].mean(),
        "coverage_without_effect": is_covered[(planted == 1) & ~np.isnan(raw)].mean(),
        "coverage_of_two_errors": (np.abs(column("fold_change") - folds) <= margin)[is_planted].mean(),
    }

    targets = study.targets.set_index("grna_target").loc[[f"t{k}" for k in range(n_cells.size)]]
    sizes = _true_sizes(cells, study.cells["response_depth"].to_numpy(), folds, n_cells)
    has_size = (targets["effect_size_lower"] <= sizes + 1e-9) & (sizes <= targets["effect_size_upper"])
    acts = sizes > 0
    row |= {"size_coverage": has_size[acts].mean(), "size_coverage_without_effect": has_size[~acts].mean()}
    row["size_power"] = (targets["effect_size_lower"] > 0)[acts].mean()
    for name, measure in (("size", "effect_size"), ("hits", "n_significant")):
        row[f"{name}_at_40"], row[f"{name}_at_160"] = targets[measure][acts].to_numpy().reshape(-1, 2).mean(axis=0)
    return row


def _shifts(source: str, clonality: float, seed: int) -> dict[str, Any]:
    """The states are thirds of the cells, by depth. A quarter of the targets triple the odds of the first.

    Every guide also has its own log odds of that state, with the standard deviation `clonality`.
    """
    rng = np.random.default_rng([42, int(10 * clonality), seed, *source.encode()])
    cells = untreated(source, rng, n=3000)
    n = len(cells.counts)
    state = stats.rankdata(cells.counts.sum(axis=1), "ordinal").astype(int) * 3 // (n + 1)
    n_targets = 12
    n_guides = n_targets * _GUIDES + _CONTROL_GUIDES
    moves = np.arange(n_targets) % 4 == 0
    log_odds = rng.normal(0, clonality, n_guides)
    log_odds[: n_targets * _GUIDES] += np.log(3) * np.repeat(moves, _GUIDES)
    # Under these chances, a guide's odds of the first state against a control's are just those.
    chances = special.softmax(np.outer(state == 0, log_odds), axis=1)
    guide = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1).clip(max=n_guides - 1)

    with_states = cells._replace(table=cells.table.assign(state=[f"s{k}" for k in state]))
    pairs = pd.DataFrame({"response_id": ["0"], "grna_target": ["t0"]})
    shares = _analysed(with_states, cells.counts, guide, groups="state", pairs=pairs).group_shares
    first = shares[shares["group"] == "s0"].set_index("grna_target").loc[[f"t{k}" for k in range(n_targets)]]
    of_controls = np.bincount(state[guide >= n_targets * _GUIDES] == 0, minlength=2)
    tables = ([np.bincount(state[guide // _GUIDES == k] == 0, minlength=2), of_controls] for k in range(n_targets))
    fisher = np.array([stats.fisher_exact(table).pvalue for table in tables])
    row = {"source": source, "clonality": clonality, "odds_ratio": np.exp(np.log(first["odds_ratio"][moves]).mean())}
    for name, p_values in (("", first["p_value"].to_numpy()), ("fisher_", fisher)):
        row |= {f"{name}level": np.mean(p_values[~moves] < 0.05), f"{name}power": np.mean(p_values[moves] < 0.05)}
    return row


def _halving(study: Study) -> None:
    """Papalexi's real targets, ranked from all its cells and from a random half."""
    try:
        inputs = inputs_of("papalexi")
    except Skipped as reason:
        study.skip("halving Papalexi's cells", reason)
        return
    options = {"calibration_pairs": 0, "gene_fit": "once", "threads": 1}
    whole = ps.analyze_screen(**inputs, **options)
    rows = []
    for seed in range(study.size(5, 1)):
        kept = pd.read_csv(inputs["cells"]).sample(frac=0.5, random_state=seed)
        half = ps.analyze_screen(**inputs | {"cells": kept}, subset_cells=True, **options)
        both = whole.targets.merge(half.targets, on="grna_target", suffixes=("", "_of_half"))
        both = both[~both["is_control"] & (both["effect_size_lower"] > 0)]
        row = {
            "targets": len(both),
            "rank_correlation": both["effect_size"].corr(both["effect_size_of_half"], "spearman"),
        }
        rows.append(
            row | {name: both[f"{name}_of_half"].sum() / both[name].sum() for name in ("effect_size", "n_significant")}
        )
    table = pd.DataFrame(rows)
    study.show("Half of Papalexi's cells over all of them, for the targets with an effect", table)
    study.check("halving Papalexi: rank correlation of the effect sizes", table["rank_correlation"].mean(), low=0.9)
    study.check("the same: their ratio", table["effect_size"].mean(), 0.9, 1.1)
    study.check("the same for the number of hits", table["n_significant"].mean(), high=0.9)


def _means(study: Study, title: str, function: Any, settings: tuple[float, ...], repeats: int) -> pd.DataFrame:
    """The mean of each setting's rows. The quick form has one source, and its bounds allow for its few data sets."""
    chosen = sources(study)[1:2] if study.quick else sources(study)[1:]
    rows = pd.DataFrame(study.in_parallel(function, list(product(chosen, settings, range(study.size(repeats, 2))))))
    means = rows.groupby(list(rows.columns[:2]), sort=False, as_index=False).mean()
    study.show(title, means)
    return means


def run(study: Study) -> None:
    guides = _means(
        study, "By the number of guides that work", _working_guides, (1, 4) if study.quick else (1, 2, 3, 4), 10
    )
    shortfall = guides[["union_power", "bonferroni_power"]].max(axis=1) - guides["best_power"]
    study.check("best guide: largest shortfall from the better alternative's power", shortfall.max(), high=0.05)
    study.check("the same for the union", (guides["bonferroni_power"] - guides["union_power"]).max(), low=0.05)
    study.check("best guide: false discovery rate", guides["best_fdr"].mean(), high=FDR)
    study.check("dead guides that are found", guides["dead_found"].mean(), low=0.5)
    study.check("working guides that are called dead", guides["working_called_dead"].mean(), high=0.01)

    sizes = _means(study, "Effect sizes", _effect_sizes, (0.0, 0.2), 20)
    study.check(
        "shrunk estimates: largest squared error over the raw ones'", sizes["squared_error_ratio"].max(), high=0.5
    )
    study.check("the same: least share of a strong effect that is kept", sizes["strong_effects_kept"].min(), low=0.9)
    study.check("fold changes: mean coverage", sizes["coverage"].mean(), 0.93, 0.98)
    study.check("targets' effect sizes: mean coverage", sizes["size_coverage"].mean(), low=0.8 if study.quick else 0.9)
    if not study.quick:
        study.check("the same, in the worst setting", sizes["size_coverage"].min(), low=0.88)
    study.check("the same without an effect", sizes["size_coverage_without_effect"].mean(), low=0.9)
    study.check("their growth from 40 cells to 160", sizes["size_at_160"].sum() / sizes["size_at_40"].sum(), 0.85, 1.15)
    study.check("the same for the number of hits", sizes["hits_at_160"].sum() / sizes["hits_at_40"].sum(), low=1.15)
    _halving(study)

    shifts = _means(
        study, "Shifts between groups, at the level 0.05", _shifts, (0.0, 0.6) if study.quick else (0.0, 0.3, 0.6), 40
    )
    clonal = shifts[shifts["clonality"] > 0]
    study.check("shifts: type I error", shifts["level"].mean(), high=0.15 if study.quick else 0.065)
    worst = shifts.groupby("clonality")["level"].mean().max()
    study.check("the same at the worst clonality", worst, high=0.2 if study.quick else 0.075)
    study.check("the same for Fisher's test, with clonal guides", clonal["fisher_level"].mean(), low=0.1)
    study.check("shifts: power without clonal guides", shifts["power"][shifts["clonality"] == 0].mean(), low=0.8)
    study.rows(pd.concat([guides, sizes, shifts]))
