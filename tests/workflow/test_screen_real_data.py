import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import pyspacrt as ps
from validation.real_screen import FILES
from validation.rungs import counted_pairs, exact_where, plain_engine, with_summaries

pytestmark = pytest.mark.filterwarnings("ignore")


def loaded(path):
    if path.suffix == ".csv":
        return pd.read_csv(path)
    if path.suffix == ".h5ad":
        return anndata.read_h5ad(path)
    var = pd.read_csv(path / "features.tsv.gz", sep="\t", names=["gene_ids", "name", "feature_types"], index_col="name")
    obs = pd.read_csv(path / "barcodes.tsv.gz", names=["barcode"], index_col=0)
    return anndata.AnnData(sparse.csr_matrix(io.mmread(path / "matrix.mtx.gz").T), obs, var)


@pytest.fixture
def both_ways(shared, cli, tmp_path):
    """The study from objects in memory, having checked that the command gives the same tables."""

    def run(name, counts, **files):
        paths = {option: shared / "data" / name / file for option, file in files.items()}
        flags = [part for option, path in paths.items() for part in ("--" + option.replace("_", "-"), path)]
        cli("screen", shared / "data" / name / counts, *flags, "--out", tmp_path)
        stored = ps.read_run(tmp_path)
        study = ps.analyze_screen(loaded(shared / "data" / name / counts), **{k: loaded(v) for k, v in paths.items()})
        for table in ("results", "calibration", "power", "assignments", "cells", "guide_effects"):
            pd.testing.assert_frame_equal(getattr(study, table), getattr(stored, table), rtol=1e-6, check_dtype=False)
        return study

    return run


@pytest.mark.slow
def test_papalexi_is_low_moi_with_a_clean_calibration_check(both_ways):
    study = both_ways("papalexi", "filtered_feature_bc_matrix", guides="guides.csv", cells="cells.csv")
    assert "taken as low" in study.summary() and "Warning" not in study.summary()
    assert study.power["significant"].sum() == len(study.power) == 9 and not study.calibration["significant"].any()
    pathway = {"IFNGR1", "IFNGR2", "JAK2", "STAT1"}
    assert set(study.targets["grna_target"][:4]) == pathway
    rows = [label.get_text() in pathway for label in ps.plots.heatmap(study.results).get_yticklabels()]
    assert np.ptp(np.flatnonzero(rows)) == 3


@pytest.mark.slow
def test_schraivogels_enhancer_lowers_the_gene_that_holds_most_umis(both_ways):
    study = both_ways("schraivogel", "genes.h5ad", guides="guides.csv", guide_counts="gRNA_counts.h5ad")
    enhancer = study.results.query("grna_target == 'HS2'").set_index("response_id")
    assert enhancer["fold_change"]["HBE1"] < 0.25 and 1 <= enhancer["significant"].sum() <= 8


@pytest.mark.slow
def test_gasperini_from_its_igvf_tables_finds_sceptres_pairs(both_ways, shared):
    tables = {"guides": "igvf_guides.csv", "pairs": "igvf_pairs.csv", "cells": "cells.csv"}
    study = both_ways("gasperini", "filtered_feature_bc_matrix", **tables)
    theirs = pd.read_csv(shared / "reference" / "gasperini_sceptre.csv").query("significant")
    found = study.results.merge(theirs, on=["response_id", "grna_target"], suffixes=("", "_r"))
    assert found["significant"].sum() == len(theirs) == 16
    np.testing.assert_allclose(found["fold_change"], found["fold_change_r"], rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_summarised_pairs_are_within_a_hundredth_of_the_plain_engine(name, shared):
    inputs = {option: str(shared / "data" / name / file) for option, file in FILES[name].items()}
    shared_fits = {"moi": "high", "guide_load": "none"} if name == "gasperini" else {"gene_fit": "once"}
    with with_summaries(), counted_pairs() as counts:
        summarised = ps.analyze_screen(**inputs, **shared_fits).results
    with with_summaries(False), plain_engine():
        plain = ps.analyze_screen(**inputs, **shared_fits).results
    assert counts["past_bins"] < counts["pairs"] / 2
    assert counts["plain"] <= counts["pairs"] / 1000
    # The pairs that were conditioned on their decisive terms are near the exact tail instead.
    differs = np.abs(np.log(summarised["p_value"] / plain["p_value"])) > 0.01
    chosen = np.flatnonzero(differs)
    assert chosen.size < len(plain) / 50
    with with_summaries(False), exact_where(plain["z"].to_numpy()[chosen]):
        exact = ps.analyze_screen(**inputs, **shared_fits).results
    np.testing.assert_allclose(summarised["p_value"][differs], exact["p_value"][differs], rtol=0.05)
