"""Folders that each release wrote from simulated data. Those of 0.1.0 are a screen, and shards that await merging."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps

RELEASED = Path(__file__).with_name("0.1.0")


@pytest.fixture
def folders(tmp_path):
    return Path(shutil.copytree(RELEASED, tmp_path / "copy"))


def test_a_screen_opens_whole(folders):
    study = ps.read_run(folders / "screen")
    for name in ("results", "calibration", "power", "assignments"):
        written = pd.read_csv(folders / "screen" / f"{name}.tsv", sep="\t")
        assert len(written)
        pd.testing.assert_frame_equal(getattr(study, name), written, check_dtype=False)
    assert set(study.cells["barcode"]) == set(study.assignments["barcode"])
    assert np.allclose(np.sort(study.to_anndata().layers["p_value"], axis=None), np.sort(study.results["p_value"]))
    assert study.results["response_id"][study.results["p_value"].idxmin()] in study.report().read_text()


def test_shards_of_a_gwas_merge(cli, folders):
    with np.load(next((folders / "gwas" / "pyspacrt-work").glob("*.npz"))) as block:
        p_values = block["p_value"]
    cli("merge", folders / "gwas")
    assert np.allclose(ps.read_run(folders / "gwas").results["p_value"], p_values, rtol=1e-10, atol=0)


@pytest.mark.parametrize("kind", ["screen", "gwas", "sets", "meta"])
def test_each_kind_of_folder_from_0_2_0_opens_whole(kind, tmp_path):
    folder = Path(shutil.copytree(RELEASED.with_name("0.2.0") / kind, tmp_path / kind))
    study = ps.read_run(folder)
    for name in ["results", *["calibration", "gene_sets"] * (kind == "screen")]:
        written = pd.read_csv(folder / f"{name}.tsv", sep="\t")
        assert len(written) and list(getattr(study, name)) == list(written)
        assert np.allclose(getattr(study, name)["p_value"], written["p_value"], rtol=1e-12, atol=0, equal_nan=True)
    assert "<table" in study.report().read_text("utf-8")
