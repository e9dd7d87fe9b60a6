"""Small analyses that between them use every kernel, and so fill the cache."""

import contextlib
import gc
import tempfile
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import pyspacrt as ps
from pyspacrt.cli.exercise_files import write_each_format
from pyspacrt.scan import warm_up

_QUIETLY: dict[str, Any] = {"threads": 1, "progress": False}
_PEOPLE = 3000
_VARIANTS = 300


def run(part: str) -> None:
    gc.disable()  # The process is short-lived, and collecting would slow the compiler.
    with tempfile.TemporaryDirectory(prefix="pyspacrt-") as scratch, contextlib.chdir(scratch):
        warnings.simplefilter("ignore")
        globals()[part]()


def tails() -> None:
    warm_up.saddlepoints()
    warm_up.exact_tail()


def fits() -> None:
    warm_up.fits()
    warm_up.dispersion()


def single_tests() -> None:
    """One test by each tail, and then exact tails of each kind of law."""
    x, y, z = ps.simulate.crispr(rng=0)
    association = ps.simulate.gwas(rng=0)
    for tail in ("checked", "exact", "auto", "monte_carlo"):
        ps.spacrt(x, y, z, tail=tail, n_resamples=99)
        ps.glm_rr(*association, tail=tail, n_resamples=99)
    ps.spacrt(x, y, z, fit_x=ps.Lasso(), fit_y=ps.Lasso())
    ps.laws.Bernoulli(0.5).cgf(1.0)

    # The number of terms decides how an exact tail is found.
    laws = ps.laws.Rademacher(), ps.laws.Poisson(0.2), ps.laws.Empirical(np.arange(40) ** 2)
    for n_terms, law in product((12, 150, 3000), laws):
        weights = np.random.default_rng(0).normal(size=n_terms)
        standard_deviation = np.sqrt(np.sum(law.variance * weights**2))
        ps.tail_probability(law, weights, 3 * standard_deviation, tail="exact")


def screens() -> None:
    from pyspacrt.cli.demo import write_inputs

    write_inputs(Path("run"))
    given = {"guides": "run/guides.csv", "cells": "run/cells.csv", "calibration_pairs": 50, **_QUIETLY}
    ps.analyze_screen("run", **given, assign="mixture", guide_load="none", out="out", groups="batch", interactions=True)
    cells = ps.simulate.perturb_seq(n_genes=40, n_targets=5, n_controls=500, rng=0)
    choices: list[dict[str, Any]] = [
        {"power_at": 0.8},
        {"gene_fit": "once", "transform": "log"},
        {"effect_size": "one_step"},
        {},
    ]
    for options, count_type in zip(choices, (np.int32, np.int64, np.float32, np.float64), strict=True):
        ps.analyze_screen(
            cells.counts.astype(count_type), cells=cells.obs, perturbation="target", **options, **_QUIETLY
        )
    wells = cells.obs.assign(well=cells.obs["target"].astype(str) + np.resize(["a", "b"], len(cells.obs)))
    ps.analyze_screen(cells.counts, cells=wells, perturbation="target", samples="well", **_QUIETLY)


def large_screens() -> None:
    """The two sizes differ in the precision of their fits."""
    for n_cells, transform in product((3000, 70_000), ("none", "log")):
        data = ps.simulate.screen(n_cells, 64, 100, 200, n_effects=20, prevalence=300 / n_cells, rng=0)
        ps.run_screen(data.counts, data.perturbations, data.covariates, transform=transform, **_QUIETLY)
    cells = ps.simulate.perturb_seq(n_genes=100, n_targets=100, n_controls=3000, rng=0)
    ps.analyze_screen(cells.counts, cells=cells.obs, perturbation="target", gene_fit="once", **_QUIETLY)


