import gzip
import warnings

import anndata as ad
import h5py
import mudata as md
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pyspacrt as ps
from pyspacrt.io.counts import cellranger
from pyspacrt.io.counts.formats import open_run
from pyspacrt.io.counts.labels import feature_labels, gem_wells
from pyspacrt.io.counts.matrix import GENE, GUIDE, Selection

QUICK = {"threads": 1, "calibration_pairs": 0}


GUIDES = pd.DataFrame({"grna_id": [f"g{k}" for k in range(12)], "grna_target": np.repeat(["A", "B", "NT"], 4)})


def write_run(folder, genes, guide, barcodes):
    features = [(f"G{j}", f"G{j}", GENE) for j in range(genes.shape[1])] + [(g, g, GUIDE) for g in GUIDES["grna_id"]]
    counts = sparse.coo_array(np.c_[genes, 40 * np.eye(12, dtype=int)[guide]])
    cellranger.write_run(folder, counts, list(barcodes), features)


def two_wells(shares):
    """No guide does anything, but the wells differ."""
    rng = np.random.default_rng(0)
    well = np.sort(rng.integers(1, 3, 1600))
    chances = {k: np.repeat(own, 4) / (4 * np.sum(own)) for k, own in enumerate(shares, 1)}
    guide = np.array([rng.choice(12, p=chances[k]) for k in well])
    means = np.full((well.size, 40), 4.0)
    means[well == 2, :10] *= 1.6
    barcodes = np.array(["".join(rng.choice(list("ACGT"), 16)) + f"-{k}" for k in well])
    return rng.poisson(means), guide, barcodes, well


def test_an_aggregated_run_gives_what_its_wells_give(tmp_path):
    genes, guide, barcodes, well = two_wells([(0.15, 1, 1), (1, 0.15, 1)])
    write_run(tmp_path / "aggr/outs/count/filtered_feature_bc_matrix", genes, guide, barcodes)
    for k in (1, 2):
        write_run(tmp_path / str(k), genes[well == k], guide[well == k], barcodes[well == k])
    merged = ps.analyze_screen(tmp_path / "aggr", guides=GUIDES, **QUICK)
    apart = ps.analyze_screen([tmp_path / "1", tmp_path / "2"], guides=GUIDES, **QUICK)
    np.testing.assert_allclose(merged.results["p_value"], apart.results["p_value"], rtol=1e-6)
    assert "2 GEM wells" in merged.summary() and merged.results["significant"].sum() <= 1
    cells = pd.DataFrame({"lane": well.astype(str)}, barcodes)
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", ".*collinear")
        named = ps.analyze_screen(tmp_path / "aggr", guides=GUIDES, cells=cells, **QUICK)
    np.testing.assert_allclose(named.results["p_value"], apart.results["p_value"], rtol=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_wells_that_hold_one_target_do_not_take_up_its_effect(tmp_path):
    write_run(tmp_path, *two_wells([(0, 0, 1), (1, 0, 0)])[:3])
    study = ps.analyze_screen(tmp_path, guides=GUIDES, **QUICK)
    assert study.results.query("grna_target == 'A' and response_id == 'G0'")["cell_p_value"].item() < 1e-10
    assert "The run is no covariate" in study.summary()


def test_wells_in_barcodes():
    bases = ["".join(np.random.default_rng(k).choice(list("ACGT"), 16)) for k in range(60)]
    for form, names in (("{0}-{1}", ["0", "1"]), ("{0}-1_{1}", ["1_0", "1_1"]), ("lane{1}_{0}", ["lane0", "lane1"])):
        assert list(gem_wells(pd.Index([form.format(own, k % 2) for k, own in enumerate(bases)]))[:2]) == names
    for form in ("{0}-1", "{0}-{1}", "cell-{1}"):
        assert gem_wells(pd.Index([form.format(own, k) for k, own in enumerate(bases)])) is None


@pytest.mark.parametrize("form", ["GSM{0}_{1}.{2}", "{1}_S{0}.{2}"])
def test_a_geo_folder_of_several_samples(tmp_path, form):
    genes, guide, barcodes, well = two_wells([(1, 1, 1)] * 2)
    (tmp_path / "geo").mkdir()
    for k in (1, 2):
        write_run(tmp_path / str(k), genes[well == k], guide[well == k], barcodes[well == k])
        for file in (tmp_path / str(k)).iterdir():
            name = (
                "features.tsv" if file.stem == "features" and "GSM" in form else form.format(k, *file.name.split("."))
            )
            (tmp_path / "geo" / f"{name}.gz").write_bytes(gzip.compress(file.read_bytes()))
    found = ps.analyze_screen(tmp_path / "geo", guides=GUIDES, **QUICK)
    apart = ps.analyze_screen([tmp_path / "1", tmp_path / "2"], guides=GUIDES, **QUICK)
    pd.testing.assert_frame_equal(found.results, apart.results)
    assert "holds 2 samples" in found.summary()


def test_a_multi_run_with_empty_samples(tmp_path):
    genes, guide, barcodes, _ = two_wells([(1, 1, 1)] * 2)
    inner = "count/sample_filtered_feature_bc_matrix"
    write_run(tmp_path / "outs/per_sample_outs/a" / inner, genes, guide, barcodes)
    write_run(tmp_path / "outs/per_sample_outs/b" / inner, genes[:0], guide[:0], [])
    (tmp_path / "outs/per_sample_outs/c/count").mkdir(parents=True)
    with pytest.warns(UserWarning, match="'b'.*'c' have no cells"):
        assert "1,600 of 1,600 used" in ps.analyze_screen(tmp_path, guides=GUIDES, **QUICK).summary()


@pytest.mark.parametrize("column", ["gene_symbols", "feature_name", "Symbol", "gene_name"])
def test_symbols_and_types_wherever_they_are_kept(column):
    var = pd.DataFrame({column: ["A", None, "g"], "Type": [GENE, GENE, GUIDE]}, ["E1", "E2", "g"])
    labels = feature_labels(var.assign(feature_type="protein_coding"), GENE)
    assert list(map(list, labels)) == [["E1", "E2", "g"], ["A", "E2", "g"], [GENE, GENE, GUIDE]]
    assert list(feature_labels(var, GUIDE).names) == ["E1", "E2", "g"]


def test_a_file_from_seurat_disk(tmp_path):
    text = h5py.string_dtype()
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file["X"], file["raw/X"], file["obs/lane"] = np.full((3, 2), 0.5), np.ones((3, 2)), [2, 0, -(2**31)]
        for name, labels in (("obs", ["a", "b", "c"]), ("var", ["G", "H"]), ("raw/var", ["G", "H"])):
            file.create_dataset(f"{name}/_index", data=labels, dtype=text)
            file[name].attrs["_index"] = "_index"
        file["obs"].attrs.update({"column-order": ["lane"], "encoding-type": "dataframe", "encoding-version": "0.1.0"})
        file.create_dataset("obs/__categories/lane", data=["east", "north", "west"], dtype=text)
    run = open_run(tmp_path / "a.h5ad", Selection(layer="raw"), "counts")
    assert list(run.matrices[0].ids) == ["G", "H"]
    assert pd.Series(run.cell_columns["lane"]()).astype(object).fillna("").tolist() == ["west", "east", ""]


@pytest.mark.filterwarnings("ignore")
def test_a_column_of_any_modality(tmp_path):
    def part(cells, **columns):
        return ad.AnnData(np.ones((len(cells), 1)), pd.DataFrame(columns, list(cells)))

    parts = {"rna": part("abc"), "gdo": part("cb", call=["z", "y"], n=[1, 2]), "adt": part("abc", n=[3, 4, 5])}
    with md.set_options(pull_on_update=False):
        (whole := md.MuData(parts)).write(tmp_path / "a.h5mu")
    for source in (whole, tmp_path / "a.h5mu"):
        columns = open_run(source, Selection(needs_guides=False), "counts").cell_columns
        assert list(columns["call"]()[1:]) == list(columns["gdo:call"]()[1:]) == ["y", "z"]
        assert "n" not in columns and list(columns["adt:n"]()) == [3, 4, 5]


@pytest.mark.parametrize("role", ["perturbation", "groups", "samples", "covariates"])
def test_labels_that_differ_only_in_case_or_spaces(role):
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"target": ["NT", "A"] * 200, "x": rng.choice(["T cell", "Tcell", "NT"], 400)})
    data = ad.AnnData(rng.poisson(3.0, (400, 40)), obs.rename(index="c{}".format))
    with pytest.warns(UserWarning, match="both 'T cell' and 'Tcell'"):
        ps.analyze_screen(data, **{"perturbation": "target", role: "x"}, **QUICK)


