"""Time grows linearly, and memory stays within --memory, at ten times the cells and at ten times the pairs."""

import tempfile
from pathlib import Path

import pandas as pd

from validation.benchmarks.measure import PYSPACRT, machine, measure
from validation.harness import Study
from validation.simulators.workloads import write_pairs, write_screen

BUDGET, GENES, TARGETS = 1024, 600, 1500


def run(study: Study) -> None:
    cells, pairs, rows = study.size(50_000, 5000), study.size(8000, 1000), {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for label, own_cells, own_pairs in study.progress(
            [
                ("base", cells, pairs),
                ("ten times the pairs", cells, 10 * pairs),
                ("ten times the cells", 10 * cells, pairs),
            ]
        ):
            arguments = write_screen(folder, own_cells, GENES, TARGETS) + write_pairs(
                folder / "pairs.csv", GENES, TARGETS, own_pairs
            )
            found = measure(
                [
                    *PYSPACRT,
                    "screen",
                    *arguments,
                    "--memory",
                    f"{BUDGET}M",
                    "--threads",
                    2,
                    "--out",
                    folder / "out",
                    "--overwrite",
                ],
                2,
            )
            rows[label] = {
                "run": label,
                "cells": own_cells,
                "pairs": own_pairs,
                "seconds": found.seconds,
                "megabytes": found.megabytes,
            }
            study.check(f"{label}: peak megabytes", found.megabytes, high=BUDGET)
            if label != "base":
                study.check(f"{label}: time over the base run's", found.seconds / rows["base"]["seconds"], high=11)
    study.rows(pd.DataFrame(rows.values()))
    study.show(
        f"{GENES} genes and {TARGETS:,} targets from an .h5ad stored by cell; {machine()}", pd.DataFrame(rows.values())
    )
