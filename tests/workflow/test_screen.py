import copy
import inspect

import anndata
import h5py
import mudata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pyspacrt as ps
from pyspacrt.cli.screen import command

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
TABLES = "results", "calibration", "power", "assignments", "cells", "guide_effects"


def analyze(small, counts=None, **options):
    own = {"guides": small.guides, "guide_counts": small.umis, "covariates": ["lane"], "calibration_pairs": 100}
    return ps.analyze_screen(small.genes if counts is None else counts, **own | options)


def assert_same(left, right, tables=TABLES):
    for name in tables:
        pd.testing.assert_frame_equal(getattr(left, name), getattr(right, name), rtol=1e-6, check_dtype=False)


def test_every_flag_is_a_documented_keyword():
    keywords = inspect.signature(ps.analyze_screen).parameters
    assert {flag.name for flag in command.params} == keywords.keys() - {"client", "progress", "gene_names"}
    assert all(f"\n{name}\n" in ps.analyze_screen.__doc__ for name in keywords)
    with pytest.raises(TypeError, match="Did you mean 'threshold'"):
        ps.analyze_screen([[1]], treshold=3)


def test_the_study_is_run_screen_against_non_targeting_cells(small):
    study = analyze(small, guide_noise="none")
    z = small.genes.obs[["lane"]].assign(depth=np.log(study.cells["response_depth"].to_numpy()))
    targets = pd.get_dummies(small.genes.obs["gene"])
    expected = ps.run_screen(small.genes, targets, z, study.power, control_targets=["NT"])
    pd.testing.assert_frame_equal(study.power, expected, rtol=1e-6, check_dtype=False)
    assert "MOI: taken as low" in repr(study) and "<table>" in study._repr_html_()
    assert study.guide_effects.query("carries_hit")[["response_id", "grna_id"]].values.tolist() == [["G1", "g2"]]


@pytest.mark.slow
def test_every_kind_of_input_gives_the_same_study_and_is_left_unchanged(small, tmp_path):
    before, expected = copy.deepcopy(small), analyze(small)
    small.genes.copy().write_h5ad(tmp_path / "genes.h5ad")
    guides = anndata.AnnData(small.umis[::-1])
    both, cells = mudata.MuData({"rna": small.genes.copy(), "gdo": guides}), small.genes.obs[["lane"]]
    assert_same(analyze(small, tmp_path / "genes.h5ad"), expected)
    assert_same(analyze(small, anndata.read_h5ad(tmp_path / "genes.h5ad", backed="r"), guide_counts=guides), expected)
    assert_same(analyze(small, both, guide_counts=None), expected)
    assert_same(analyze(small, small.genes.to_df(), covariates=cells[::-1]), expected)
    for matrix in (small.genes.X.tocsc(), small.genes.X.tocoo(), small.genes.X.toarray()):
        bare = {"guide_counts": sparse.csr_array(small.umis), "gene_names": small.genes.var_names, "cells": cells}
        assert_same(analyze(small, matrix, **bare), expected, TABLES[:3])
    for calls in (expected.assignments, ps.assign_guides(small.umis, "maximum")):
        assert_same(analyze(small, guide_counts=None, assignments=calls), expected, TABLES[:4])
    assert small.genes.obs.equals(before.genes.obs) and (small.genes.X != before.genes.X).nnz == 0
    assert small.umis.equals(before.umis) and small.guides.equals(before.guides)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tsv", "parquet"])
def test_a_folder_holds_the_same_study_and_its_tables_read_back_in(small, tmp_path, kind):
    small = small._replace(guides=small.guides.replace("g9", "-ctrl"), umis=small.umis.rename(columns={"g9": "-ctrl"}))
    expected = analyze(small)
    assert_same(analyze(small, out=tmp_path, format=kind), expected)
    assert_same(ps.read_run(tmp_path), expected)
    stored = {"assignments": tmp_path / "assignments.tsv", "cells": tmp_path / "cell_qc.tsv", "covariates": None}
    for name in ("results", "calibration", "power"):
        again = analyze(small, guide_counts=None, pairs=tmp_path / f"{name}.{kind}", **stored)
        pd.testing.assert_frame_equal(again.results, getattr(expected, name), rtol=1e-6, check_dtype=False)


@pytest.mark.slow
def test_data_in_memory_resumes_only_if_it_is_the_same(small, cli, tmp_path):
    assert "Shard 1 of 2" in repr(analyze(small, out=tmp_path, shard="1/2"))
    changed = small.genes.copy()
    changed.obs["lane"] = changed.obs["lane"].to_numpy()[::-1]
    with pytest.raises(ps.InputError, match="different inputs"):
        analyze(small, changed, out=tmp_path, shard="2/2")
    analyze(small, out=tmp_path, shard=(2, 2))
    cli("merge", tmp_path)
    assert_same(ps.read_run(tmp_path), analyze(small))


