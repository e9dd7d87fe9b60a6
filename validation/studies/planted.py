"""Known effects, planted by thinning in the real control cells of three screens, beside sceptre and Wilcoxon.

A third of the non-targeting guides become targets, so their cells keep whatever those guides really share. The same is
done with the cells dealt out to the guides at random, where nothing but the planted effects is real.
"""

from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats

import pyspacrt as ps
import pyspacrt_r
from validation.harness import Study
from validation.real_screen import FILES, counts_of, inputs_of, prepared_screen
from validation.studies.perturb_seq import wilcoxon

FDR = 0.1
SCENARIOS = ("large genes", "middling genes", "small genes", "programmes")
_NOT_A_CONTROL = "non-targeting_00022"
"""This guide of Schraivogel's has real effects, so a hit on it would not be false."""
_FOLDS = {"large genes": (0.1, 0.8), "middling genes": (0.1, 0.8), "small genes": (0.1, 0.5), "programmes": (0.4, 0.9)}


class Controls(NamedTuple):
    counts: np.ndarray
    cells: pd.DataFrame
    """Each one's `guide`, and its batch if the screen has any."""


@cache
def control_cells(name: str) -> Controls:
    """The cells that have one non-targeting guide and no other."""
    prepared = prepared_screen(**inputs_of(name), calibration_pairs=0, guide_noise="none")
    guides, screen, assigned = prepared.opened.guides, prepared.screen, prepared.assigned.tocsr()
    rows = np.flatnonzero(np.diff(assigned.indptr) == 1)
    guide = assigned.indices[assigned.indptr[rows]]
    is_kept = guides.is_control[guide] & ~pd.Series(guides.ids[guide]).str.endswith(_NOT_A_CONTROL).to_numpy()
    cells = prepared.opened.covariates.given_columns().iloc[screen.cells[rows[is_kept]]].reset_index(drop=True)
    return Controls(
        counts_of(screen)[rows[is_kept]].toarray().astype(int), cells.assign(guide=guides.ids[guide[is_kept]])
    )


def _folds(means: np.ndarray, targets: int, scenario: str, rng: np.random.Generator) -> np.ndarray:
    """Targets x genes. Sizes are ranks: the top 5%, the next quarter, and the quarter after that."""
    ranked = np.argsort(-means)
    large, middling, small, _ = np.split(ranked, (np.array([0.05, 0.3, 0.55]) * ranked.size).astype(int))
    pool = dict(zip(SCENARIOS, (large, middling, small, np.r_[large, middling]), strict=True))[scenario]
    count = pool.size // 3 if scenario == "programmes" else 1 if scenario == "large genes" else 3
    folds = np.ones((targets, means.size))
    for row in folds:
        row[rng.choice(pool, count, replace=False)] = rng.uniform(*_FOLDS[scenario], count)
    return folds


def _sceptre(counts: np.ndarray, cells: pd.DataFrame, targets: list[str], seed: int) -> np.ndarray:
    """Genes x targets, with its default covariates. The pairs that it filters out are NaN."""
    calls = pd.get_dummies(cells["guide"], dtype=int)
    depth = {"umis": np.log(counts.sum(axis=1)), "detected": np.log(np.count_nonzero(counts, axis=1))}
    pairs = pd.MultiIndex.from_product([list(map(str, range(counts.shape[1]))), targets])
    pairs = pairs.to_frame(index=False, name=["response_id", "grna_target"])
    found = pyspacrt_r.sceptre(
        counts,
        calls,
        cells.drop(columns="guide").assign(**depth),
        pairs,
        control_targets=[guide for guide in calls if guide not in targets],
        n_calibration_pairs=1,
        seed=seed,
    ).discovery
    return pairs.merge(found, how="left")["p_value"].to_numpy(dtype=float).reshape(-1, len(targets))


