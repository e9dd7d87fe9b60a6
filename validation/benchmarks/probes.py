"""Timed calls, each run by `measure.probe` in a fresh process. Imports are local, since a peer's Python lacks ours."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np


def _fastest(call: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)


def _megabytes(field: str) -> float:
    return (
        next(
            int(line.split()[1])
            for line in Path("/proc/self/status").read_text().splitlines()
            if line.startswith(field)
        )
        / 1024
    )


def _screen(folder: str, genes: int | None) -> dict[str, Any]:
    """The cis workload or, with `genes`, that many genes against every target."""
    import pandas as pd
    from scipy import sparse

    counts, targets = (sparse.load_npz(f"{folder}/{name}.npz") for name in ("counts", "perturbations"))
    counts = counts[:, :genes] if genes else counts
    names = {
        "gene_names": [f"gene_{k + 1}" for k in range(counts.shape[1])],
        "target_names": [f"target_{k + 1}" for k in range(targets.shape[1])],
    }
    pairs = None if genes else pd.read_csv(f"{folder}/pairs.csv")[["response_id", "grna_target"]]
    return {
        "counts": counts,
        "perturbations": targets,
        "covariates": np.load(f"{folder}/covariates.npy"),
        "pairs": pairs,
        **names,
    }


def screen(
    folder: str, genes: int | None, options: dict[str, Any], batches: int = 0, source: str | None = None
) -> dict[str, float]:
    """`source` is a folder with another release of the package."""
    sys.path[:0] = [source] if source else []
    import pyspacrt as ps

    inputs = _screen(folder, genes) | options
    if batches:
        batch = np.random.default_rng(0).integers(batches + 1, size=len(inputs["covariates"]))
        inputs["covariates"] = np.column_stack([inputs["covariates"], np.eye(batches + 1)[batch, 1:]])
    before = _megabytes("VmRSS")
    return {"seconds": _fastest(lambda: ps.run_screen(**inputs), 4), "megabytes": _megabytes("VmHWM") - before}


def pysceptre(folder: str, genes: int | None) -> dict[str, Any]:
    from importlib import metadata

    import pandas as pd
    from pysceptre import run_discovery_analysis

    workload = _screen(folder, genes)
    targets = workload["perturbations"]
    cells = dict(zip(workload["target_names"], np.split(targets.indices, targets.indptr[1:-1]), strict=True))
    every = pd.MultiIndex.from_product(
        [workload["gene_names"], list(cells)], names=["response_id", "grna_target"]
    ).to_frame(index=False)
    arguments = (
        workload["counts"].T.tocsr(),
        workload["gene_names"],
        np.column_stack([np.ones(targets.shape[0]), workload["covariates"]]),
        cells,
    )
    run_discovery_analysis(*arguments, every[:1], seed=1)  # compiles its kernels
    seconds = _fastest(lambda: run_discovery_analysis(*arguments, every if genes else workload["pairs"], seed=1), 1)
    return {"seconds": seconds, "version": metadata.version("pysceptre")}


def perturb_seq(folder: str) -> dict[str, float]:
    import pandas as pd
    from scipy import sparse

    import pyspacrt as ps
    from validation.rungs import counted_pairs

    cells, counts = pd.read_csv(f"{folder}/perturb_seq.csv"), sparse.load_npz(f"{folder}/perturb_seq.npz")
    codes, names = pd.factorize(cells.pop("target"))
    targets = sparse.csc_array((np.ones(codes.size, np.int8), (np.arange(codes.size), codes)))
    options: dict[str, Any] = {"target_names": names, "control_targets": ["non-targeting"], "gene_fit": "once"}
    run = partial(ps.run_screen, counts, targets, cells, **options, threads=1)
    with counted_pairs() as routes:
        run()
    return {"seconds": _fastest(run), **routes}


def illico(folder: str) -> dict[str, Any]:
    """With the counts stored by cell or by gene, whichever is faster."""
    from importlib import metadata

    import anndata
    import pandas as pd
    from illico import asymptotic_wilcoxon
    from scipy import sparse

    obs, counts = pd.read_csv(f"{folder}/perturb_seq.csv").rename(str), sparse.load_npz(f"{folder}/perturb_seq.npz")
    forms = [anndata.AnnData(form(counts, dtype="f4"), obs) for form in (sparse.csr_matrix, sparse.csc_matrix)]
    times = [_fastest(partial(asymptotic_wilcoxon, inputs, False, "target", "non-targeting"), 2) for inputs in forms]
    return {"seconds": min(times), "version": metadata.version("illico")}


def whole_screens(folder: str) -> dict[str, float]:
    """The cis workload through `analyze_screen`, with ten of its targets taken for control guides."""
    import pandas as pd

    import pyspacrt as ps

    data = _screen(folder, None)
    names = data["target_names"]
    inputs = {
        "gene_names": data["gene_names"],
        "assignments": pd.DataFrame.sparse.from_spmatrix(data["perturbations"], columns=names),
        "guides": pd.DataFrame({"grna_id": names, "grna_target": ["NT"] * 10 + names[10:]}),
        "cells": pd.DataFrame(data["covariates"]).rename(columns=str).assign(group=lambda cells: cells.index % 4),
        "covariates": list(map(str, range(data["covariates"].shape[1]))),
        "pairs": data["pairs"],
    }
    run = partial(ps.analyze_screen, data["counts"], **inputs, calibration_pairs=0, moi="high", threads=1)
    options: dict[str, dict[str, Any]] = {
        "plain": {"adjust_depth": False, "guide_noise": "none", "guide_load": "none"},
        "the default depth and guide noise": {"guide_load": "none"},
        "those, and the other targets' guide load": {"guide_load": "others"},
        "groups": {"guide_load": "none", "groups": "group"},
    }
    return {name: _fastest(partial(run, **chosen), 2) for name, chosen in options.items()}


def perturb_seq_groups(folder: str) -> dict[str, float]:
    """The perturbseq workload through `analyze_screen`, without groups and with its batches in four."""
    import pandas as pd
    from scipy import sparse

    import pyspacrt as ps

    cells, counts = pd.read_csv(f"{folder}/perturb_seq.csv"), sparse.load_npz(f"{folder}/perturb_seq.npz")
    cells["group"] = pd.factorize(cells["batch"])[0] % 4
    run = partial(ps.analyze_screen, counts, cells=cells, perturbation="target", covariates=["batch"], threads=1)
    return {"plain": _fastest(run, 2), "groups": _fastest(partial(run, groups="group"), 1)}


def _unfiltered_run(folder: str, options: dict[str, Any]) -> Callable[..., Any]:
    """Through `analyze_screen`, with its defaults but for the `options`."""
    import pandas as pd
    from scipy import sparse

    import pyspacrt as ps

    cells, counts = pd.read_csv(f"{folder}/perturb_seq.csv"), sparse.load_npz(f"{folder}/perturb_seq.npz")
    cells["group"] = pd.factorize(cells["batch"])[0] % 4
    options = {"covariates": ["batch"], "threads": 1} | options
    return partial(ps.analyze_screen, counts, cells=cells, perturbation="target", **options)


def unfiltered(folder: str, options: dict[str, Any]) -> dict[str, float]:
    from validation.rungs import counted_pairs

    run = _unfiltered_run(folder, options)
    with counted_pairs() as routes:
        run()
    return {"seconds": _fastest(run, 1), **routes}


def all_pairs(cells: int, genes: int) -> dict[str, float]:
    import pyspacrt as ps
    from validation.rungs import counted_pairs

    data = ps.simulate.screen(cells, genes, 1000, 1, rng=0)
    with counted_pairs() as counts:
        ps.run_screen(data.counts, data.perturbations, data.covariates, threads=1)
    seconds = _fastest(partial(ps.run_screen, data.counts, data.perturbations, data.covariates, threads=1), 2)
    vectors = np.random.default_rng(0).random((200, cells))
    dot = _fastest(lambda: [vectors[k] @ vectors[k + 100] for k in range(100)]) / 100
    return {"seconds": seconds, "dot": dot, **counts}


def single(with_r: bool) -> dict[str, float]:
    import pyspacrt as ps
    from pyspacrt_r._session import call_r

    data = [ps.simulate.crispr(rng=k) for k in range(100)]
    found = {"ours": _fastest(lambda: [ps.spacrt(*inputs) for inputs in data], 5) / 100}
    if with_r:
        calls = [
            {"test": "spaCRT", "X": x, "Y": y, "Z": z, "family": {"XZ": "binomial", "YZ": "negative.binomial"}}
            for x, y, z in data
        ]
        found["r"] = min(call_r("timed", packages=("spacrt",), call="spacrt", arguments=calls) for _ in range(2)) / 100
    return found


def _timed_scan(run: Callable[..., Any], repeats: int, threads: int) -> dict[str, Any]:
    """From the first block of each pass to its last. `run` takes the keyword `progress`.

    `serial` is the processor time that it takes to hand the blocks to helper processes and to gather them, and
    `helped` is the number of those blocks. Routes are counted only on one thread, since that forbids helpers.
    """
    import gc
    from contextlib import nullcontext
    from unittest import mock

    from pyspacrt.scan.helpers import Helpers
    from validation.rungs import counted

    gc.set_threshold(200_000)  # as the command does
    seconds: list[float] = []
    in_main, handing, ask = [0.0], [], Helpers._ask

    def clock(step: str, done: int, blocks: int) -> None:
        if step != "Testing":
            return
        seconds[-1] += ((done == blocks) - (done == 0)) * time.perf_counter()
        # Before the first block, the models are written out for the helpers. That is start-up.
        in_main[0] += ((done == blocks) - (done == 1)) * time.thread_time()

    def timed_ask(*arguments: Any) -> Any:
        started = time.thread_time()
        answer = ask(*arguments)
        handing.append(time.thread_time() - started)
        return answer

    for _ in range(repeats):
        seconds.append(0.0)
        counting: Any = counted() if threads == 1 else nullcontext({})
        with counting as counts, mock.patch.object(Helpers, "_ask", timed_ask):
            run(overwrite=True, report=False, progress=clock)
    # On two cores a helper gets half of the blocks, and on many nearly all.
    serial = (in_main[0] + 2 * sum(handing)) / repeats
    return {"seconds": min(seconds), "serial": serial, "helped": len(handing), **counts}


def scan(
    genotypes: str, people: str, covariates: list[str], options: dict[str, Any], repeats: int = 3
) -> dict[str, Any]:
    """A GWAS or set tests."""
    import pyspacrt as ps

    run = ps.run_set_tests if "sets" in options else ps.run_gwas
    return _timed_scan(partial(run, genotypes, people, covariates, **options), repeats, options["threads"])


def screen_scan(folder: str, options: dict[str, Any], repeats: int) -> dict[str, Any]:
    return _timed_scan(_unfiltered_run(folder, options), repeats, options["threads"])


def variant_sets(n: int, count: int, their_count: int, method: str, tests: list[str]) -> dict[str, float]:
    """Seconds a set of 20 rare variants, with 1% cases and 12 covariates. SKAT's null fit is not timed; ours is."""
    from scipy.special import expit

    import pyspacrt as ps
    from pyspacrt_r._session import call_r
    from validation.simulators.genotypes import rare_variants

    rng, size = np.random.default_rng(0), 20
    genotypes, sets = rare_variants(rng, n, count, size, (2, n / 200))
    z = rng.normal(size=(n, 12))
    y = rng.binomial(1, expit(-4.7 + z[:, 0] / 2))
    run = partial(ps.run_set_tests, genotypes, y, z, sets, tests=tests, threads=1)
    table, seconds = run(), _fastest(run, 2)
    inputs = {"genotypes": genotypes[:, : their_count * size], "y": y * 1.0, "z": z, "size": size}
    theirs = call_r("skat_robust", packages=("SKAT", "Matrix"), method=method, **inputs)
    ours = table["p_value"][table["test"] == {"SKAT": "skat", "SKATO": "skat_o"}[method]][:their_count]
    gaps = np.abs(np.log10(ours.to_numpy() / theirs["p"]))
    return {"ours": seconds / count, "r": theirs["seconds"] / their_count, "gap": float(np.median(gaps))}


