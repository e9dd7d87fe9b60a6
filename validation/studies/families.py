"""SPAGRM under gene dropping, with a planted effect, and beside GRAB 2 on the 1000 Genomes example."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import pyspacrt as ps
from validation.against_r.gene_dropping import compare_by_gene_dropping
from validation.harness import Skipped, Study, public_data
from validation.levels import judge_beside_naive, rejections
from validation.simulators.genotypes import polygenic, siblings

_PEOPLE = 3000
_SCENARIOS = {
    "very rare, 4 siblings": ("very rare", 4),
    "rare, 4 siblings": ("rare", 4),
    "rare, 10 siblings": ("rare", 10),
    "common, 4 siblings": ("common", 4),
}
"""Families of ten are larger than any that is enumerated whole."""
_OPTIONS: dict[str, Any] = {"method": "spagrm", "residuals": True, "effect_size": "one_step", "firth_below": 0}


def _null(scenario: str, number: int, count: int) -> list[dict[str, Any]]:
    band, size = _SCENARIOS[scenario]
    rng = np.random.default_rng([17, list(_SCENARIOS).index(scenario), number])
    genotypes = siblings(rng, band, count, _PEOPLE, size)
    background, grm = polygenic(rng, _PEOPLE, size)
    trait = np.exp(0.8 * background + 0.4 * rng.normal(size=_PEOPLE))
    versions: dict[str, dict[str, Any]] = {"spagrm": {"grm": grm}, "the normal tail": {"grm": grm, "tail": "normal"}}
    if number < 4:
        versions["without the GRM"] = {"grm": sparse.eye_array(_PEOPLE, format="csc"), "tail": "saddlepoint"}
    rows = []
    for test, version in versions.items():
        p_values = ps.run_gwas(genotypes, trait, threads=1, **_OPTIONS, **version)["p_value"]
        rows.append({"test": test, "is_naive": test != "spagrm", "scenario": scenario, **rejections(p_values)})
    return rows


def _planted_p_value(number: int) -> float:
    rng = np.random.default_rng([18, number])
    genotype, (background, grm) = siblings(rng, "common", 1, _PEOPLE, 4), polygenic(rng, _PEOPLE, 4)
    trait = background + rng.exponential(size=_PEOPLE) + 0.3 * genotype[:, 0] / genotype.std()
    return ps.run_gwas(genotype, trait, grm=grm, **_OPTIONS)["p_value"][0]


def _against_grab(study: Study) -> None:
    grab = shutil.which("grab2")
    if grab is None:
        raise Skipped("grab2 is not on PATH")
    if not study.quick:
        compare_by_gene_dropping(study, grab)
    data = public_data("1000genomes")
    prefix, people, grm = data / "1kg", data / "1kg.pheno", data / "1kg.grm.sp"
    with tempfile.TemporaryDirectory() as folder:
        common: list[Any] = [grab, "--pfile", prefix, "--sp-grm-plink2", grm, "--out", Path(folder, "grab")]
        subprocess.run([*common, "--cal-pairwise-ibd"], check=True, capture_output=True)
        (ibd,) = Path(folder).glob("*.ibd")
        tested = "--method", "SPAGRM", "--pheno", people, "--resid-name", "Resid1", "--pairwise-ibd", ibd
        subprocess.run([*common, *tested], check=True, capture_output=True)
        theirs = pd.read_csv(next(Path(folder).glob("*.SPAGRM")), sep="\t")
        options: dict[str, Any] = _OPTIONS | {"trait": "Resid1", "grm": grm, "ibd": ibd, "published": True}
        ours = ps.run_gwas(prefix.with_suffix(".pgen"), people, **options)
    both = ours.merge(theirs, left_on="id", right_on="ID").dropna(subset=["P", "p_value"])
    gaps = np.abs(both["p_value"] / both["P"] - 1)
    refined = gaps[both["z"].abs() > 2]
    study.note(f"{len(both):,} variants; {refined.size} have |z| > 2, where p differs by {refined.max():.2g} at most.")
    study.check("GRAB 2: median relative difference in p", gaps.median(), high=0.01)
    study.check("GRAB 2: the same where |z| > 2", refined.median(), high=0.05)


def run(study: Study) -> None:
    tasks = [(scenario, k, study.size(5000, 1500)) for scenario in _SCENARIOS for k in range(study.size(20, 1))]
    judge_beside_naive(study, pd.DataFrame([row for rows in study.in_parallel(_null, tasks) for row in rows]))
    planted = np.array([_planted_p_value(k) for k in range(study.size(50, 5))])
    study.check("a variant with 4% of the variance: share found at 5e-8", float(np.mean(planted < 5e-8)), low=0.8)
    try:
        _against_grab(study)
    except Skipped as reason:
        study.skip("the comparison with GRAB 2", reason)
