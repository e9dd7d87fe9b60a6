"""A GWAS keeps to the least --memory that it accepts, as its traits, files, chromosomes, covariates and cores grow."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from validation.benchmarks.measure import PYSPACRT, measure
from validation.harness import Study
from validation.simulators.imputed_cohort import COVARIATES, ImputedCohort
from validation.simulators.workloads import write_cohort


def _measured(study: Study, name: str, folder: Path, *arguments: Any, more: int = 0) -> dict[str, Any]:
    """The budget is `more` megabytes over the least."""
    command = [*PYSPACRT, "gwas", *map(str, arguments), "--out", str(folder / "out"), "--overwrite"]
    refusal = subprocess.run([*command, "--memory", "1M"], capture_output=True, text=True).stderr
    if not (least := re.search(r"raise it to\s+(\d+)M", refusal)):
        raise RuntimeError(f"{name}: a budget of 1M gave no advice:\n{refusal}")
    budget = int(least[1]) + more
    used = measure([*command, "--memory", f"{budget}M"])
    study.check(f"{name}: peak megabytes ({used.seconds:.3g} s)", used.megabytes, high=budget)
    return {"run": name, "budget": budget, "megabytes": used.megabytes, "seconds": used.seconds}


def _large_cohort(study: Study, folder: Path) -> list[dict[str, Any]]:
    cohort = ImputedCohort(study.size(100_000, 10_000), 40)
    cohort.write_genotypes(folder, study.size(660, 110))
    cohort.write_grm(folder / "kin")
    cohort.write_loco(folder / "y1.loco")
    (folder / "pred.list").write_text("".join(f"y{k} y1.loco\n" for k in range(1, 5)))
    rng = np.random.default_rng(0)
    extra = pd.DataFrame(rng.normal(size=(len(cohort.people), 100)), cohort.people.index).add_prefix("x")
    cohort.people = cohort.people.join(extra).join(np.exp(extra.iloc[:, :16]).add_prefix("log_normal_"))
    cohort.write_people(folder / "people.tsv", list(cohort.people))
    given = folder / "imputed.pgen", "--pheno", folder / "people.tsv", "--covariates", ",".join(COVARIATES)
    runs: dict[str, tuple[Any, ...]] = {
        "one trait": ("--trait", "y1"),
        "40 binary traits": ("--trait", "y1-y40"),
        "16 log-normal traits": ("--trait", "log_normal_x0-log_normal_x15", "--family", "gaussian"),
        "145 covariate columns": ("--trait", "y1-y4", "--covariates", "x0-x99"),
        "LOCO, four traits": ("--trait", "y1-y4", "--method", "regenie", "--loco", folder / "pred.list"),
        "saige, two traits": ("--trait", "y1-y2", "--method", "saige", "--grm", folder / "kin"),
        "spage": ("--trait", "y1", "--method", "spage", "--environment", "smoker"),
    }
    rows = [_measured(study, name, folder, *given, *options) for name, options in runs.items()]
    return [*rows, _measured(study, "40 binary traits, two threads", folder, *given, "--trait", "y1-y40", more=400)]


def _many_traits_and_files(study: Study, folder: Path) -> list[dict[str, Any]]:
    prefix, count = folder / "small", study.size(1000, 40)
    people = write_cohort(prefix, study.size(5000, 400), study.size(512, 250))
    traits = np.random.default_rng(1).binomial(1, 0.1, (len(people), count))
    people[["age"]].join(pd.DataFrame(traits, people.index).add_prefix("t")).to_csv(folder / "traits.tsv", sep="\t")
    table = "--pheno", folder / "traits.tsv", "--covariates", "age", "--trait"
    every = f"{prefix}.bed", *table, f"t0-t{count - 1}"
    rows = [
        _measured(study, f"{count:,} traits, to Parquet", folder, *every, "--format", "parquet"),
        _measured(study, f"{count:,} traits, max_p", folder, *every, "--max-p", 1e-4),
    ]
    files = [folder / f"part{k}" for k in range(study.size(200, 5))]
    for file in files:
        write_cohort(file, len(people), 50)
        file.with_suffix(".bim").write_text("".join(f"1 {file.name}_{k} 0 {k + 1} G A\n" for k in range(50)))
    return [*rows, _measured(study, f"{len(files)} files", folder, *files, *table, "t0")]


def run(study: Study) -> None:
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame([*_large_cohort(study, Path(folder)), *_many_traits_and_files(study, Path(folder))])
    study.rows(table)
