"""gene_fit="once" on low-MOI screens: its Type-I error beside Wilcoxon's, where it is strained, and against "pair"."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

import pyspacrt as ps
from validation.harness import Skipped, Study
from validation.real_screen import inputs_of
from validation.simulators.workloads import perturb_seq_cells

LEVELS = (1e-2, 1e-3, 1e-4)
STRAINS: dict[str, dict[str, Any]] = {
    "the workload": {},
    "1,000 control cells": {"n_controls": 1000},
    "300 control cells": {"n_controls": 300, "n_batches": 8},
    "very sparse genes": {"thinning": 0.005},
    "targets that halve the depth": {"depth": 0.5},
    "batches without controls": {"bare_batches": 12},
    "small groups": {"kept_share": 0.12, "n_batches": 4},
    "small groups with sparse genes": {"kept_share": 0.12, "n_batches": 4, "thinning": 0.05},
}
REAL = ("papalexi", "schraivogel")


def wilcoxon(counts: Any, depth: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Genes x targets: the rank-sum test of depth-normalised counts against the last target's cells."""
    is_control, p = target == target.max(), []
    sizes, m = np.bincount(target[~is_control]), is_control.sum()
    for j in range(counts.shape[1]):
        values = counts[:, [j]].toarray().ravel() / depth
        controls, others = np.sort(values[is_control]), values[~is_control]
        ranks = (np.searchsorted(controls, others) + np.searchsorted(controls, others, "right")) / 2
        zeros, n = np.bincount(target[~is_control], others == 0) + np.sum(controls == 0), sizes + m
        variance = sizes * m / 12 * (n + 1 - (zeros**3 - zeros) / (n * (n - 1.0)))
        excess = np.bincount(target[~is_control], ranks) - sizes * m / 2
        p.append(2 * stats.norm.sf(np.abs(excess) / np.sqrt(np.maximum(variance, 1e-12))))
    return np.array(p)


def _powers_of_depth(counts: Any, depth: np.ndarray) -> np.ndarray:
    """Each gene's Poisson slope, which matches the count-weighted mean of log depth."""
    candidates, logs = np.linspace(0.3, 1.7, 141), np.log(depth)
    expected = [np.average(logs, weights=depth**power) for power in candidates]
    return np.interp(logs @ counts / counts.sum(axis=0), expected, candidates)


def _null(strain: str, number: int, genes: int, targets: int) -> dict[str, Any]:
    rng, settings = np.random.default_rng([14, list(STRAINS).index(strain), number]), dict[str, Any](STRAINS[strain])
    thinning, shallow, bare = settings.pop("thinning", 1), settings.pop("depth", 1), settings.pop("bare_batches", 0)
    kept_share = settings.pop("kept_share", 1)
    data = ps.simulate.perturb_seq(genes, targets, **settings, rng=rng)
    target, counts = data.obs["target"].cat.codes.to_numpy(), data.counts
    share = np.where((target % 2 == 0) & (target < targets), shallow, 1.0)
    # A gene grows as its own power of depth. Thinning all genes alike would be a real effect on them.
    powers = _powers_of_depth(counts, data.depth) if shallow < 1 else np.ones(genes)
    counts.data = rng.binomial(
        counts.data, thinning * share[counts.indices] ** np.repeat(powers, np.diff(counts.indptr))
    )
    cells = perturb_seq_cells(data._replace(depth=data.depth * share), rng).drop(columns="target")
    kept = (target < targets) | (data.obs["batch"].cat.codes >= bare).to_numpy()
    if kept_share < 1:  # Each target keeps its first cell, so that none is lost.
        kept &= (rng.random(target.size) < kept_share) | ~pd.Series(target).duplicated().to_numpy()
    counts, target, cells = counts[kept], target[kept], cells[kept]
    treated = sparse.csc_array((np.ones(target.size), (np.arange(target.size), target)))
    table = ps.run_screen(counts, treated, cells, control_targets=[str(targets)], gene_fit="once", threads=1)
    table = table[table["grna_target"] != str(targets)]
    is_null = data.true_fold_change.to_numpy().T.ravel() == 1
    tests = {
        "once": table["p_value"].to_numpy(),
        "Wilcoxon": wilcoxon(counts, np.exp(cells["log_umis"].to_numpy()), target).ravel(),
    }
    rejected = {f"{name} {level:g}": int((p[is_null] < level).sum()) for name, p in tests.items() for level in LEVELS}
    return {
        "screen": strain,
        "tests": int(is_null.sum()),
        "refitted": int((table["gene_fit"] == "pair")[is_null].sum()),
        **rejected,
    }


def _real(name: str, genes: int | None) -> dict[str, Any]:
    once = ps.analyze_screen(**inputs_of(name), gene_fit="once", calibration_pairs=0).results
    once = once[: genes and genes * once["grna_target"].nunique()]
    pair = ps.analyze_screen(**inputs_of(name), pairs=once, gene_fit="pair", calibration_pairs=0).results
    found = [stats.false_discovery_control(by_fit["p_value"].fillna(1)) <= 0.1 for by_fit in (once, pair)]
    shared = (once["gene_fit"] == "once") & (once["status"] != "degenerate")
    return {
        "screen": name,
        "pairs": len(once),
        "refitted": int((once["gene_fit"] == "pair").sum()),
        "z_correlation": once["z"][shared].corr(pair["z"][shared]),
        "largest_gap_in_z_under_4": (once["z"] - pair["z"])[shared & (pair["z"].abs() < 4)].abs().max(),
        "both": int(np.sum(found[0] & found[1])),
        "only_once": int(np.sum(found[0] & ~found[1])),
        "only_pair": int(np.sum(~found[0] & found[1])),
    }


def run(study: Study) -> None:
    main, *others = STRAINS
    tasks = [(main, k, study.size(600, 60), study.size(1000, 100)) for k in range(study.size(3, 1))]
    tasks += [
        (strain, k, study.size(150, 15), study.size(200, 40)) for strain in others for k in range(study.size(2, 1))
    ]
    table = pd.DataFrame(study.in_parallel(_null, tasks))
    study.rows(table)
    totals = table.groupby("screen", sort=False).sum()
    rates = totals[["tests"]].assign(refitted=totals["refitted"] / totals["tests"])
    for name, level in ((name, level) for name in ("once", "Wilcoxon") for level in LEVELS):
        expected = totals["tests"] * level
        rates[f"{name} {level:g}"] = (totals[f"{name} {level:g}"] / expected).where(expected >= 4)
    study.show("Null rejections over the level", rates.reset_index())
    for strain, row in rates.iterrows():
        for level in (level for level in LEVELS if row["tests"] * level >= 4):
            # With few expected rejections, chance alone exceeds 1.25.
            by_chance = stats.poisson.isf(0.005, row["tests"] * level) / (row["tests"] * level)
            study.check(
                f"{strain}: rejections at {level:g}, over the level", row[f"once {level:g}"], high=max(1.25, by_chance)
            )
    if not study.quick:
        study.check(f"{main}: the same for Wilcoxon at 1e-4", rates.loc[main, "Wilcoxon 0.0001"], low=1.25)
    try:
        compared = pd.DataFrame([_real(name, 10 if study.quick else None) for name in REAL])
    except Skipped as reason:
        study.skip("the real screens", reason)
        return
    study.show('"once" against "pair", with discoveries at FDR 0.1', compared)
    study.check("least correlation of z", compared["z_correlation"].min(), low=0.99)