@pytest.mark.slow
def test_labels_from_obs_need_no_guide_table(small):
    study = ps.analyze_screen(small.genes, perturbation="gene", covariates="lane", calibration_pairs=300)
    by_guides = analyze(small).results.merge(study.results, on=["response_id", "grna_target"])
    assert len(by_guides) == len(study.results) == 3 * 70 and study.power["significant"].tolist() == [True]
    np.testing.assert_allclose(by_guides["cell_p_value_x"], by_guides["p_value_y"], rtol=1e-6)
    assert len(study.calibration) == 300 and not study.calibration["significant"].any()


def test_to_anndata_has_a_layer_for_each_column(small, tmp_path):
    study = analyze(small, pairs={"response_id": ["G0", "G1", "G1"], "grna_target": ["G0", "G0", "T1"]})
    data = study.to_anndata()
    assert data.shape == (2, 2) and set(data.layers) - {None} == set(study.results) - {"response_id", "grna_target"}
    assert data["T1", "G1"].layers["p_value"].item() == study.results["p_value"][2] and np.isnan(data["T1", "G0"].X)
    data.write_h5ad(tmp_path / "effects.h5ad")


@pytest.mark.parametrize("mark", "+|;,")
@pytest.mark.parametrize("with_table", [False, True])
def test_joined_calls_are_split_but_a_guides_own_name_is_not(small, mark, with_table):
    ids = np.array([f"A{k}_+_12.23-P1,P2" if with_table else f"A{k}_+_12" for k in range(4)])
    has = np.random.default_rng(0).random((small.genes.n_obs, 4)) < 0.3
    calls = pd.DataFrame(
        {"barcode": small.genes.obs_names, "guide": [mark.join(ids[row]) or "negative" for row in has]}
    )
    table = {"guides": {"grna_id": ids, "grna_target": ids}} if with_table else {}
    study = ps.analyze_screen(small.genes[:, :3], assignments=calls, **table)
    assert study.results.groupby("grna_target")["n_trt"].first().to_dict() == dict(
        zip(ids, has.sum(axis=0), strict=True)
    )


def test_dual_and_shared_guides_are_one_perturbation(small):
    partner = small.umis.set_axis(small.umis.columns[np.arange(10) ^ 1], axis=1)
    shared = pd.concat([small.guides, pd.DataFrame({"grna_id": ["g0", "g1"], "grna_target": "both"})])
    study = analyze(small, guide_counts=small.umis + partner, guides=shared)
    sizes = study.results.groupby("grna_target")["n_trt"].first()
    assert study.cells["used"].all() and sizes["both"] == sizes["G0"] == np.sum(small.genes.obs["gene"] == "G0")
    with pytest.raises(ps.InputError, match="more than one guide: 2,400"):
        analyze(small, guide_counts=small.umis + partner, moi="low", one_per_cell="guide")


@pytest.mark.parametrize("targets", [5, 80])
def test_guide_load_is_adjusted_for_without_absorbing_or_leaking_an_effect(targets):
    rng, n = np.random.default_rng(1), 5000
    has = rng.random((n, targets)) < np.minimum((0.2 if targets == 5 else 0.1) * rng.lognormal(0, 0.7, (n, 1)), 1)
    others = has[:, 1:].sum(axis=1) if targets == 5 else has.sum(axis=1)
    mean = np.full((n, 80), 4.0)
    mean[:, 1:9] *= np.exp(0.15 * others / others.std())[:, None]
    mean[has[:, 0], 0] *= 0.3
    pairs = {"response_id": [0] * targets + [*range(1, 9)], "grna_target": [*range(targets)] + [0] * 8}
    default, none, every = (
        ps.analyze_screen(rng_counts, assignments=has, pairs=pairs, guide_load=load, calibration_pairs=0).results
        for rng_counts in [rng.poisson(mean)]
        for load in (None, "none", "all")
    )
    assert default["fold_change"][0] == pytest.approx(0.3, rel=0.08) and none["significant"][-8:].sum() >= 6
    assert default["p_value"][1:].min() > 1e-4 and (every["p_value"][1:].min() < 1e-4) == (targets == 5)


def test_a_calibration_check_with_nothing_to_test_warns(small):
    study = analyze(small, guide_counts=small.umis * (np.arange(10) < 6), moi="high")
    assert study.calibration.empty and "Warning: calibration was not checked" in study.summary()


@pytest.mark.slow
def test_other_column_names_and_the_igvf_flag(small):
    renamed = small.guides.set_axis(["spacer", "element"], axis=1).assign(targeting=np.arange(10) < 6)
    columns = {"grna_id": "spacer", "grna_target": "element"}
    assert_same(analyze(small, guides=renamed.replace("NT", None), columns=columns), analyze(small), TABLES[:3])
    with pytest.raises(ps.InputError, match="--columns grna_id=NAME"):
        analyze(small, guides=renamed)
    with pytest.raises(ps.InputError, match="no table has such a column"):
        analyze(small, columns={"grna_id": "spacer"})


