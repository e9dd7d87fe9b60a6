"""The paper's Gasperini screen at full size, simulated, from a file: its cis pairs, and all 80 million.

It needs 25 GB of scratch space.
"""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from pyspacrt.io.results.files import read_table
from validation.benchmarks.measure import PYSPACRT, machine, measure
from validation.harness import Study
from validation.simulators.workloads import write_pairs, write_screen


def _judged(study: Study, name: str, arguments: list[str], out: Path, pairs: int, most_seconds: int) -> dict[str, Any]:
    found = measure([*PYSPACRT, "screen", *arguments, "--threads", 2, "--format", "parquet", "--out", out])
    tested = small = 0
    for frame in read_table(out / "results.parquet", ["p_value"]):
        tested += frame["p_value"].notna().sum()
        small += (frame["p_value"] < 0.05).sum()
    study.check(f"{name}: seconds on two threads", found.seconds, high=most_seconds)
    study.check(f"{name}: peak megabytes", found.megabytes, high=4000)
    study.check(f"{name}: pairs with a p-value", tested, low=pairs)
    study.check(f"{name}: share of p-values under 0.05", small / pairs, 0.035, 0.06)
    return {"run": name, "pairs": pairs, "seconds": found.seconds, "megabytes": found.megabytes}


def run(study: Study) -> None:
    cells, genes, targets, pairs = (5000, 300, 200, 2000) if study.quick else (207_324, 13_135, 6105, 85_000)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        arguments = write_screen(folder, cells, genes, targets)
        size = (folder / "screen.h5ad").stat().st_size / 1e9
        study.note(f"{cells:,} cells, {genes:,} genes and {targets:,} targets in {size:.1f} GB; {machine()}.")
        cis = arguments + write_pairs(folder / "pairs.csv", genes, targets, pairs)
        rows = [
            _judged(study, "cis", cis, folder / "cis", pairs, 600),
            _judged(study, "all pairs", arguments, folder / "all", genes * targets, 900),
        ]
    study.rows(pd.DataFrame(rows))
