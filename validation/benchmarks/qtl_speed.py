"""cis-QTLs on one thread: the time for a gene beside jaxQTL's and tensorQTL's, and the memory for 20,000 genes."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from validation.against_r import qtl_peers
from validation.benchmarks.measure import PYSPACRT, machine, measure
from validation.harness import Study
from validation.simulators.qtl_studies import Counts, write_study

_DONORS, _FEW, _BUDGET = 500, 100, 2048
_TARGETS = {"jaxQTL": 10, "tensorQTL": 1}


def _ours(folder: Path, expression: str, *options: Any) -> list[Any]:
    family = "gaussian" if expression.startswith("normal") else "negative_binomial"
    inputs = [folder / "donors", "--expression", folder / expression, "--covariates", folder / "covariates.tsv"]
    running = ["--threads", 1, "--memory", f"{_BUDGET}M", "--out", folder / "ours", "--overwrite"]
    return [*PYSPACRT, "qtl", *inputs, "--family", family, *running, *options]


def _timed(command: Callable[[str], list[Any]], kind: str, n_genes: int) -> dict[str, float]:
    """By the gene: from the difference between all the genes and the first few, which leaves out the start-up."""
    # JAX has threads of its own, so every tool is also held to one core.
    one_core = ["taskset", "-c", max(os.sched_getaffinity(0))]
    few, whole = (measure([*one_core, *command(name)], repeats=2) for name in (f"{kind}-few.bed", f"{kind}.bed"))
    a_gene = (whole.seconds - few.seconds) / (n_genes - _FEW)
    return {"ms a gene": 1000 * a_gene, "seconds": whole.seconds, "MB": whole.megabytes}


def _beside_peers(study: Study, folder: Path) -> None:
    n_genes = study.size(500, 200)
    write_study(folder, _DONORS, n_genes, np.random.default_rng(1), Counts(), effect=0.35)
    rows = []
    for kind, peer, command in (("counts", "jaxQTL", qtl_peers.jaxqtl), ("normal", "tensorQTL", qtl_peers.tensorqtl)):
        lines = (folder / f"{kind}.bed").read_text().splitlines(keepends=True)
        (folder / f"{kind}-few.bed").write_text("".join(lines[: 1 + _FEW]))
        ours = _timed(partial(_ours, folder), kind, n_genes)
        rows.append({"values": kind, "tool": "pyspacrt, writing every pair", **ours})
        like_peers = _timed(lambda name: _ours(folder, name, "--max-p", 1e-5, "--max-signals", 1), kind, n_genes)
        rows.append({"values": kind, "tool": "pyspacrt, as the peers: no pairs or further signals", **like_peers})
        if not qtl_peers.is_installed(peer):
            study.skip(f"speed over {peer}", f"{peer.lower()} is not on the path")
            continue
        theirs = _timed(partial(command, folder), kind, n_genes)
        rows.append({"values": kind, "tool": peer, **theirs})
        study.check(f"speed by the gene over {peer}", theirs["ms a gene"] / ours["ms a gene"], low=_TARGETS[peer])
    study.show(f"{n_genes} genes", pd.DataFrame(rows))
    study.rows(pd.DataFrame(rows))


def run(study: Study) -> None:
    study.note(machine())
    with tempfile.TemporaryDirectory() as scratch:
        _beside_peers(study, Path(scratch, "small"))
        folder, n_genes = Path(scratch, "large"), study.size(20_000, 1000)
        write_study(folder, _DONORS, n_genes, np.random.default_rng(2), Counts(), effect=0.35)
        whole = measure(_ours(folder, "counts.bed"))
        study.note(f"{n_genes:,} genes, writing every pair: {whole.seconds:.0f} s.\n{whole.output}")
        study.check(f"{n_genes:,} genes: peak MB", whole.megabytes, high=_BUDGET)
