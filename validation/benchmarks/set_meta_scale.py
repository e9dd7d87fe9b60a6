"""An exome's meta-analysis of sets on one thread: what the scores cost each cohort, and the time to combine them."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pyspacrt as ps
from validation.benchmarks.measure import PYSPACRT, machine, measure
from validation.harness import Study
from validation.simulators.consortium import VARIANTS_A_SET, consortium, rare_sets, saved_scores

_BUDGET = 1024


def run(study: Study) -> None:
    study.note(machine())
    n_sets = study.size(20_000, 500)
    rows = []
    for n_cohorts in (2, 20):
        rng = np.random.default_rng(n_cohorts)
        people = consortium(rng, 60_000, n_cohorts).people
        genotypes = rare_sets(rng, people, n_sets, most_copies=200, linkage=0.1)
        with tempfile.TemporaryDirectory() as scratch:
            started = time.perf_counter()
            runs = saved_scores(Path(scratch), genotypes, people, "case")
            row = {"cohorts": n_cohorts, "seconds_a_cohort": (time.perf_counter() - started) / n_cohorts}
            row["stored_MB"] = sum((run / "scores.npz").stat().st_size for run in runs) / 2**20
            out = Path(scratch, "meta")
            tests = ["--tests", "burden,skat,skat_o,acat_v,cauchy"]
            combined = measure(
                [*PYSPACRT, "meta", *runs, *tests, "--threads", 1, "--memory", f"{_BUDGET}M", "--out", out]
            )
            results = ps.read_run(out).results
        rows.append(row | {"seconds": combined.seconds, "peak_MB": combined.megabytes})
        study.check(f"{n_cohorts} cohorts: peak MB", combined.megabytes, high=_BUDGET)
        study.check(f"{n_cohorts} cohorts: share of the tests that are ok", np.mean(results["status"] == "ok"), low=1)
        level = np.mean(results["set_p_value"] < 0.01) / 0.01
        study.check(
            f"{n_cohorts} cohorts: type I error at 0.01, over that level", level, high=study.size(125, 250) / 100
        )
    study.show(f"{n_sets:,} sets of {VARIANTS_A_SET} variants, in 60,000 samples", pd.DataFrame(rows))
    study.rows(pd.DataFrame(rows))
