"""LOCO predictions in cohorts with linkage, siblings, ancestry and polygenic traits, beside REGENIE's two steps.

Each trait is tested without predictions, with ours, and by REGENIE. The even chromosomes have no causal variant, and
give the level. Power is the causal variants' mean chi-square less that of the null ones, over the latter.
"""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pyspacrt as ps
from validation.against_r import regenie
from validation.harness import Study
from validation.simulators import array_cohort
from validation.simulators.array_cohort import COVARIATES, Architecture

ARCHITECTURES = {
    "infinitesimal": Architecture(0.5, causal_share=1),
    "polygenic": Architecture(0.4, causal_share=0.05, frequency_power=-0.3),
    "sparse": Architecture(0.3, causal_share=0.005),
    "a major locus": Architecture(0.4, causal_share=0.2, major_share=0.3),
}
_KINDS = {"q": "quantitative", "y": "10% cases", "r": "1% cases", "event": "survival"}
_LEVEL = 0.01


def _our_tests(folder: Path, trait: str, **options: Any) -> np.ndarray:
    """The p-value of each variant."""
    options |= {"threads": 1, "progress": False, "effect_size": "one_step"}
    if trait.startswith("event"):
        options = {"method": "spacox"} | options
    return ps.run_gwas(folder / "array", folder / "traits.tsv", COVARIATES, **_model([trait]) | options)[
        "p_value"
    ].to_numpy()


def _model(traits: list[str]) -> dict[str, Any]:
    if traits[0].startswith("event"):
        return {"event": traits[0], "time": traits[0].replace("event", "time")}
    return {"trait": traits, "family": "auto"}


def _regenie_tests(folder: Path, trait: str, pred_list: Path, n_variants: int) -> np.ndarray:
    correction = {"q": [], "e": ["--firth", "--approx"]}.get(trait[0], ["--spa"])
    command = regenie.command(2, folder, [trait], folder / "tested", "--pred", pred_list, "--minMAC", 1, *correction)
    subprocess.run(command, check=True, capture_output=True)
    table = pd.read_csv(folder / f"tested_{trait.replace('event', 'time')}.regenie", sep=" ", index_col="ID")
    return 10 ** -table["LOG10P"].reindex([f"v{k}" for k in range(n_variants)]).to_numpy()


def _cohort(kind: str, n: int, n_variants: int, seed: int, n_traits: int) -> list[dict[str, Any]]:
    """A row for each architecture and analysis."""
    names = list(ARCHITECTURES)[:n_traits]
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        architectures = [ARCHITECTURES[name] for name in names]
        truth = array_cohort.write(folder, n, n_variants, architectures, seed, major_region=n_variants // 30)
        people = pd.read_csv(folder / "traits.tsv", sep="\t")
        is_null = 22 * np.arange(n_variants) // n_variants % 2 == 1
        traits = [f"{kind}{k + 1}" for k in range(len(names))]
        for group in [[trait] for trait in traits] if kind == "event" else [traits]:
            ours, theirs = folder / "ours" / "pred.list", folder / "theirs_pred.list"
            given = _model(group) | {"out": ours.parent, "overwrite": True, "threads": 1, "progress": False}
            ps.fit_loco(folder / "array", folder / "traits.tsv", COVARIATES, **given)
            has_theirs = regenie.is_installed()
            if has_theirs:
                step_1 = regenie.command(1, folder, group, folder / "theirs")
                subprocess.run(step_1, check=True, capture_output=True)

            for trait in group:
                k = traits.index(trait)
                genetic = truth.genetic[k].sum(axis=0)
                analyses = {
                    "none": (_our_tests(folder, trait), np.nan),
                    "ours": (
                        _our_tests(folder, trait, method="regenie", loco=ours),
                        regenie.accuracy(ours, trait, people, genetic),
                    ),
                }
                if has_theirs and trait.replace("event", "time") in theirs.read_text().split():
                    accuracy = regenie.accuracy(theirs, trait.replace("event", "time"), people, genetic)
                    analyses["REGENIE"] = _regenie_tests(folder, trait, theirs, n_variants), accuracy
                    if k == 0:
                        analyses["ours in REGENIE"] = _regenie_tests(folder, trait, ours, n_variants), np.nan
                for analysis, (p_values, accuracy) in analyses.items():
                    chi_squares = stats.chi2.isf(np.maximum(p_values, 1e-300), 1)
                    null_mean = np.nanmean(chi_squares[is_null])
                    row = {"trait": _KINDS[kind], "architecture": names[k], "analysis": analysis, "accuracy": accuracy}
                    row |= {"null_chi_square": null_mean, "level": np.mean(p_values[is_null] < _LEVEL) / _LEVEL}
                    rows.append(row | {"signal": np.nanmean(chi_squares[truth.is_causal[k]]) / null_mean - 1})
    return rows


def run(study: Study) -> None:
    n, n_variants, n_traits = (3000, 2200, 2) if study.quick else (12_000, 11_000, 4)
    kinds = ["q"] if study.quick else list(_KINDS)
    tasks = [(kind, n, n_variants, seed, n_traits) for kind in kinds for seed in range(1, study.size(3, 2))]
    rows = pd.DataFrame([row for part in study.in_parallel(_cohort, tasks) for row in part])
    means = rows.groupby(["trait", "architecture", "analysis"], sort=False).mean()
    means["power_gain"] = (
        means["signal"] / means["signal"].xs("none", level="analysis").reindex(means.index.droplevel(2)).to_numpy()
    )
    study.show("By trait and architecture", means.reset_index())
    by_trait = (
        means.drop("ours in REGENIE", level="analysis", errors="ignore")
        .groupby(["trait", "analysis"], sort=False)
        .mean()
    )
    study.show("By trait", by_trait.reset_index())

    ours = by_trait.xs("ours", level="analysis")
    most_inflation = 1.1 if study.quick else 1.05
    study.check("largest mean chi-square of the null variants", ours["null_chi_square"].max(), high=most_inflation)
    without = by_trait.xs("none", level="analysis")
    study.check("the same without predictions", without["null_chi_square"].max(), low=most_inflation)
    study.check("largest type I error at 0.01, over that level", ours["level"].max(), high=1.6 if study.quick else 1.25)
    study.check("gain in power over no predictions, for quantitative traits", ours["power_gain"].iloc[0], low=1.1)
    study.check("the least for any kind of trait", ours["power_gain"].min(), low=0.97)
    if not regenie.is_installed():
        study.skip("the comparison with REGENIE", "regenie is not on the path")
    else:
        theirs = by_trait.xs("REGENIE", level="analysis")
        study.check("accuracy over REGENIE's, at least", (ours["accuracy"] / theirs["accuracy"]).min(), low=1)
        study.check(
            "power over that of its two steps, at least", (ours["power_gain"] / theirs["power_gain"]).min(), low=0.98
        )
        crossed = means.xs("ours in REGENIE", level="analysis")["signal"] / means.xs("ours", level="analysis")["signal"]
        study.check("its step 2 over ours, with our predictions: power", crossed.mean(), 0.9, 1.1)
    study.rows(rows)
