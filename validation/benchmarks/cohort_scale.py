"""A GWAS of 500,000 people stays within --memory, and its time follows the carriers, not the cohort."""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from validation.benchmarks.measure import PYSPACRT, machine, measure
from validation.harness import Study
from validation.simulators.workloads import COVARIATES, write_cohort, write_exomes

_BUDGETS = {".bed": 1024, ".pgen": 2048}


def _measured(study: Study, kind: str, n: int, variants: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        prefix = Path(folder, "cohort")
        row = {"genotypes": kind, "people": n, "variants": variants}
        if kind == ".bed":
            write_cohort(prefix, n, variants)
        else:
            row["carriers"] = write_exomes(prefix, n, variants)
        model = "--pheno", prefix.with_suffix(".pheno"), "--trait", "y0", "--covariates", ",".join(COVARIATES)
        run = "--memory", f"{_BUDGETS[kind]}M", "--threads", 1, "--out", Path(folder, "out"), "--overwrite"
        found = measure([*PYSPACRT, "gwas", prefix.with_suffix(kind), *model, *run], 2 if kind == ".bed" else 1)
    study.check(f"{kind}, {n:,} people: peak megabytes", found.megabytes, high=_BUDGETS[kind])
    return row | {"seconds": found.seconds, "megabytes": found.megabytes}


def run(study: Study) -> None:
    people = study.size(100_000, 10_000)
    common = [_measured(study, ".bed", n, study.size(10_000, 500)) for n in (people, 5 * people)]
    study.check("five times the people: time", common[1]["seconds"] / common[0]["seconds"], high=5.5)
    small, large = (_measured(study, ".pgen", n, study.size(1_000_000, 10_000)) for n in (people, 5 * people))
    carriers = large["carriers"] / small["carriers"]
    growth = large["seconds"] / small["seconds"]
    study.check(
        f"exomes, five times the people and {carriers:.2f} times the carriers: time", growth, high=1.25 * carriers
    )
    table = pd.DataFrame([*common, small, large])
    study.rows(table)
    study.show(f"On one thread; {machine()}", table)
