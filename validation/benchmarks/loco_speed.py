"""Step 1 on one thread: its speed and accuracy against REGENIE's, its memory, and how its time grows."""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from validation.against_r import regenie
from validation.benchmarks.measure import PYSPACRT, Measured, machine, measure
from validation.harness import Study
from validation.simulators import array_cohort
from validation.simulators.array_cohort import COVARIATES, Architecture

_TRAITS = [f"q{k}" for k in range(1, 11)]
_ARCHITECTURES = [Architecture(0.4, share) for share in (0.1, 1, 0.3, 0.03, 0.01) * 2]
_BUDGET = 2048


def _ours(folder: Path, traits: list[str], *options: Any) -> Measured:
    inputs = [folder / "array", "--pheno", folder / "traits.tsv", "--covariates", ",".join(COVARIATES)]
    running = ["--threads", 1, "--memory", f"{_BUDGET}M", "--out", folder / "ours", "--overwrite"]
    return measure([*PYSPACRT, "loco", *inputs, "--trait", ",".join(traits), "--family", "auto", *running, *options])


def _against_regenie(study: Study, folder: Path, traits: list[str], truth: array_cohort.Truth) -> dict[str, Any]:
    ours = _ours(folder, traits)
    name = f"{len(traits)} of {traits[0][0]}"
    people = pd.read_csv(folder / "traits.tsv", sep="\t")

    def accuracy(pred_list: Path) -> float:
        values = [
            regenie.accuracy(pred_list, trait, people, truth.genetic[k].sum(axis=0)) for k, trait in enumerate(traits)
        ]
        return sum(values) / len(values)

    row: dict[str, Any] = {
        "traits": name,
        "seconds": ours.seconds,
        "MB": ours.megabytes,
        "accuracy": accuracy(folder / "ours/pred.list"),
    }
    study.check(f"{name}: peak MB", ours.megabytes, high=_BUDGET)
    if not regenie.is_installed():
        study.skip(f"{name}: the comparison with REGENIE", "regenie is not on the path")
        return row
    theirs = measure(regenie.command(1, folder, traits, folder / "theirs", "--lowmem"))
    row |= {"regenie_seconds": theirs.seconds, "regenie_MB": theirs.megabytes}
    row["regenie_accuracy"] = accuracy(folder / "theirs_pred.list")
    study.check(f"{name}: speed over REGENIE", theirs.seconds / ours.seconds, low=3)
    study.check(f"{name}: accuracy over REGENIE's", row["accuracy"] / row["regenie_accuracy"], low=1)
    return row


def run(study: Study) -> None:
    study.note(machine())
    n, n_variants = study.size(100_000, 40_000), study.size(50_000, 5000)
    with tempfile.TemporaryDirectory() as scratch:
        whole, half = Path(scratch, "whole"), Path(scratch, "half")
        truth = array_cohort.write(whole, n, n_variants, _ARCHITECTURES, seed=3)
        array_cohort.write(half, n // 2, n_variants, _ARCHITECTURES[:1], seed=3)
        _ours(half, _TRAITS[:1], "--region", "1", "--region", "2")  # It compiles.
        rows = [_against_regenie(study, whole, traits, truth) for traits in (_TRAITS[:1], _TRAITS)]
        study.show(f"{n:,} samples and {n_variants:,} variants", pd.DataFrame(rows))

        half_of_chromosomes = [word for number in range(1, 12) for word in ("--region", number)]
        halves = {"samples": _ours(half, _TRAITS[:1]), "variants": _ours(whole, _TRAITS[:1], *half_of_chromosomes)}
        for what, halved in halves.items():
            study.check(f"time for twice the {what}, over that", rows[0]["seconds"] / halved.seconds, high=2.2)
        study.rows(pd.DataFrame(rows))
