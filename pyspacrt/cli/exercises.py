"""Small analyses that between them use every kernel, and so fill the cache."""

import contextlib
import gc
import struct
import tempfile
import warnings
import zlib
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import pyspacrt as ps
from pyspacrt.io.genotypes.plink import write_bed
from pyspacrt.scan import warm_up

_QUIETLY: dict[str, Any] = {"threads": 1, "progress": False}
_PEOPLE = 3000


def run(part: str) -> None:
    gc.disable()  # The process is short-lived, and collecting would slow the compiler.
    with tempfile.TemporaryDirectory(prefix="pyspacrt-") as scratch, contextlib.chdir(scratch):
        warnings.simplefilter("ignore")
        globals()[part]()


def tails() -> None:
    warm_up.exact_tail()


def fits() -> None:
    warm_up.fits()
    warm_up.single_test()


def single_tests() -> None:
    x, y, z = ps.simulate.crispr(rng=0)
    for tail in ("checked", "exact", "auto", "monte_carlo"):
        ps.spacrt(x, y, z, tail=tail, n_resamples=99)
        ps.glm_rr(*ps.simulate.gwas(rng=0), tail=tail, n_resamples=99)
    ps.spacrt(x, y, z, fit_x=ps.Lasso(), fit_y=ps.Lasso())
    ps.laws.Bernoulli(0.5).cgf(1.0)
    for size in (12, 150, 3000):
        weights = np.random.default_rng(0).normal(size=size)
        for law in (ps.laws.Rademacher(), ps.laws.Poisson(0.2), ps.laws.Empirical(np.arange(40) ** 2)):
            ps.tail_probability(law, weights, 3 * np.sqrt(np.sum(law.variance * weights**2)), tail="exact")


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
    calls = rng.binomial(2, np.geomspace(3e-4, 0.4, 300), (_PEOPLE, 300))
    risk = np.where(calls[:, 100::50].any(axis=1), 0.1, 0.02)
    people = pd.DataFrame({"IID": [f"p{k}" for k in range(_PEOPLE)], "PC1": rng.normal(size=_PEOPLE)})
    shared_by_pairs = np.repeat(rng.normal(size=_PEOPLE // 2), 2)  # Mixed models need a heritable trait.
    traits = {"case": rng.binomial(1, risk), "level": rng.lognormal(size=_PEOPLE) + 20 * risk + shared_by_pairs}
    return calls, people.assign(**traits, time=rng.exponential(size=_PEOPLE))


def variants() -> None:
    from scipy import sparse

    calls, people = _cohort()
    given = {"phenotypes": people, "covariates": ["PC1"], "sample_ids": people["IID"], **_QUIETLY}
    grm = sparse.csr_array(sparse.kron(sparse.eye_array(_PEOPLE // 2), [[1, 0.5], [0.5, 1]]))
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
    ps.meta_analyze([tables[0], ps.run_gwas(calls[::-1], **given, **binary)], out="meta", **_QUIETLY)
    for trait in (binary, quantitative):
        ps.run_set_tests(calls, **given, **trait, sets={str(k): range(k, 300, 10) for k in range(10)})


def large_cohorts() -> None:
    """These are summed in single precision."""
    calls, people = _cohort()
    calls, people = np.tile(calls[:, ::5], (10, 1)), people.loc[people.index.tolist() * 10].drop(columns="IID")
    people = people.assign(early=1 * (people["time"] < 0.1), late=1 * (people["time"] > 2)).reset_index(drop=True)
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
    for name in _write_genotypes(calls, people["IID"].tolist()):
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


def _write_genotypes(calls: np.ndarray, ids: list[str]) -> list[str]:
    """In each format that this install can read. Returns the files' names."""
    count = calls.shape[1]
    write_bed(Path("a"), calls.T, ids, [f"v{k}" for k in range(count)])
    names = ["a.bed"]
    if find_spec("pgenlib"):
        import pgenlib

        Path("b.psam").write_text("#IID\n" + "\n".join(ids) + "\n")
        Path("b.pvar").write_text(
            "#CHROM\tPOS\tID\tREF\tALT\n" + "".join(f"1\t{k + 1}\tv{k}\tG\tA\n" for k in range(count))
        )
        with pgenlib.PgenWriter(b"b.pgen", len(ids), count, False) as writer:
            writer.append_biallelic_batch(np.ascontiguousarray(calls.T, np.int8))
        names.append("b.pgen")
    if find_spec("deflate") and find_spec("zstandard"):
        for bits in (8, 16, 32):
            Path(f"c{bits}.bgen").write_bytes(_bgen(calls, ids, bits))
            names.append(f"c{bits}.bgen")
    if find_spec("cyvcf2"):
        head = '##fileformat=VCFv4.2\n##contig=<ID=1>\n##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
        rows = [["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *ids]]
        spelled = np.array(["0/0", "0/1", "1/1"])[calls.T]
        rows += [["1", str(k + 1), f"v{k}", "G", "A", ".", ".", ".", "GT", *row] for k, row in enumerate(spelled)]
        Path("d.vcf").write_text(head + "".join("\t".join(row) + "\n" for row in rows))
        names.append("d.vcf")
    return names


def _bgen(calls: np.ndarray, ids: list[str], bits: int) -> bytes:
    """Layout 2, compressed by zlib, with so many bits to a probability."""

    def text(value: str, length_code: str = "H") -> bytes:
        return struct.pack(f"<{length_code}", len(value)) + value.encode()

    n, count = calls.shape
    names = b"".join(map(text, ids))
    head = (
        struct.pack("<III4sI", 20, count, n, b"bgen", 1 | 2 << 2 | 1 << 31)
        + struct.pack("<II", 8 + len(names), n)
        + names
    )
    records = []
    for k, column in enumerate(calls.T):
        chances = ((2**bits - 1) * (column[:, None] == [0, 1])).astype(f"<u{bits // 8}")
        data = struct.pack("<IHBB", n, 2, 2, 2) + bytes([2] * n) + bytes([0, bits]) + chances.tobytes()
        site = text(f"v{k}") * 2 + text("1") + struct.pack("<IH", k + 1, 2) + text("G", "I") + text("A", "I")
        packed = zlib.compress(data)
        records.append(site + struct.pack("<II", len(packed) + 4, len(data)) + packed)
    return struct.pack("<I", len(head)) + head + b"".join(records)
