"""The defaults on three real screens; and the paper's design on one, beside other tests and sceptre."""

import time
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pyspacrt as ps
import pyspacrt_r
from validation.harness import Study, public_data
from validation.real_screen import FILES, RealScreen, inputs_of, load_screen

KEYS = ["response_id", "grna_target"]
METHODS = {"spaCRT": "spacrt", "GCM": "gcm", "score": "score"}


def _comparisons(screen: RealScreen) -> dict[str, dict[str, Any]]:
    """`run_screen`'s arguments for each control group that suits the screen."""
    comparisons, load = {"all other cells": screen.inputs}, screen.inputs["perturbations"].sum(axis=1)
    if np.median(load) <= 1:
        # sceptre drops the other cells at low MOI, and all the methods must see the same ones.
        single = {name: screen.inputs[name][load == 1] for name in ("counts", "perturbations", "covariates")}
        comparisons["non-targeting cells"] = screen.inputs | single | {"control_targets": screen.non_targeting}
    return comparisons


def _by_method(screen: RealScreen, pairs: pd.DataFrame, arguments: dict[str, Any], with_sceptre: bool) -> pd.DataFrame:
    """Both tails of the negative controls, and the left tail of the positive ones."""
    tables = []
    for side in ("less", "greater"):
        asked = pd.concat([pairs, screen.positive[: None if side == "less" else 0]])
        for method in [*METHODS, *["sceptre"] * with_sceptre]:
            started = time.perf_counter()
            if method == "sceptre":
                by_sceptre = pyspacrt_r.sceptre(
                    **arguments,
                    pairs=screen.positive,
                    non_targeting=screen.non_targeting,
                    alternative=side,
                    n_calibration_pairs=len(pairs),
                    seed=1,
                )
                table = pd.concat([by_sceptre.calibration, by_sceptre.discovery[: None if side == "less" else 0]])
            else:
                table = ps.run_screen(
                    **arguments,
                    pairs=asked,
                    test=METHODS[method],
                    alternative=side,
                    min_nonzero_trt=7,
                    min_nonzero_cntrl=7,
                    threads=1,
                )
            cost = 1e3 * (time.perf_counter() - started) / len(table)
            tables.append(table[[*KEYS, "p_value"]].dropna().assign(method=method, side=side, milliseconds=cost))
    return pd.concat(tables).assign(negative=lambda table: table["grna_target"].isin(screen.non_targeting))


def _defaults(name: str, guide_noise: str, pairs: int) -> dict[str, Any]:
    """Each control guide is judged by the noise of the others, so it is held out."""
    found = ps.analyze_screen(**inputs_of(name), guide_noise=guide_noise, calibration_pairs=pairs, threads=1)
    tests = found.results[found.results["status"] != "degenerate"]
    controls = tests[tests["q_value"].isna()]
    groups = found.calibration[found.calibration["status"] != "degenerate"]
    return {
        "screen": name,
        "guide_noise": guide_noise,
        "discoveries": int(tests["significant"].sum()),
        "control_guides": (controls["p_value"] < 0.01).mean() / 0.01,
        "groups_of_them": (groups["p_value"] < 0.01).mean() / 0.01,
        "false_discoveries": int(groups["significant"].sum()),
        "positive_controls": len(found.power),
        "found": int(found.power["significant"].sum()),
        "HS2_on_HBE1": int(tests.query("grna_target == 'HS2' and response_id == 'HBE1'")["significant"].sum()),
    }


def _judge_defaults(study: Study) -> None:
    tasks = [(name, noise, study.size(5000, 300)) for name in FILES for noise in ("auto", "none")]
    table = pd.DataFrame(study.in_parallel(_defaults, tasks[2:4] if study.quick else tasks))
    study.show("Whole runs; null rejections at 0.01 are over that level", table)
    for row in table[table["guide_noise"] == "auto"].itertuples():
        study.check(f"{row.screen}: held-out control guides, over the level", row.control_guides, high=1.5)
        if not study.quick:
            study.check(f"{row.screen}: groups of them, over the level", row.groups_of_them, high=1.5)
        if row.screen != "gasperini":  # Its slice has too few cells for all of them, so sceptre's hits stand in.
            study.check(f"{row.screen}: positive controls found", row.found, low=row.positive_controls)
    schraivogel = table[table["screen"] == "schraivogel"].set_index("guide_noise")
    study.check("schraivogel: the control guides without guide noise", schraivogel["control_guides"]["none"], low=1.5)
    study.check("schraivogel: HS2 on HBE1 is found", schraivogel["HS2_on_HBE1"]["auto"], low=1)
    theirs = pd.read_csv(public_data("gasperini").parents[1] / "reference" / "gasperini_sceptre.csv")
    ours = ps.analyze_screen(**inputs_of("gasperini"), pairs=theirs[KEYS], calibration_pairs=0).results
    both = int((ours["significant"] & theirs["significant"].eq(True)).sum())
    study.check("gasperini: sceptre's discoveries that are found", both, low=theirs["significant"].sum())


