"""Folders that each release wrote from simulated data. Those of 0.1.0 are a screen, and shards that await merging."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from pyspacrt.io.genotypes.plink import write_bed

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


SCREEN_TABLES = {
    "0.2.0": ["calibration", "gene_sets"],
    "0.3.0": ["targets", "group_results", "group_differences", "interactions"],
}


def copied(release, name, tmp_path):
    return Path(shutil.copytree(RELEASED.with_name(release) / name, tmp_path / name))


def assert_holds(study, name, folder):
    written = pd.read_csv(folder / f"{name}.tsv", sep="\t")
    found = getattr(study, name)
    assert len(written) and list(found) == list(written)
    numbers = written.select_dtypes("float")
    assert np.allclose(found[list(numbers)].astype(float), numbers, rtol=1e-9, atol=0, equal_nan=True)


@pytest.mark.parametrize("release", SCREEN_TABLES)
@pytest.mark.parametrize("kind", ["screen", "gwas", "sets", "meta"])
def test_each_kind_of_folder_opens_whole(release, kind, tmp_path):
    folder = copied(release, kind, tmp_path)
    study = ps.read_run(folder)
    for name in ["results", *SCREEN_TABLES[release] * (kind == "screen")]:
        assert_holds(study, name, folder)
    assert "<table" in study.report().read_text("utf-8")


def test_shards_of_a_screen_from_0_2_0_merge_and_gain_their_targets(cli, tmp_path):
    folder = copied("0.2.0", "screen_shards", tmp_path)
    stored = np.concatenate([np.load(block)["p_value"] for block in folder.glob("pyspacrt-work/*.npz")])
    cli("merge", folder)
    study = ps.read_run(folder)
    assert np.allclose(np.sort(study.results["p_value"]), np.sort(stored), rtol=1e-9, atol=0, equal_nan=True)
    assert study.targets["grna_target"][0] == "A"


def test_shards_of_a_screen_from_0_3_0_merge_to_its_tables(cli, tmp_path):
    folder = copied("0.3.0", "screen_shards", tmp_path)
    cli("merge", folder)
    for name in ["results", *SCREEN_TABLES["0.3.0"]]:
        assert_holds(ps.read_run(folder), name, RELEASED.with_name("0.3.0") / "screen")


TABLES_OF_0_4_0 = {
    "screen": ["results", "targets", "guides", "group_results", "group_differences", "group_shares"],
    "gwas": ["results", "lead_variants"],
    "meta": ["results"],
    "loco": ["results"],
    "qtl": ["results", "genes", "signals", "differences", "calibration"],
}
"""Its GWAS has 17 traits and `max_p`, and its meta-analysis is of the saved scores in `sets` and `other_sets`."""


@pytest.mark.parametrize("is_sharded", [False, True], ids=["finished", "shards"])
@pytest.mark.parametrize("kind", TABLES_OF_0_4_0)
def test_folders_of_0_4_0_open_whole_and_its_shards_merge_to_the_same(kind, is_sharded, cli, tmp_path):
    folder = copied("0.4.0", f"{kind}_shards" if is_sharded else kind, tmp_path)
    if is_sharded:
        cli("merge", folder, "--no-report")
    study = ps.read_run(folder)
    for name in TABLES_OF_0_4_0[kind]:
        assert_holds(study, name, RELEASED.with_name("0.4.0") / kind)
    assert "<table" in study.report().read_text("utf-8")


def test_a_gwas_of_0_4_0_still_counts_its_tests_without_a_row(tmp_path):
    study = ps.read_run(copied("0.4.0", "gwas", tmp_path))
    assert len(study.results) < 17 * 8
    assert study.summary().count("8 variants (8 ok)") == 17


def test_saved_scores_of_0_4_0_combine():
    release = RELEASED.with_name("0.4.0")
    found = ps.meta_analyze([release / "sets", release / "other_sets"], progress=False)
    written = pd.read_csv(release / "meta" / "results.tsv", sep="\t")
    assert np.allclose(found["p_value"], written["p_value"], rtol=0.02, atol=0)


def test_predictions_of_0_4_0_serve_a_gwas_after_a_move(tmp_path):
    folder = copied("0.4.0", "loco", tmp_path)
    predictions = pd.read_csv(folder / "pred_1.loco", sep=" ", index_col=0).loc[1].dropna()
    ids = [label.rpartition("_")[2] for label in predictions.index]
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.3, len(ids))
    trait = 0.1 * calls + 5 * predictions.to_numpy() + rng.normal(size=len(ids))
    write_bed(tmp_path / "variant", calls[None], ids, ["v"])
    people = pd.DataFrame({"IID": ids, "ldl": trait})
    given = {"trait": "ldl", "family": "gaussian", "progress": False}
    plain = ps.run_gwas(tmp_path / "variant.bed", people, **given)
    adjusted = ps.run_gwas(tmp_path / "variant.bed", people, method="regenie", loco=folder / "pred.list", **given)
    assert adjusted["standard_error"][0] < 0.9 * plain["standard_error"][0]
