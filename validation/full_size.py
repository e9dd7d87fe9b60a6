"""The paper's Gasperini analysis at full size, simulated, from a file on disk. It needs 14 GB of scratch space."""

import tempfile
from pathlib import Path

import pandas as pd

from validation.harness import Study
from validation.measure import PYSPACRT, machine, measure
from validation.workloads import write_pairs, write_screen


def run(study: Study) -> None:
    cells, genes, targets, pairs = (5000, 300, 200, 2000) if study.quick else (207_324, 13_135, 6105, 85_000)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        arguments = write_screen(folder, cells, genes, targets) + write_pairs(
            folder / "pairs.csv", genes, targets, pairs
        )
        size = (folder / "screen.h5ad").stat().st_size / 1e9
        found = measure([*PYSPACRT, "screen", *arguments, "--threads", 2, "--out", folder / "out"])
        results = pd.read_csv(folder / "out" / "results.tsv", sep="\t")
    study.note(
        f"{cells:,} cells, {genes:,} genes, {targets:,} targets and {pairs:,} null pairs in {size:.1f} GB; {machine()}."
    )
    study.rows(pd.DataFrame([{"cells": cells, "pairs": pairs, "seconds": found.seconds, "megabytes": found.megabytes}]))
    study.check("seconds on two threads", found.seconds, high=600)
    study.check("peak megabytes", found.megabytes, high=4000)
    study.check("pairs with a p-value", results["p_value"].notna().sum(), low=pairs)
    study.check("share of p-values under 0.05", (results["p_value"] < 0.05).mean(), 0.035, 0.06)
