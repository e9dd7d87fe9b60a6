"""A GWAS of 500,000 people takes five times as long as one of 100,000 at most, and stays within --memory."""

import tempfile
from pathlib import Path

import pandas as pd

from validation.harness import Study
from validation.measure import PYSPACRT, machine, measure
from validation.workloads import COVARIATES, write_cohort

BUDGET = 1024


def run(study: Study) -> None:
    people, variants, rows = study.size(100_000, 10_000), study.size(10_000, 500), []
    for n in study.progress([people, 5 * people]):
        with tempfile.TemporaryDirectory() as folder:
            write_cohort(prefix := Path(folder, "cohort"), n, variants)
            model = "--pheno", prefix.with_suffix(".pheno"), "--trait", "y0", "--covariates", ",".join(COVARIATES)
            run = "--memory", f"{BUDGET}M", "--threads", 1, "--out", Path(folder, "out"), "--overwrite"
            found = measure([*PYSPACRT, "gwas", prefix, *model, *run], 2)
        rows.append({"people": n, "variants": variants, "seconds": found.seconds, "megabytes": found.megabytes})
        study.check(f"{n:,} people: peak megabytes", found.megabytes, high=BUDGET)
    study.check("five times the people: time", rows[1]["seconds"] / rows[0]["seconds"], high=5.5)
    study.rows(pd.DataFrame(rows))
    study.show(f"From a .bed, on one thread; {machine()}", pd.DataFrame(rows))
