"""Every table's level and power on screens that are composed at random, beside the same tests with cells as units.

`random_screens` draws the design and the noise. Levels are judged for each value of each of its choices, so that a
fault in one kind of screen cannot hide among the others.
"""

from typing import Any

import numpy as np
import pandas as pd

import pyspacrt as ps
from validation.harness import Study
from validation.levels import excess, over_the_level, rejections
from validation.simulators.random_screens import CHOICES, RandomScreen, Truth, draw_design, draw_library, draw_screen

_MANY_FALSE_HITS = 10


def _number(column: pd.Series, skipped: int = 0) -> np.ndarray:
    return column.astype(str).str[skipped:].astype(int).to_numpy()


def _of_targets(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["q_value"].notna()] if len(table) else table


def _pairs(table: pd.DataFrame, truth: Truth) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The rows, those without an effect, and those with one. The planted special genes are neither."""
    table = _of_targets(table)
    target, gene = _number(table["grna_target"], 1), _number(table["response_id"])
    is_null = ~truth.effects[target, gene] & ~np.isin(gene, (truth.specific_gene, truth.interacting_gene))
    return table, is_null, truth.effects[target, gene]


def _tables(study: Any, screen: RandomScreen) -> dict[str, tuple[pd.DataFrame, np.ndarray, np.ndarray]]:
    truth = screen.truth
    found = {"pairs": _pairs(study.results, truth)}
    targets = _of_targets(study.targets)
    acts = truth.effects[_number(targets["grna_target"], 1)].sum(axis=1) > 0
    found["targets"] = targets, ~acts, acts
    sets = _of_targets(study.gene_sets)
    is_idle = sets["response_id"].astype(str).str.startswith("idle").to_numpy()
    found["gene sets"] = sets, is_idle, ~is_idle & (truth.effects[_number(sets["grna_target"], 1)].sum(axis=1) > 0)
    if len(within := _of_targets(study.group_results)):
        found["within groups"] = _pairs(within, truth)
    if len(between := _of_targets(study.group_differences)):
        is_special = _number(between["response_id"]) == truth.specific_gene
        is_first = _number(between["grna_target"], 1) == 0
        found["differences"] = between, ~is_special, is_special & is_first
    if len(both := _of_targets(study.interactions)):
        gene = _number(both["response_id"])
        is_planted = (both["target_a"].astype(str) + both["target_b"].astype(str)).isin(["t0t1", "t1t0"]).to_numpy()
        is_null = ~np.isin(gene, (truth.specific_gene, truth.interacting_gene))
        found["interactions"] = both, is_null, is_planted & (gene == truth.interacting_gene)
    return found


def _rows(name: str, table: pd.DataFrame, is_null: np.ndarray, is_real: np.ndarray) -> dict[str, Any]:
    p_values, hits = table["p_value"].to_numpy(), table["significant"].to_numpy()
    return {
        "table": name,
        **rejections(p_values[is_null]),
        "false_hits": int(hits[is_null].sum()),
        "hits": int(hits.sum()),
        "real": int(is_real.sum()),
        "found": int(np.sum(p_values[is_real] < 1e-3)),
    }


def one_screen(seed: int, number: int) -> list[dict[str, Any]]:
    """Every fourth screen is also tested with cells as units, and another fourth is combined with a replicate."""
    rng = np.random.default_rng([seed, number])
    design = draw_design(rng)
    library = draw_library(design, rng)
    screen = draw_screen(library, rng)
    study = ps.analyze_screen(screen.counts, **screen.options)
    tables = {"ours": _tables(study, screen)}
    if number % 4 == 0:
        by_cells = {"guide_noise": "none", "samples": None, "calibration_pairs": 0}
        tables["by cells"] = _tables(ps.analyze_screen(screen.counts, **screen.options | by_cells), screen)
    if number % 4 == 1:
        replicate = draw_screen(library, rng)
        plain = {"groups": None, "interactions": False, "gene_sets": None, "calibration_pairs": 0}
        both = [study.results, ps.analyze_screen(replicate.counts, **replicate.options | plain).results]
        tables["ours"]["meta-analysis"] = _pairs(ps.meta_analyze(both), library.truth)
        independent = ps.meta_analyze([table.assign(replicate_correlation=0.0) for table in both])
        tables["by cells"] = {"meta-analysis": _pairs(independent, library.truth)}
    facts = {"screen": number, **design, "verdict": study.summary().splitlines()[-1].removeprefix("Verdict: ")}
    return [
        facts | {"method": method} | _rows(name, *parts)
        for method, found in tables.items()
        for name, parts in found.items()
    ]


def _power(table: pd.DataFrame, by: list[str]) -> pd.Series:
    totals = table.groupby(by, sort=False)[["found", "real"]].sum()
    return totals["found"] / totals["real"]


def _judge_levels(study: Study, ours: pd.DataFrame) -> None:
    choices = [] if study.quick else list(CHOICES)
    checks = 3 * ours["table"].nunique() * (1 + sum(ours[name].nunique() for name in choices))
    for name, of_table in ours.groupby("table", sort=False):
        parts = {"all screens": of_table}
        parts |= {f"{choice} {value}": part for choice in choices for value, part in of_table.groupby(choice)}
        shares = {kind: excess(part, checks)[0] for kind, part in parts.items() if part["tests"].sum() >= 100}
        if shares:
            worst = max(shares, key=shares.__getitem__)
            study.check(f"{name}: rejections over their upper bound, at worst ({worst})", shares[worst], high=1)
        false_shares = of_table["false_hits"] / of_table["hits"].clip(lower=1)
        study.check(f"{name}: false discovery rate", false_shares.mean(), high=0.1 + 2.5 * false_shares.sem())


def run(study: Study) -> None:
    tasks = [(study.options["seed"], number) for number in range(study.size(300, 8))]
    table = pd.DataFrame([row for rows in study.in_parallel(one_screen, tasks) for row in rows])
    study.rows(table)
    judge(study, table)


def judge(study: Study, table: pd.DataFrame) -> None:
    # Without guide names, no test can tell a double of the best guides from a synergy. The run can only say so.
    has_hidden_guides = ~table["layout"].str.contains("MOI") & table["uneven_guides"] & (table["guides_a_target"] > 1)
    is_unknowable = has_hidden_guides & (table["table"] == "interactions") & (table["method"] == "ours")
    table = table.assign(method=table["method"].mask(is_unknowable, "ours, with uneven guides unnamed"))
    if is_unknowable.any():
        green = table["verdict"][is_unknowable].str.contains("passes").sum()
        study.check("green verdicts on interactions of uneven guides without names", green, high=0)
    ours, naive = (table[table["method"] == method] for method in ("ours", "by cells"))
    for by in (["method", "table"], ["table", "layout"]):
        rows = table if "method" in by else ours
        levels = over_the_level(rows, by).dropna(axis=1, how="all").join(_power(rows, by).rename("power"), by)
        study.show("Rejections over the level, and power at 0.001", levels.sort_values(by, kind="stable"))
    _judge_levels(study, ours)
    screens = ours.assign(is_bad=(ours["false_hits"] >= _MANY_FALSE_HITS) & (2 * ours["false_hits"] > ours["hits"]))
    screens = screens.groupby("screen").agg(verdict=("verdict", "first"), is_bad=("is_bad", "any"))
    study.show("Verdicts", screens.groupby("verdict")["is_bad"].agg(screens="size", mostly_false="sum").reset_index())
    if study.quick:
        return
    for name, of_table in naive.groupby("table", sort=False):
        study.check(f"{name}, with the safeguard off: rejections over their upper bound", excess(of_table, 3)[0], low=1)
    # Where there is no noise to allow for, the model must cost next to nothing.
    is_quiet = (table["clones"] == "none") & (table["off_target"] == "none")
    quiet = table[is_quiet & (table["layout"].str.contains("MOI") | (table["sample_sd"] == 0))]
    quiet = quiet[quiet["screen"].isin(naive["screen"]) & (quiet["table"] == "pairs")]
    power = _power(quiet, ["method"])
    study.check("without noise: the pairs' power, over that by cells", power["ours"] / power["by cells"], low=0.9)
    study.check(
        "green verdicts on a table of mostly false hits",
        screens.query("verdict.str.contains('passes')")["is_bad"].mean(),
        high=0.02,
    )
