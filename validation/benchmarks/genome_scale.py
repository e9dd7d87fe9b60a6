"""Perturb-seq screens of Replogle's size, from an .h5ad on disk to Parquet and a report, on two threads."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import pyspacrt as ps
from validation.benchmarks.measure import PYSPACRT, machine, measure
from validation.harness import Study

_CELLS_AT_ONCE = 2000


class _Screen(NamedTuple):
    name: str
    genes: int
    targets: int
    kept_share: float
    """Of the targets' cells, whose median number is 120."""
    batches: int
    controls: int
    median_count: float
    log_spread: float
    """These two describe the genes' log-normal means."""
    most_seconds: int
    most_megabytes: int


_SCREENS = (
    _Screen("expressed", 8500, 2057, 1, 48, 10_691, 0.45, 1.4, 300, 4096),
    _Screen("unfiltered", 30_000, 2000, 50 / 120, 12, 3000, 0.04, 2.4, 1200, 2048),
)


def write_perturb_seq(path: Path, screen: _Screen) -> None:
    """Stored by cell, as most are. The model is `simulate.perturb_seq`'s, drawn a few cells at a time."""
    import anndata
    import h5py

    genes, targets, rng = screen.genes, screen.targets, np.random.default_rng(15)
    frame = ps.simulate.perturb_seq(1, targets, n_controls=screen.controls, n_batches=screen.batches, rng=15)
    is_kept = (frame.obs["target"].cat.codes.to_numpy() == targets) | (rng.random(len(frame.obs)) < screen.kept_share)
    obs = frame.obs[is_kept]
    target, batch = (obs[name].cat.codes.to_numpy() for name in ("target", "batch"))
    level, size = np.clip(rng.lognormal(np.log(screen.median_count), screen.log_spread, genes), 2e-4, 300), 8
    changes = (np.arange(targets + 1) % 3 == 0)[:, None] & (rng.random((targets + 1, genes)) < 0.1)
    changes[-1] = False
    folds = (level * np.exp(rng.normal(0, 0.5, changes.shape) * changes) / size).astype(np.float32)
    by_batch, depth = rng.lognormal(0, 0.1, (batch.max() + 1, genes)).astype(np.float32), frame.depth[is_kept] / 12_000
    anndata.AnnData(
        obs=obs.rename(lambda k: f"c{k}"), var=pd.DataFrame(index=[f"gene_{j}" for j in range(genes)])
    ).write_h5ad(path)
    with h5py.File(path, "a") as file:
        group, ends = file.create_group("X"), [np.zeros(1, dtype=np.int64)]
        group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": (target.size, genes)})
        kinds = {"data": "f4", "indices": "i4"}
        stored = {
            name: group.create_dataset(name, (0,), kind, maxshape=(None,), chunks=(1 << 20,))
            for name, kind in kinds.items()
        }
        for start in range(0, target.size, _CELLS_AT_ONCE):
            stretch = slice(start, start + _CELLS_AT_ONCE)
            mean = folds[target[stretch]] * by_batch[batch[stretch]] * depth[stretch, None].astype(np.float32)
            part = sparse.csr_array(
                rng.poisson(mean * rng.standard_gamma(size, mean.shape, dtype=np.float32)).astype(np.float32)
            )
            for name, dataset in stored.items():
                dataset.resize((ends[-1][-1] + part.nnz,))
                dataset[ends[-1][-1] :] = getattr(part, name)
            ends.append(ends[-1][-1] + part.indptr[1:].astype(np.int64))
        group["indptr"] = np.concatenate(ends)


def _measured(study: Study, screen: _Screen) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        counts, out = Path(scratch) / "screen.h5ad", Path(scratch) / "out"
        write_perturb_seq(counts, screen)
        options = "--perturbation", "target", "--covariates", "batch", "--format", "parquet", "--threads", 2
        found = measure([*PYSPACRT, "screen", counts, *options, "--memory", f"{screen.most_megabytes}M", "--out", out])
        sizes = {
            name: file.stat().st_size / 1e6
            for name, file in (("input", counts), ("results", out / "results.parquet"), ("report", out / "report.html"))
        }
    study.note(
        f"Machine: {machine()}. Megabytes on disk: " + ", ".join(f"{name} {size:,.0f}" for name, size in sizes.items())
    )
    study.note(found.output)
    study.check(f"{screen.name}: seconds", found.seconds, high=screen.most_seconds)
    study.check(f"{screen.name}: megabytes", found.megabytes, high=screen.most_megabytes)
    return {"genes": screen.genes, "targets": screen.targets, "seconds": found.seconds, "megabytes": found.megabytes}


def run(study: Study) -> None:
    screens = [own._replace(genes=study.size(own.genes, 300), targets=study.size(own.targets, 400)) for own in _SCREENS]
    chosen = [own for own in screens if own.name in (study.options["scenario"] or [own.name])]
    study.rows(pd.DataFrame([_measured(study, screen) for screen in chosen]))
