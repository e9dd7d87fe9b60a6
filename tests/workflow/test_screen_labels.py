"""Labels, covariates and folders as people write them."""

import shutil
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pyspacrt as ps
from pyspacrt.io import counts
from pyspacrt.io.counts import cellranger
from pyspacrt.screen.inputs.library import ControlLabels

RNG = np.random.default_rng(0)
LABEL = RNG.choice(["A", "B", "ctrl"], 900)
MEANS = RNG.lognormal(0, 0.3, (900, 1)) * np.where((LABEL == "A")[:, None] & (np.arange(30) == 0), 1.0, 4.0)
COUNTS = RNG.poisson(MEANS)


def analyze(labels=LABEL, matrix=COUNTS, columns=None, **options):
    cells = pd.DataFrame({"target": labels, **(columns or {})})
    return ps.analyze_screen(matrix, cells=cells, perturbation="target", calibration_pairs=0, **options)


@pytest.mark.parametrize(
    ("labels", "controls"),
    [
        ("Non-Targeting,NT5E,NTS,TP53", "Non-Targeting"),
        (
            "control,sgNT_2,NegCtrl10,safe-harbor,scrambled,NTg4,NEGR1",
            "control,sgNT_2,NegCtrl10,safe-harbor,scrambled,NTg4",
        ),
        ("CTRL,NT,SG1,G1", "NT"),
        ("CTRL,TP53", "CTRL"),
        ("NT1,NT2,NT3,NT4", "NT1,NT2,NT3,NT4"),
    ],
)
def test_usual_control_labels(labels, controls):
    assert ControlLabels().among(labels.split(","), "") == controls.split(",")


def test_a_filler_beside_a_real_target_is_no_second_target():
    expected = analyze().results
    study = analyze(np.where(LABEL == "A", "A+ctrl", np.where(LABEL == "B", "ctrl+B", LABEL)))
    pd.testing.assert_frame_equal(study.results, expected)
    assert "taken as low" in study.summary() and "could not be checked" in study.summary()
    guides = pd.DataFrame({"grna_id": ["a", "b", "n"], "grna_target": ["A", "B", "NT"]})
    umis = pd.DataFrame([[50, 0, 60], [6, 0, 90], [40, 40, 40], [0, 0, 9]], columns=guides["grna_id"])
    calls = ps.assign_guides(umis, "maximum", guides=guides)
    assert calls.to_numpy().tolist() == [[1, 0, 1], [0, 0, 1], [0, 0, 0], [0, 0, 1]]


def test_several_control_labels_or_none():
    labels = np.where(LABEL == "ctrl", RNG.choice(["AAVS1", "lacZ"], 900), LABEL)
    for named in (["AAVS1", "lacZ"], "AAVS1,lacZ"):
        pd.testing.assert_frame_equal(analyze(labels, non_targeting=named).results, analyze().results)
    with pytest.warns(UserWarning, match="No label marks control guides.*'lacZ'"):
        analyze(labels)


def test_a_covariate_that_the_targets_predict_is_named_and_a_batch_is_not():
    with warnings.catch_warnings(action="error"):
        analyze(columns={"batch": RNG.choice(list("xyz"), 900), "age": RNG.lognormal(0, 2, 900)})
    cluster = np.where(COUNTS[:, 0] < 2, "low", "high")
    for name, values in (("cluster", cluster), ("score", COUNTS[:, 0] * 1.0)):
        with pytest.warns(UserWarning, match=f"covariate '{name}' differs in the cells that have 'A'"):
            analyze(columns={name: values})


@pytest.mark.parametrize("gene_fit", ["pair", "once"])
def test_genes_that_are_switched_on_or_off_or_empty_are_finite_in_anndata(gene_fit):
    matrix = COUNTS.copy()
    matrix[LABEL != "A", 1], matrix[LABEL == "A", 2], matrix[:, 3] = 0, 0, 0
    data = analyze(matrix=matrix, gene_fit=gene_fit).to_anndata()["A"]
    assert np.isfinite(data.X).all() and data.X[0, 1] > 8 and data.X[0, 2] < -8 and data.X[0, 3] == 0
    assert np.isnan(data.layers["q_value"][0, 3]) and np.isfinite(data.layers["se_fold_change"][0, 1])


def test_log_counts_are_suggested_for_an_abundant_gene_that_varies_widely():
    matrix = COUNTS.copy()
    matrix[:, 5] = RNG.poisson(RNG.lognormal(4, 1.3, 900) * np.where(LABEL == "B", 0.5, 1))
    raw, logged = analyze(matrix=matrix), analyze(matrix=matrix, transform="log")
    assert "'5'. For these, --transform log" in raw.summary() and "--transform" not in logged.summary()
    assert logged.results["p_value"][11] < raw.results["p_value"][11] / 100


def test_a_multi_run_with_its_feature_reference(tmp_path):
    features = [(f"id{k}", f"gene{k}", counts.GENE) for k in range(30)] + [
        (n, n, counts.GUIDE) for n in ("a", "b", "n")
    ]
    matrix = sparse.csr_array(np.c_[COUNTS, 20 * pd.get_dummies(LABEL).to_numpy()])
    for sample, rows in (("one", slice(400)), ("two", slice(400, None))):
        folder = tmp_path / "outs" / "per_sample_outs" / sample / "count"
        barcodes = [f"cell{k}-1" for k in range(900)][rows]
        cellranger.write_run(folder / "sample_filtered_feature_bc_matrix", matrix[rows], barcodes, features)
        (folder / "feature_reference.csv").write_text(
            "id,name,read,pattern,sequence,feature_type,target_gene_id,target_gene_name\n"
            "CD3,CD3,R2,(BC),ACGT,Antibody Capture,,\n"
            "a,a,R2,(BC),AAAA,CRISPR Guide Capture,id0,gene0\n"
            "b,b,R2,(BC),CCCC,CRISPR Guide Capture,Ignore,Ignore\n"
            "n,n,R2,(BC),GGGG,CRISPR Guide Capture,Non-Targeting,Non-Targeting\n"
        )
    study = ps.analyze_screen(tmp_path, calibration_pairs=0)
    assert set(study.cells["run"]) == {"one", "two"} and set(study.results["grna_target"]) == {"gene0", "b", "n"}
    assert study.power["significant"].tolist() == [True] and "feature_reference.csv" in study.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*[zZ]arr")
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_matrix, np.asarray])
def test_zarr_is_read_as_the_same_data_in_memory(tmp_path, form):
    data = anndata.AnnData(form(COUNTS), pd.DataFrame({"target": LABEL}, index=[f"c{k}" for k in range(900)]))
    data.write_zarr(tmp_path / "screen.zarr")
    options = {"perturbation": "target", "calibration_pairs": 0}
    stored = ps.analyze_screen(tmp_path / "screen.zarr", **options, out=tmp_path / "out", report=False)
    pd.testing.assert_frame_equal(
        stored.results, ps.analyze_screen(data, **options).results, rtol=1e-6, check_dtype=False
    )
    if form is not np.asarray:
        for chunk in (tmp_path / "screen.zarr" / "X" / "data").glob("[0c]"):
            shutil.rmtree(chunk) if chunk.is_dir() else chunk.unlink()
        with pytest.raises(ps.InputError, match="damaged"):
            ps.analyze_screen(tmp_path / "screen.zarr", **options)