def exact(n: int) -> dict[str, float]:
    import pyspacrt as ps

    ps.spacrt(*ps.simulate.crispr(rng=0), tail="exact")
    data = [
        ps.simulate.crispr(n, alpha_x=x, alpha_y=y, rho=rho, rng=1)
        for x in (-9, -6, -3, 0)
        for y in (-8, -5, 0)
        for rho in (0, 2)
    ]
    before = _megabytes("VmRSS")
    times = [_fastest(partial(ps.spacrt, *inputs, tail="exact"), 2) for inputs in data]
    return {"median": float(np.median(times)), "slowest": max(times), "megabytes": _megabytes("VmHWM") - before}


def mixed_fit(n: int) -> dict[str, float]:
    import pyspacrt as ps
    from validation.simulators import genotypes as simulated

    rng = np.random.default_rng(0)
    genotypes, z = simulated.siblings(rng, "common", 1, n, 4), rng.normal(size=(n, 12))
    polygenic, grm = simulated.polygenic(rng, n, 4)
    y = rng.binomial(1, 1 / (1 + np.exp(3 - polygenic - z[:, 0] / 2)))
    return {
        "seconds": _fastest(lambda: ps.run_gwas(genotypes, y, z, method="saige", grm=grm, threads=1), 1),
        "megabytes": _megabytes("VmHWM"),
    }