def _cohort() -> tuple[np.ndarray, Any]:
    """Calls as people x variants, from singletons to common ones, and the people's table."""
    import pandas as pd

    rng = np.random.default_rng(0)
    frequencies = np.geomspace(3e-4, 0.4, _VARIANTS)
    calls = rng.binomial(2, frequencies, (_PEOPLE, _VARIANTS))
    # Some variants have effects, so that small p-values reach the later steps of a test.
    carries_risk = calls[:, 100::50].any(axis=1)
    risk = np.where(carries_risk, 0.1, 0.02)

    people = pd.DataFrame({"IID": [f"p{k}" for k in range(_PEOPLE)]})
    people["PC1"] = rng.normal(size=_PEOPLE)
    shared_by_pairs = np.repeat(rng.normal(size=_PEOPLE // 2), 2)  # Mixed models need a heritable trait.
    people["case"] = rng.binomial(1, risk)
    people["level"] = rng.lognormal(size=_PEOPLE) + 20 * risk + shared_by_pairs
    people["time"] = rng.exponential(size=_PEOPLE)
    return calls, people


def variants() -> None:
    """A scan by each kind of null model, a meta-analysis, and set tests."""
    from scipy import sparse

    calls, people = _cohort()
    given = {"phenotypes": people, "covariates": ["PC1"], "sample_ids": people["IID"], **_QUIETLY}
    siblings = [[1, 0.5], [0.5, 1]]
    grm = sparse.csr_array(sparse.block_diag([siblings] * (_PEOPLE // 2)))
    binary: dict[str, Any] = {"trait": "case"}
    quantitative: dict[str, Any] = {"trait": "level", "family": "gaussian"}
    methods: list[dict[str, Any]] = [
        binary,
        quantitative,
        {"method": "spacox", "event": "case", "time": "time"},
        binary | {"method": "spamix"},
        binary | {"method": "spage", "environment": "time"},
        binary | {"method": "saige", "grm": grm},
        quantitative | {"method": "saige", "grm": grm},
        quantitative | {"method": "spagrm", "grm": grm},
    ]
    tables = [ps.run_gwas(calls, **given, **method) for method in methods]
    second_study = ps.run_gwas(calls[::-1], **given, **binary)
    ps.meta_analyze([tables[0], second_study], out="meta", **_QUIETLY)
    sets = {str(first): range(first, _VARIANTS, 10) for first in range(10)}
    for trait in (binary, quantitative):
        ps.run_set_tests(calls, **given, **trait, sets=sets)


def large_cohorts() -> None:
    """These are summed in single precision."""
    calls, people = _cohort()
    copies = 10
    calls = np.tile(calls[:, ::5], (copies, 1))
    people = people.loc[people.index.tolist() * copies].drop(columns="IID").reset_index(drop=True)
    # Several binary traits share one matrix product.
    people["early"] = (people["time"] < 0.1).astype(int)
    people["late"] = (people["time"] > 2).astype(int)
    given = {"phenotypes": people, "covariates": ["PC1"], **_QUIETLY}
    ps.run_gwas(calls, **given, trait=["case", "early", "late", "level"], family="auto")
    with_outlier = people.assign(level=people["level"].mask(people.index == 0, 1e4))
    with warnings.catch_warnings(action="ignore"):
        ps.run_gwas(calls, **given | {"phenotypes": with_outlier}, trait="level", family="gaussian")
    ps.run_gwas(calls, **given, trait="case", method="spamix")
    ps.run_gwas(calls, **given, trait="case", method="spage", environment="time")


def files() -> None:
    calls, people = _cohort()
    people.to_csv("people.tsv", sep="\t", index=False)
    for name in write_each_format(calls, people["IID"].tolist()):
        for trait in ("case", "level"):
            ps.run_gwas(name, "people.tsv", ["PC1"], trait=trait, family="auto", out=f"{name}-{trait}", **_QUIETLY)


def biobanks() -> None:
    """From predictions to a meta-analysis of sets."""
    for seed, cohort in enumerate(("north", "south")):
        ps.simulate.biobank(cohort, 500, rng=seed)
        given = {"phenotypes": f"{cohort}/traits.tsv", "trait": "ldl", "family": "gaussian", **_QUIETLY}
        ps.fit_loco(f"{cohort}/array", **given, region=["1", "2"], out=f"{cohort}/step1")
        ps.run_set_tests(f"{cohort}/exome", **given, sets=f"{cohort}/genes.tsv", save_scores=True, out=f"{cohort}/sets")
    ps.meta_analyze(["north/sets", "south/sets"], **_QUIETLY)


def qtls() -> None:
    ps.simulate.qtl_study("study", 100, 30, rng=0)
    cell_types = {"B": "study/B.bed", "T": "study/T.bed"}
    for tail in ("saddlepoint", "checked"):
        options = {"cis_distance": 50_000, "tail": tail, "out": tail, "report": False, **_QUIETLY}
        ps.run_qtl("study/donors", cell_types, "study/covariates.tsv", **options)
