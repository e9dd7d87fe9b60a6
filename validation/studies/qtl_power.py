"""cis-QTLs: the power and the level of the genes' p-values, beside those of jaxQTL and tensorQTL."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pyspacrt as ps
from validation.against_r import qtl_peers
from validation.benchmarks.measure import measure
from validation.harness import Study, binomial_band
from validation.simulators.qtl_studies import Counts, write_study

SETTINGS = {
    "300 donors": (300, Counts(), 0.25),
    "80 donors": (80, Counts(), 0.65),
    "sparse genes": (300, Counts(-2), 0.8),
    "unequal cells": (300, Counts(0, depth_sd=1.5), 0.35),
    "outlying donors": (300, Counts(outliers=3), 0.35),
}
"""The donors, their counts, and the QTLs' log fold change."""
_LEVEL = 0.05
_PEERS = {
    "jaxQTL": (qtl_peers.jaxqtl, qtl_peers.jaxqtl_p_values),
    "tensorQTL": (qtl_peers.tensorqtl, qtl_peers.tensorqtl_p_values),
}


def _p_values(folder: Path, peers: list[str]) -> pd.DataFrame:
    """Genes x tools."""
    found = {}
    for tool, file, family in (("counts", "counts.bed", "negative_binomial"), ("normal", "normal.bed", "gaussian")):
        running: dict[str, Any] = {"max_p": 1e-9, "max_signals": 1, "threads": 1, "progress": False}
        qtl = ps.run_qtl(folder / "donors", folder / file, folder / "covariates.tsv", family=family, **running)
        found[f"pyspacrt, {tool}"] = qtl.genes.set_index("response_id")["p_value"]
    for peer in peers:
        command, read = _PEERS[peer]
        measure(command(folder))
        found[peer] = read(folder)
    return pd.DataFrame(found).reindex(found["pyspacrt, counts"].index)


def _rows(name: str, n_genes: int, peers: list[str]) -> list[dict[str, Any]]:
    """Power is at each tool's own 5% quantile of the null genes too, so that a liberal tool gains nothing."""
    n, counts, effect = SETTINGS[name]
    with tempfile.TemporaryDirectory() as scratch:
        has_qtl = write_study(Path(scratch), n, n_genes, np.random.default_rng(len(name)), counts, effect)
        p_values = _p_values(Path(scratch), peers)
    rows = []
    for tool, own in p_values.fillna(1).items():
        row = {"setting": name, "tool": tool, "without a p-value": p_values[tool].isna().sum()}
        row |= {"level": np.mean(own[~has_qtl] < _LEVEL), "power": np.mean(own[has_qtl] < _LEVEL)}
        row["power at a true 0.05"] = np.mean(own[has_qtl] < own[~has_qtl].quantile(_LEVEL))
        if tool == "tensorQTL":
            row["agreement"] = own.corr(p_values["pyspacrt, normal"], "spearman")
        rows.append(row)
    return rows


def run(study: Study) -> None:
    peers = [] if study.quick else list(filter(qtl_peers.is_installed, _PEERS))
    for peer in _PEERS.keys() - set(peers):
        study.skip(f"power beside {peer}", f"it runs only in full, with {peer.lower()} on the path")
    names, n_genes = list(SETTINGS)[: study.size(len(SETTINGS), 1)], study.size(800, 60)
    found = study.in_parallel(_rows, [(name, n_genes, peers) for name in names])
    table = pd.DataFrame([row for rows in found for row in rows])
    study.rows(table)
    study.show(f"Genes with p < {_LEVEL}", table)

    _, most = binomial_band(n_genes * 3 // 4, _LEVEL, 2 * len(names))
    for name, rows in table.set_index("tool").groupby("setting", sort=False):
        study.check(f"{name}: level", rows["level"].filter(like="pyspacrt").max(), high=most)
        study.check(f"{name}: power", rows["power"].filter(like="pyspacrt").min(), low=most)
        for peer, own in (("jaxQTL", "pyspacrt, counts"), ("tensorQTL", "pyspacrt, normal")):
            if peer in peers:
                power = rows["power at a true 0.05"]
                study.check(f"{name}: power at a true 0.05, less {peer}'s", power[own] - power[peer], low=-0.1)