def kernels(folder: str) -> dict[str, list[float]]:
    """Each kernel's seconds, with the bytes that it reads and its double-precision operations, for each cell."""
    from pyspacrt.kernels.fits import glm, glm_sweep
    from pyspacrt.kernels.fits.dispersion import ml_dispersion
    from pyspacrt.kernels.tails import cgf, series
    from pyspacrt.models.covariates import parse_covariates
    from pyspacrt.models.design import build_design
    from pyspacrt.models.glm import NO_OFFSET, fit_coefficients

    inputs = _screen(folder, 8)
    y = np.ascontiguousarray(inputs["counts"].toarray().T, dtype=float)
    design = build_design(parse_covariates(inputs["covariates"], y.shape[1]))
    (columns, bounds, rough) = design.arrays
    beta = fit_coefficients(design, y, False)[0]
    means = np.ones(y.shape)
    state = (
        y,
        glm_sweep.Model(False, np.full(8, 0.1), NO_OFFSET, NO_OFFSET),
        beta,
        np.zeros((8, 7)),
        glm_sweep.Hessian(np.zeros((8, 1)), np.zeros((8, 1, 6)), np.zeros((8, 8, 8))),
        np.arange(8),
    )
    p, a = np.full(design.n, 0.004), y[0] - y[0].mean()
    terms = cgf.count_terms(a, p * (1 - p), p)
    big = np.ones(50_000_000)
    square = np.ones((1500, 1500))
    calls = {
        "fitted means": (lambda: glm.fill_means(columns, bounds, False, NO_OFFSET, beta, means), 8, 14, 42),
        "gradient": (lambda: glm_sweep.sweep(columns, bounds, *state, np.zeros(8, bool)), 8, 14, 66),
        "gradient and Hessian, single precision": (
            lambda: glm_sweep.sweep(rough, bounds, *state, np.ones(8, bool)),
            8,
            11,
            62,
        ),
        "dispersion": (lambda: ml_dispersion(y[0], means[0]), 1, 24, 6),
        "cumulants 2 to 8": (lambda: series.bernoulli_series(a, p, 9.0, np.zeros(9)), 1, 16, 52),
        "direct K' and K''": (lambda: cgf.cgf_slopes(terms, np.zeros(9), 0.1), 1, 24, 46),
    }
    found = {
        name: [_fastest(call, 30) / (count * design.n), read, operations]
        for name, (call, count, read, operations) in calls.items()
    }
    return found | {
        "limits": [big.nbytes / _fastest(lambda: big @ big), 2 * 1500**3 / _fastest(lambda: square @ square)]
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
