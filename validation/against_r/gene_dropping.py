"""A binary trait in known pedigrees: `spagrm` as published and GRAB 2, each beside the tail of gene dropping."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pgenlib
from scipy import sparse
from scipy.special import expit

import pyspacrt as ps
from validation.harness import Study
from validation.simulators.genotypes import polygenic, siblings

_PEOPLE = 2400
_DROPS = 2_000_000


def _dropped_scores(residual: np.ndarray, size: int, copies: int, rng: np.random.Generator) -> np.ndarray:
    """The sizes of the score when founders' alleles have the frequency that this many copies show."""
    by_family = residual.reshape(-1, size)
    totals = (by_family @ (np.arange(1 << size) >> np.arange(size)[:, None] & 1)).ravel()
    counts = rng.binomial(4 * len(by_family), copies / (2 * _PEOPLE), _DROPS)
    # Each founder's allele reaches a random subset of a random family's children.
    return np.abs(np.bincount(np.repeat(np.arange(_DROPS), counts), rng.choice(totals, counts.sum()), _DROPS))


def _by_grab(grab: str, folder: Path, genotypes: np.ndarray, residual: np.ndarray, grm: Any) -> np.ndarray:
    prefix, ids = folder / "a", np.array([f"s{k}" for k in range(_PEOPLE)])
    with pgenlib.PgenWriter(bytes(prefix.with_suffix(".pgen")), _PEOPLE, genotypes.shape[1], False) as writer:
        writer.append_biallelic_batch(np.ascontiguousarray(genotypes.T, dtype=np.int8))
    lower, pairs = sparse.tril(grm).tocoo(), sparse.tril(grm, -1).tocoo()
    positions = 1 + np.arange(genotypes.shape[1])
    tables: dict[str, dict[str, Any]] = {
        ".pvar": {"#CHROM": 1, "POS": positions, "ID": positions, "REF": "A", "ALT": "G"},
        ".psam": {"#IID": ids, "SEX": 1},
        ".pheno": {"#IID": ids, "R": residual},
        ".ibd": {"ID1": ids[pairs.row], "ID2": ids[pairs.col], "pa": 0.25, "pb": 0.5, "pc": 0.25},
        ".grm.sp": {"row": lower.row, "column": lower.col, "value": lower.data},
        ".grm.id": {"family": ids, "id": ids},
    }
    for ending, columns in tables.items():
        pd.DataFrame(columns).to_csv(f"{prefix}{ending}", sep="\t", index=False, header=".grm" not in ending)
    files = {"--pfile": "", "--out": "", "--pheno": ".pheno", "--sp-grm-plink2": ".grm.sp", "--pairwise-ibd": ".ibd"}
    arguments = [word for flag, ending in files.items() for word in (flag, f"{prefix}{ending}")]
    subprocess.run([grab, "--method", "SPAGRM", "--resid-name", "R", *arguments], check=True, capture_output=True)
    return pd.read_csv(f"{prefix}.R.SPAGRM", sep="\t")["P"].to_numpy()


def compare_by_gene_dropping(study: Study, grab: str) -> None:
    """On the variants of 10 to 20 copies that have the largest scores."""
    rows = []
    for size in (2, 4, 10):
        rng = np.random.default_rng([25, size])
        background, grm = polygenic(rng, _PEOPLE, size)
        y = rng.binomial(1, expit(-2.7 + background))
        residual = y - y.mean()
        drawn = siblings(rng, "rare", 100_000, _PEOPLE, size)
        copies, scores = drawn.sum(axis=0).astype(int), np.abs(residual @ drawn)
        rare = np.flatnonzero(np.isin(copies, (10, 15, 20)))
        chosen = rare[np.argsort(-scores[rare] / np.sqrt(copies[rare]))[:60]]
        genotypes = drawn[:, chosen].toarray()
        dropped = {count: _dropped_scores(residual, size, count, rng) for count in np.unique(copies[chosen])}
        truth = np.array([np.mean(dropped[copies[k]] >= scores[k] - 1e-9) for k in chosen])
        ours = ps.run_gwas(genotypes, residual, method="spagrm", residuals=True, grm=grm, published=True, threads=1)
        with tempfile.TemporaryDirectory() as folder:
            found = {"pyspacrt": ours["p_value"], "GRAB 2": _by_grab(grab, Path(folder), genotypes, residual, grm)}
        for name, p_values in found.items():
            least, median, greatest = np.quantile((p_values / truth)[truth > 50 / _DROPS], [0, 0.5, 1])
            rows.append({"siblings": size, "tool": name, "least": least, "median": median, "greatest": greatest})
    table = pd.DataFrame(rows)
    study.show("A binary trait: small p-values over those of gene dropping", table)
    medians = table["median"][table["tool"] == "pyspacrt"]
    study.check("gene dropping: our median ratio, at least", medians.min(), low=0.5)
    study.check("gene dropping: our median ratio, at most", medians.max(), high=2)