def test_barcodes_that_were_made_unique_are_no_well():
    bases = ["".join(np.random.default_rng(k).choice(list("ACGT"), 16)) for k in range(90)]
    assert gem_wells(pd.Index([f"{own}-1" + "-1" * (k < 2) for k, own in enumerate(bases)])) is None
    wells = gem_wells(pd.Index([f"{own}-{k % 2 + 1}" + ".1" * (k < 2) for k, own in enumerate(bases)]))
    assert list(wells) == ["1", "2"] * 45


def test_feature_types_with_gaps_or_in_several_columns():
    table = pd.DataFrame({"feature_types-0": [GENE, None, None], "feature_types-1": [None, GUIDE, None]}, list("abc"))
    assert list(feature_labels(table, GENE).kinds) == [GENE, GUIDE, GENE]


def test_samples_by_the_names_of_their_files(tmp_path):
    names = "withdrawal_raw_", "withdrawal_filtered_", "b_unfiltered_", "b_filtered_"
    for name in names:
        (tmp_path / f"{name}matrix.mtx").touch()
    assert cellranger.samples(str(tmp_path)) == [str(tmp_path / f"{name}matrix.mtx") for name in names[::-2]]


def test_a_sample_that_lost_its_matrix_is_not_left_out(tmp_path):
    for name in "ab":
        write_run(
            tmp_path / f"per_sample_outs/{name}/count/sample_filtered_feature_bc_matrix",
            *two_wells([(1, 1, 1)] * 2)[:3],
        )
    next(tmp_path.glob("*/b/*/*/matrix.mtx")).unlink()
    with pytest.raises(ps.InputError, match="matrix.mtx"):
        ps.analyze_screen(tmp_path, guides=GUIDES, **QUICK)
