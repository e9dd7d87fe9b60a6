"""On imputed dosages with 45 covariate columns, each method's fast route keeps the promises made for it.

The default p-value is within 1% of the plain engine's and 10% of the exact one. Under `saddlepoint` it is within 1e-6
of the plain engine's. Threads, memory and shards change nothing beyond 1e-6, and `max_p` keeps just the rows under it.
"""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyspacrt as ps
from validation.benchmarks.measure import PYSPACRT, measure
from validation.harness import Study
from validation.rungs import plain_engine
from validation.simulators.imputed_cohort import COVARIATES, ImputedCohort

_KINDS = "anywhere", "in one ancestry group", "mostly in people who lack the trait", "only in those"
_LEVEL = 0.01
_SLOW_WHEN_PLAIN = {"quantitative": 9, "log-normal": 3, "saige": 3, "spamix": 3}
"""The plain engine takes seconds for a test on these tables of residuals, so it gets only so many small p-values."""


def _dosages(cohort: ImputedCohort, trait: str, kind: str, rng: np.random.Generator) -> np.ndarray:
    """Some carriers trade places with people at the top of the trait, so that many p-values are small."""
    values = cohort.people[trait].to_numpy()
    dosages, is_home = cohort.haplotype_chances().sum(axis=0).round(3), np.ones(values.size, dtype=bool)
    if kind == "in one ancestry group":
        is_home = cohort.ancestry == rng.integers(1, 4)
    elif kind != "anywhere":
        is_home = np.isnan(values) | (rng.random(values.size) < 0.01 * (kind != "only in those"))
    dosages *= is_home
    carriers = np.flatnonzero((dosages > 0.5) & ~np.isnan(values))
    is_home &= cohort.people["smoker"].to_numpy() == 1  # This makes an interaction too.
    highest = np.flatnonzero(is_home & (values >= np.nanquantile(values, 0.99)))
    count = min(rng.poisson(0.5 * np.sqrt(carriers.size) + 1), carriers.size, highest.size)
    for pair in zip(rng.choice(carriers, count, replace=False), rng.choice(highest, count, replace=False), strict=True):
        dosages[list(pair)] = dosages[list(pair[::-1])]
    return dosages


def _write(folder: Path, n: int, variants: int) -> None:
    """The first half of the variants are made for y1, and the others for q1."""
    import pgenlib

    cohort, rng = ImputedCohort(n, 20, seed=7), np.random.default_rng(8)
    cohort.write_genotypes(folder, variants)
    with pgenlib.PgenWriter(bytes(folder / "imputed.pgen"), n, variants, False, dosage_present=True) as file:
        for k in range(variants):
            file.append_dosages(_dosages(cohort, "y1" if 2 * k < variants else "q1", _KINDS[k % len(_KINDS)], rng))
    cohort.write_grm(folder / "kin")
    cohort.write_loco(folder / "y1.loco")
    cohort.people["log_normal"] = np.exp(cohort.people["q1"] * 0.8)
    cohort.write_people(folder / "people.tsv", list(cohort.people))


def _gaps(table: pd.DataFrame, other: pd.DataFrame) -> pd.Series:
    """Relative, between the p-values. It is infinite where the statuses differ as to whether there is a test."""
    table, other = table.reset_index(drop=True), other.reset_index(drop=True)
    gaps = np.expm1(np.log(10) * (table["neg_log_10_p_value"] - other["neg_log_10_p_value"]).abs()).fillna(np.inf)
    return gaps.mask((table["status"] == "degenerate") != (other["status"] == "degenerate"), np.inf)


def _one_method(folder: Path, name: str, options: dict[str, Any]) -> dict[str, Any]:
    scan = partial(ps.run_gwas, folder / "imputed.pgen", folder / "people.tsv", COVARIATES, threads=1, **options)
    default = scan()
    with plain_engine(for_every_test=True):
        exact = scan(tail="exact", effect_size="one_step")
    is_small = np.minimum(default["p_value"], exact["p_value"]) < _LEVEL
    row = {"method": name, "tests": len(default), "small": is_small.sum()}
    row |= {"bounded": (default["tail"] == "bounded").sum(), "from_exact": _gaps(default, exact)[is_small].max()}
    some = default[is_small][: _SLOW_WHEN_PLAIN[name]] if name in _SLOW_WHEN_PLAIN else default
    chosen = {"variants": some["id"].tolist(), "effect_size": "one_step"}
    strict = scan(**chosen, tail="saddlepoint")
    with plain_engine():
        row["from_plain"] = _gaps(some, scan(**chosen)).max()
        row["saddlepoint_from_plain"] = _gaps(strict, scan(**chosen, tail="saddlepoint")).max()
    kept, wanted = scan(max_p=_LEVEL), default[default["p_value"] < _LEVEL]
    return row | {"max_p": _gaps(kept, wanted).max() if kept["id"].tolist() == wanted["id"].tolist() else np.inf}


def _methods(study: Study, folder: Path, variants: int) -> dict[str, dict[str, Any]]:
    ids = [f"v{k}" for k in range(variants)]
    binary = {"trait": "y1", "variants": ids[: variants // 2]}
    quantitative = {"family": "gaussian", "variants": ids[variants // 2 :]}
    methods: dict[str, Any] = {"binary": binary, "quantitative": quantitative | {"trait": "q1"}}
    further: dict[str, Any] = {
        "log-normal": quantitative | {"trait": "log_normal"},
        "regenie": binary | {"method": "regenie", "loco": folder / "y1.loco"},
        "saige": binary | {"method": "saige", "grm": folder / "kin"},
        "spagrm": binary | {"method": "spagrm", "grm": folder / "kin"},
        "spamix": binary | {"method": "spamix"},
        "spage": binary | {"method": "spage", "environment": "smoker"},
    }
    return methods if study.quick else methods | further


def _resources(study: Study, folder: Path) -> None:
    """Twenty traits, which a small budget takes in two passes."""
    model = "--pheno", folder / "people.tsv", "--trait", "y1-y20", "--covariates", ",".join(COVARIATES)
    command = [*PYSPACRT, "gwas", folder / "imputed.pgen", *model, "--no-report", "--format", "parquet"]
    runs: dict[str, list[Any]] = {
        "one thread": ["--threads", 1],
        "two threads": ["--threads", 2],
        "less memory": ["--memory", "1200M"],
    }
    for name, options in runs.items():
        measure([*command, *options, "--out", folder / name])
    for shard in ("1/2", "2/2"):
        measure([*command, "--shard", shard, "--out", folder / "shards"])
    measure([*PYSPACRT, "merge", folder / "shards"])
    first = ps.read_run(folder / "one thread").results
    for name in ("two threads", "less memory", "shards"):
        study.check(f"{name}: largest gap", _gaps(ps.read_run(folder / name).results, first).max(), high=1e-6)


def run(study: Study) -> None:
    variants = study.size(240, 40)
    with tempfile.TemporaryDirectory() as name:
        _write(folder := Path(name), study.size(100_000, 30_000), variants)
        tasks = [(folder, *method) for method in _methods(study, folder, variants).items()]
        _judge(study, pd.DataFrame(study.in_parallel(_one_method, tasks)))
        if not study.quick:
            _resources(study, folder)


def _judge(study: Study, table: pd.DataFrame) -> None:
    bounds = {"from_plain": 0.01, "from_exact": 0.1, "saddlepoint_from_plain": 1e-6, "max_p": 0.01}
    for row in table.to_dict("records"):
        for column, bound in bounds.items():
            study.check(f"{row['method']}: largest gap, {column}", row[column], high=bound)
    study.rows(table)
    study.show("Largest relative gaps", table)
