"""Slips that would otherwise cost a user results or files in silence."""

import shutil

import anndata
import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("always::UserWarning")


@pytest.fixture
def run(cli, inputs, tmp_path):
    def call(*options, counts=inputs, out=tmp_path / "out", fails=False):
        common = "--guides", inputs / "guides.csv", "--calibration-pairs", 0, "--no-report"
        return cli("screen", counts, *common, *options, "--out", out, fails=fails)

    return call


def test_a_run_never_writes_over_its_own_input(run, inputs, tmp_path):
    folder = shutil.copytree(inputs, tmp_path / "v2")
    before = (folder / "features.tsv").rename(folder / "genes.tsv").read_bytes()
    assert "is an input" in run("--overwrite", counts=folder, out=folder, fails=True)
    assert (folder / "genes.tsv").read_bytes() == before


@pytest.mark.slow
def test_an_overwrite_keeps_the_old_files_until_it_is_complete(run, cli, tmp_path):
    run()
    before = (tmp_path / "out" / "assignments.tsv").read_bytes()
    run("--threshold", 40, "--overwrite", "--shard", "1/2")
    assert (tmp_path / "out" / "assignments.tsv").read_bytes() == before
    run("--threshold", 40, "--shard", "2/2")
    cli("merge", tmp_path / "out", "--no-report")
    assert len((tmp_path / "out" / "assignments.tsv").read_bytes()) < 0.7 * len(before)


@pytest.mark.slow
def test_inputs_that_match_in_part_are_reported(run, inputs, tmp_path):
    run()
    assigned = pd.read_csv(tmp_path / "out" / "assignments.tsv", sep="\t")
    cells = pd.read_csv(inputs / "cells.csv").merge(assigned.drop_duplicates("barcode"), how="left").fillna("none")
    cells[["barcode", "grna_target"]].to_csv(tmp_path / "cells.csv", index=False)
    assigned.assign(barcode=["stranger", *assigned["barcode"][1:]]).to_csv(tmp_path / "assigned.csv", index=False)
    options = "--assignments", tmp_path / "assigned.csv", "--cells", tmp_path / "cells.csv", "--max-mito", 0.1
    output = run(*options, out=tmp_path / "other")
    assert "1 barcodes" in output and "all but tells which cells" in output and "--max-mito removes nothing" in output


def test_an_annotation_named_run_is_a_covariate(cli, tmp_path):
    rng = np.random.default_rng(0)
    batch = np.repeat([0, 1], 300)
    counts = np.c_[
        rng.poisson(2 + 5 * batch[:, None], (600, 1)), rng.poisson(5, (600, 3)), 9 * rng.binomial(1, 0.1 + 0.3 * batch)
    ]
    data = anndata.AnnData(counts, pd.DataFrame({"run": batch, "copy": batch}, index=[f"c{k}" for k in range(600)]))
    data.write_h5ad(tmp_path / "x.h5ad")
    (tmp_path / "guides.csv").write_text("grna_id,grna_target\n4,t\n")
    for name in ("run", "copy"):
        cli(
            "screen",
            tmp_path / "x.h5ad",
            "--guides",
            tmp_path / "guides.csv",
            "--covariates",
            name,
            "--no-report",
            "--out",
            tmp_path / name,
        )
    left, right = (pd.read_csv(tmp_path / name / "results.tsv", sep="\t")["z"] for name in ("run", "copy"))
    assert np.allclose(left, right)
