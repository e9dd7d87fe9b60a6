"""Real replicate samples: five patients' tumour slices, with and without a drug (Zhao et al. 2021), beside PyDESeq2.

Five like samples can be split two against three in 20 ways, where nothing should be found. The drug's own effect is
tested in the paired design.
"""

import json
import subprocess
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

import pyspacrt as ps
from validation.harness import Study, public_data

_PEER = """
import json, sys
import pandas as pd
from pydeseq2.dds import DeseqDataSet
from pydeseq2.ds import DeseqStats
hits = []
for given in json.load(sys.stdin):
    samples = pd.DataFrame(given["samples"]).rename(index=str)
    counts = pd.DataFrame(given["counts"]).rename(index=str, columns=str)
    data = DeseqDataSet(counts=counts, metadata=samples, design=given["design"], quiet=True, n_cpus=1)
    data.deseq2()
    tests = DeseqStats(data, contrast=["side", "treated", "control"], alpha=0.1, quiet=True, n_cpus=1)
    tests.summary()
    hits.append((tests.results_df["padj"] <= 0.1).tolist())
print(json.dumps(hits))
"""


def _comparisons() -> list[tuple[Any, list[str]]]:
    """The paired design and then the splits, each as cells with a column `side`, and its covariates."""
    import anndata

    cells = anndata.read_h5ad(public_data("glioblastoma") / "cells.h5ad")
    cells.obs["side"] = np.where(cells.obs.pop("condition") == "ctrl", "control", "treated")
    found = [(cells, ["patient"])]
    for side in ("control", "treated"):
        for chosen in combinations(cells.obs["patient"].unique(), 2):
            split = cells[cells.obs["side"] == side].copy()
            split.obs["side"] = np.where(split.obs["patient"].isin(chosen), "treated", "control")
            found.append((split, []))
    return found


def _pydeseq2(study: Study, comparisons: list[tuple[Any, list[str]]]) -> np.ndarray | None:
    """Comparisons x genes: its hits, on the samples' sums."""
    given = []
    for cells, covariates in comparisons:
        sums = cells.to_df().groupby(cells.obs["sample"], observed=True).sum()
        samples = cells.obs.groupby("sample", observed=True).first().astype(str)
        design = "~" + " + ".join([*covariates, "side"])
        given.append({"counts": sums.astype(int).values.tolist(), "samples": samples.to_dict("list"), "design": design})
    command = [study.options["peer_python"], "-c", _PEER]
    peer = subprocess.run(command, input=json.dumps(given), capture_output=True, text=True)
    if "No module named" in peer.stderr:
        study.skip("the comparison with PyDESeq2", "--peer-python does not have it")
        return None
    peer.check_returncode()
    return np.array(json.loads(peer.stdout.splitlines()[-1]))


def run(study: Study) -> None:
    comparisons = _comparisons()[:: study.size(1, 4)]
    hits = {}
    for method, samples in (("pyspacrt", "sample"), ("pyspacrt without samples", None)):
        runs = [
            ps.analyze_screen(cells, perturbation="side", samples=samples, covariates=covariates, threads=1)
            for cells, covariates in comparisons
        ]
        hits[method] = np.array([run.results["significant"] for run in runs])
        if samples is None:
            red = np.mean(["Do not trust" in run.summary() for run in runs])
            study.check("without samples: the share of verdicts that are red", float(red), low=1)
    if (theirs := None if study.quick else _pydeseq2(study, comparisons)) is not None:
        hits["PyDESeq2"] = theirs
    table = pd.DataFrame(
        {
            "method": method,
            "paired": found[0].sum(),
            "shared_with_ours": np.sum(found[0] & hits["pyspacrt"][0]),
            "splits_mean": found[1:].sum(axis=1).mean(),
            "splits_most": found[1:].sum(axis=1).max(),
        }
        for method, found in hits.items()
    )
    study.rows(table)
    study.show("Genes found at FDR 0.1, of 300", table)
    study.check("hits in a split of like samples, on average", table["splits_mean"][0], high=3)
    study.check("the same without samples", table["splits_mean"][1], low=100)
    study.check("hits of the drug, in the paired design", table["paired"][0], low=50)