def _draw(name: str, scenario: str, number: int, with_sceptre: bool, at_random: bool) -> list[dict[str, Any]]:
    rng = np.random.default_rng([24, list(FILES).index(name), SCENARIOS.index(scenario), number])
    counts, cells = control_cells(name)
    cells = cells.assign(guide="guide " + pd.Series(pd.factorize(cells["guide"])[0]).astype(str))
    if at_random:
        cells["guide"] = rng.permutation(cells["guide"])
    guides = rng.permutation(cells["guide"].unique())
    targets = list(guides[: guides.size // 3])
    target = pd.Index(targets).get_indexer(cells["guide"]) % (len(targets) + 1)
    folds = _folds(counts.mean(axis=0), len(targets), scenario, rng)
    counts = rng.binomial(counts, np.vstack([folds, np.ones(counts.shape[1])])[target])
    has_counts = counts.any(axis=1)
    counts, cells, target = counts[has_counts], cells[has_counts].reset_index(drop=True), target[has_counts]
    library = pd.DataFrame({"grna_id": guides, "grna_target": np.where(np.isin(guides, targets), guides, "NT")})
    pairs = pd.MultiIndex.from_product([range(counts.shape[1]), targets], names=["response_id", "grna_target"])
    inputs = {"cells": cells, "perturbation": "guide", "guides": library, "pairs": pairs.to_frame(index=False)}
    p_values = {"Wilcoxon": wilcoxon(sparse.csc_array(counts), counts.sum(axis=1), target)}
    for method, as_in in (("pyspacrt", None), ("pyspacrt 0.2.0", "0.2.0")):
        table = ps.analyze_screen(counts, **inputs, as_in=as_in, calibration_pairs=0, threads=1).results
        p_values[method] = table["p_value"].where(table["q_value"].notna()).to_numpy().reshape(-1, len(targets))
    if with_sceptre:
        p_values["sceptre"] = _sceptre(counts, cells, targets, number)
    rows = []
    for method, p in p_values.items():
        is_tested = ~np.isnan(p)
        is_hit = np.zeros(p.shape, dtype=bool)
        is_hit[is_tested] = stats.false_discovery_control(p[is_tested].clip(0, 1)) <= FDR
        is_real = folds.T != 1
        false = np.sum(is_hit & ~is_real) / max(is_hit.sum(), 1)
        row = {"false_share": false, "power": is_hit[is_real].mean()}
        rows.append({"screen": name, "scenario": scenario, "draw": number, "method": method, **row})
    return rows


def run(study: Study) -> None:
    for name in FILES:
        inputs_of(name)
    try:
        study.versions["sceptre"] = pyspacrt_r.package_version("sceptre")
    except pyspacrt_r.RUnavailableError as error:
        study.skip("the comparison with sceptre", error)
    with_sceptre = "sceptre" in study.versions and not study.quick
    names, scenarios = (["schraivogel"], SCENARIOS[1::2]) if study.quick else (list(FILES), SCENARIOS)
    draws = range(study.size(10, 2))
    tables = []
    for at_random in (False, True):
        tasks = [(*task, with_sceptre and not at_random, at_random) for task in product(names, scenarios, draws)]
        table = pd.DataFrame([row for rows in study.in_parallel(_draw, tasks) for row in rows])
        study.note("Cells dealt out at random:" if at_random else "Cells in their real guides:")
        _judge(study, table, "at random" if at_random else "real guides")
        tables.append(table.assign(at_random=at_random))
    study.rows(pd.concat(tables))


def _judge(study: Study, table: pd.DataFrame, design: str) -> None:
    for measure, title in (("false_share", f"False discovery rate, at a level of {FDR}"), ("power", "Power")):
        study.show(
            f"{title} ({design})",
            table.pivot_table(measure, ["screen", "scenario"], "method", sort=False).reset_index(),
        )
    ours = table[table["method"] == "pyspacrt"]
    for (name, scenario), shares in ours.groupby(["screen", "scenario"], sort=False)["false_share"]:
        # A draw has few hits, so its share of false ones scatters by about 0.15.
        bound = FDR + 2.5 * 0.15 / np.sqrt(shares.size)
        study.check(f"{name}, {scenario}: false discovery rate", shares.mean(), high=bound)
    rates = table.pivot_table("false_share", "scenario", "method")
    study.check("false discovery rate over all", ours["false_share"].mean(), high=FDR + 0.3 / np.sqrt(len(ours)))
    study.check("the same for programmes, with the depth of 0.2.0", rates["pyspacrt 0.2.0"]["programmes"], low=2 * FDR)
    for name, power in table.pivot_table("power", "screen", "method").iterrows() if "sceptre" in rates else ():
        study.check(f"{name}: power, against sceptre's", power["pyspacrt"], low=power["sceptre"])