def run(study: Study) -> None:
    if study.options["counts"] is None:
        _judge_defaults(study)
    screen = load_screen(*(study.options[name] for name in ("counts", "guides", "cells")))
    genes = np.random.default_rng(6).permutation(screen.inputs["gene_names"])[: study.size(3000, 15)]
    pairs = pd.MultiIndex.from_product([genes, screen.non_targeting], names=KEYS).to_frame(index=False)
    try:
        study.versions["sceptre"] = pyspacrt_r.package_version("sceptre")
    except pyspacrt_r.RUnavailableError as error:
        study.skip("the comparison with sceptre", error)
    comparisons = _comparisons(screen)
    table = pd.concat(
        _by_method(screen, pairs, arguments, "sceptre" in study.versions).assign(against=name)
        for name, arguments in comparisons.items()
    )
    study.rows(table)
    null, positive = table[table["negative"]], table[~table["negative"]]
    summary = null.groupby(["against", "method", "side"], sort=False).agg(
        pairs=("p_value", "size"),
        false_discoveries=("p_value", lambda p: int(np.sum(stats.false_discovery_control(p.clip(0, 1)) <= 0.1))),
        milliseconds_a_pair=("milliseconds", "first"),
    )
    study.show("Negative controls (false discoveries at FDR 0.1)", summary.reset_index())
    against = list(comparisons)[-1]
    false = summary.sort_index().loc[(against, "spaCRT"), "false_discoveries"].sum()
    study.check(f"spaCRT's false discoveries against {against}, on both sides", false, high=2)
    for (against, method), of_method in positive.groupby(["against", "method"], sort=False):
        found = int(np.sum(of_method["p_value"] < 0.05 / len(screen.positive)))
        study.check(f"positive controls found by {method} against {against}", found, low=len(screen.positive))
    if "sceptre" in study.versions:
        _agreement(study, screen, comparisons)
    _figure(study, null, positive, list(comparisons))


def _agreement(study: Study, screen: RealScreen, comparisons: dict[str, dict[str, Any]]) -> None:
    targets = [name for name in screen.inputs["target_names"] if name not in screen.non_targeting]
    every = pd.MultiIndex.from_product([screen.inputs["gene_names"], targets], names=KEYS).to_frame(index=False)
    pairs, rows = every.sample(min(len(every), study.size(8000, 100)), random_state=0), []
    for against, arguments in comparisons.items():
        theirs = pyspacrt_r.sceptre(**arguments, pairs=pairs, n_calibration_pairs=20, seed=1).discovery
        theirs = theirs.dropna(subset="p_value")
        joined = ps.run_screen(**arguments, pairs=theirs[KEYS]).merge(theirs, on=KEYS, suffixes=("", "_r"))
        ours, others = joined["significant"], joined["significant_r"].astype(bool)
        rank = joined["p_value"].corr(joined["p_value_r"], method="spearman")
        rows.append(
            {
                "against": against,
                "pairs": len(joined),
                "rank_correlation": rank,
                "both": (ours & others).sum(),
                "only_spacrt": (ours & ~others).sum(),
                "only_sceptre": (others & ~ours).sum(),
            }
        )
    study.show("Discoveries at FDR 0.1, beside sceptre's", pd.DataFrame(rows))
    study.check("least rank correlation with sceptre", min(row["rank_correlation"] for row in rows), low=0.9)


def _figure(study: Study, null: pd.DataFrame, positive: pd.DataFrame, comparisons: list[str]) -> None:
    axes, save = study.figure("screen", len(comparisons), 4)
    for row, against in zip(np.atleast_2d(axes), comparisons, strict=True):
        for k, (method, of_method) in enumerate(null[null["against"] == against].groupby("method", sort=False)):
            for ax, side in zip(row, ("less", "greater"), strict=False):
                ps.plots.qq(
                    pd.DataFrame(
                        {"neg_log_10_p_value": -np.log10(of_method["p_value"][of_method["side"] == side].clip(1e-12))}
                    ),
                    ax,
                    label=method,
                )
                ax.set_title(f"Against {against}, {side}", fontsize=10)
            hits = positive["p_value"][(positive["against"] == against) & (positive["method"] == method)]
            row[2].plot([method] * len(hits), -np.log10(hits.clip(1e-250)), "o", color=f"C{k}", alpha=0.6)
            row[3].bar_label(row[3].bar(method, of_method["milliseconds"].mean(), log=True, color=f"C{k}"), fmt="%.2g")
        row[2].set(title="Positive controls", ylabel="−log10 p", yscale="log")
        row[3].set(title="Milliseconds a pair", ymargin=0.15)
    save()