@pytest.mark.parametrize("ambient", [0.02, 1, 10])
def test_the_mixture_follows_the_ambient_level_and_each_cells_depth(ambient):
    rng = np.random.default_rng(0)
    has, depth = rng.random((4000, 12)) < [0] + [0.03] * 11, rng.lognormal(0, 0.7, (4000, 1))
    umis = rng.poisson(depth * np.where(has, (60 + 50 * ambient) * rng.lognormal(0, 0.4, has.shape), ambient))
    for known in ({}, {"depth": 1e4 * depth}):
        assert np.sum(ps.assign_guides(umis, "mixture", **known) != has) < 0.02 * has.sum()


def test_cis_pairs_warn_of_another_build():
    starts = 3_000_000 * np.arange(1, 7)
    guides = {"grna_id": range(6), "grna_target": list("ABCDEF"), "chr": 1, "start": starts, "end": starts + 20}
    genes = pd.DataFrame({"chr": "chr1", "position": starts + 110}, index=list("ABCDEF"))
    with np.errstate(all="raise"), pytest.warns(UserWarning, match="6 of 6 targets.*genome build") as caught:
        assert ps.cis_pairs(guides, genes).values.tolist() == [[name, name, 100] for name in "ABCDEF"]
        ps.cis_pairs(guides, genes.assign(position=starts + 300_000))
    assert len(caught) == 1


@pytest.mark.slow
def test_old_categories_two_genomes_and_a_modality_that_is_not_needed(small, tmp_path):
    calls = {"guides": None, "guide_counts": None, "assignments": small.genes.obs[["gene"]]}
    expected = analyze(small, **calls)
    small.genes.write_h5ad(tmp_path / "old.h5ad")
    with h5py.File(tmp_path / "old.h5ad", "r+") as file:
        for name, column in small.genes.obs.items():
            del file[f"obs/{name}"]
            levels = file.create_dataset(f"obs/__categories/{name}", data=list(column.cat.categories))
            levels.attrs["ordered"] = False
            file.create_dataset(f"obs/{name}", data=column.cat.codes).attrs["categories"] = levels.ref
        file["obs"].attrs["encoding-version"] = "0.1.0"
    assert_same(analyze(small, tmp_path / "old.h5ad", **calls), expected)
    mudata.MuData({"rna": small.genes, "prot": anndata.AnnData(small.umis)}).write(tmp_path / "x.h5mu")
    assert_same(analyze(small, tmp_path / "x.h5mu", **calls), expected)
    with h5py.File(tmp_path / "two.h5", "w") as file:
        for genome, matrix in (("hg19", small.genes.X), ("mm10", 2 * small.genes.X)):
            names, barcodes = (np.array(own, dtype="S") for own in (small.genes.var_names, small.genes.obs_names))
            arrays = {
                "data": matrix.data,
                "indices": matrix.indices,
                "indptr": matrix.indptr,
                "shape": matrix.shape[::-1],
            }
            file.create_group(genome).update(arrays | {"genes": names, "gene_names": names, "barcodes": barcodes})
    calls["cells"] = small.genes.obs
    assert_same(analyze(small, tmp_path / "two.h5", genome="hg19", **calls), expected)
    with pytest.raises(ps.InputError, match="'hg19', 'mm10'; choose one with --genome"):
        analyze(small, tmp_path / "two.h5", **calls)


def test_the_guides_counts_are_within_the_memory_budget(small, monkeypatch):
    monkeypatch.setattr("pyspacrt.screen.preparation.prepared_screen.BYTES_TO_GATHER", 100_000)
    entries = np.count_nonzero(small.umis)
    with pytest.raises(ps.InputError, match=f"{entries:,} nonzero guide counts; raise it to") as refusal:
        analyze(small, memory="500M")
    enough = str(refusal.value).split("raise it to ")[1].split()[0]
    assert_same(analyze(small, memory=enough), analyze(small))


def test_only_the_first_shard_tests_whole_targets(small, tmp_path, monkeypatch):
    monkeypatch.setattr("pyspacrt.screen.questions.asked.target_facts", None)
    analyze(small, out=tmp_path, shard="2/2")
    with pytest.raises(TypeError, match="not callable"):
        analyze(small, out=tmp_path, shard="1/2")


def test_a_cell_with_one_guide_over_the_threshold_is_not_said_to_have_several(small):
    umis = small.umis.copy()
    umis.iloc[:2] = 0
    umis.iloc[0, [0, 2, 4]] = 10, 4, 4
    umis.iloc[1, [0, 2]] = 10, 10
    reasons = analyze(small, guide_counts=umis).cells["removed_for"]
    assert list(reasons[:2]) == ["no dominant guide", "more than one guide"]
