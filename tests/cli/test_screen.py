import gzip
import json
import shutil

import anndata
import h5py
import mudata
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import pyspacrt as ps
from pyspacrt.io.counts.cellranger import write_run


def table(folder, name="results"):
    return pd.read_csv(folder / f"{name}.tsv", sep="\t", dtype={"response_id": str, "grna_target": str})


def same(left, right):
    pd.testing.assert_frame_equal(table(left), table(right), rtol=1e-6)


@pytest.fixture(scope="module")
def parts(inputs):
    features = pd.read_csv(
        inputs / "features.tsv", sep="\t", names=["gene_ids", "name", "feature_types"], index_col="name"
    )
    return (
        sparse.csr_matrix(io.mmread(inputs / "matrix.mtx").T),
        (inputs / "barcodes.tsv").read_text().split(),
        features,
    )


def rows(features):
    return list(zip(features["gene_ids"], features.index, features["feature_types"], strict=True))


@pytest.mark.slow
def test_demo_finds_its_effects_and_can_be_run_twice(cli, tmp_path):
    for _ in range(2):
        assert "Positive controls: 5 of 5 found" in cli("demo", "--out", tmp_path)


def test_the_command_is_run_screen_with_depth_covariates(screen, inputs, parts):
    matrix, _, features = parts
    genes, guides = matrix[:, :80], pd.read_csv(inputs / "guides.csv")
    names = guides["grna_target"].mask(guides["grna_target"] == "non-targeting", guides["grna_id"])
    targets = pd.DataFrame(matrix[:, 80:].toarray() >= 5).T.groupby(names, sort=False).any().T
    z = (
        pd.read_csv(inputs / "cells.csv")
        .drop(columns="barcode")
        .assign(a=np.log(genes.sum(axis=1).A1), b=np.log(genes.getnnz(axis=1)))
    )
    expected = ps.run_screen(genes, targets, z, gene_names=features.index[:80], as_in="0.2.0")
    pd.testing.assert_frame_equal(
        table(
            screen("--cells", inputs / "cells.csv", "--max-gene-share", 1, "--guide-load", "none", "--as-in", "0.2.0")
        ),
        expected,
        rtol=1e-6,
        check_dtype=False,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_every_format_gives_the_same_table(screen, parts, inputs, tmp_path):
    matrix, barcodes, features = parts
    expected = screen("--cells", inputs / "cells.csv")
    obs = pd.read_csv(inputs / "cells.csv", index_col=0)
    data = anndata.AnnData(matrix, obs, features)
    data.write_h5ad(tmp_path / "by_cell.h5ad")
    anndata.AnnData(matrix.tocsc().astype("f4"), obs, features[[]]).write_h5ad(tmp_path / "by_gene.h5ad")
    anndata.AnnData(matrix.toarray(), obs, features).write_h5ad(tmp_path / "dense.h5ad")
    mudata.MuData({"rna": data[:, :80].copy(), "gdo": data[::-1, 80:].copy()}).write(tmp_path / "both.h5mu")
    for name in ("by_cell.h5ad", "by_gene.h5ad", "dense.h5ad", "both.h5mu"):
        same(
            screen(
                "--covariates",
                ",".join(obs),
                "--memory",
                "440M",
                "--threads",
                1,
                counts=[tmp_path / name],
                out="o" + name,
            ),
            expected,
        )
    with h5py.File(tmp_path / "v3.h5", "w") as file:
        labels = {
            "barcodes": barcodes,
            "features/id": features["gene_ids"],
            "features/name": features.index,
            "features/feature_type": features["feature_types"],
        }
        arrays = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "shape": matrix.shape[::-1]}
        for name, values in (arrays | {key: np.array(list(value), dtype="S") for key, value in labels.items()}).items():
            file[f"matrix/{name}"] = values
    version_2 = shutil.copytree(inputs, tmp_path / "v2", ignore=shutil.ignore_patterns("features.tsv", "matrix.mtx"))
    features["gene_ids"].to_csv(version_2 / "genes.tsv", sep="\t", header=False)
    (version_2 / "matrix.mtx.gz").write_bytes(gzip.compress((inputs / "matrix.mtx").read_bytes(), 1))
    for name, listing, columns in (("parse", "all_genes", slice(80)), ("crispr", "all_guides", slice(80, None))):
        (tmp_path / name).mkdir()
        io.mmwrite(tmp_path / name / "count_matrix.mtx", matrix[:, columns])
        pd.DataFrame({"gene_id": features.index[columns], "gene_name": features.index[columns]}).to_csv(
            tmp_path / name / f"{listing}.csv", index=False
        )
        pd.DataFrame({"bc_wells": barcodes}).to_csv(tmp_path / name / "cell_metadata.csv", index=False)
    for name, options in (("v3.h5", []), ("v2", []), ("parse", ["--guide-counts", tmp_path / "crispr"])):
        same(screen("--cells", inputs / "cells.csv", *options, counts=[tmp_path / name], out="o" + name), expected)
    same(
        screen("--cells", inputs / "cells.csv", "--assignments", expected / "assignments.tsv", out="assigned"), expected
    )
    formula = "~ log(response_depth) + log_n_guides + p_mito + C(batch)"
    without_load = screen("--cells", inputs / "cells.csv", "--guide-load", "none", out="no load")
    same(screen("--cells", inputs / "cells.csv", "--formula", formula, out="formula"), without_load)
    data.layers["umis"], data.X = data.X, data.X.log1p()
    data.write_h5ad(tmp_path / "logged.h5ad")
    screen(counts=[tmp_path / "logged.h5ad"], out="logged", fails="--layer umis")
    same(
        screen("--layer", "umis", "--covariates", ",".join(obs), counts=[tmp_path / "logged.h5ad"], out="logged"),
        expected,
    )


@pytest.mark.slow
def test_barcodes_repeated_across_runs_stay_apart(screen, parts, tmp_path):
    matrix, barcodes, features = parts
    order = np.arange(len(features))[::-1]
    write_run(tmp_path / "a" / "outs" / "filtered_feature_bc_matrix", matrix[:3000], barcodes[:3000], rows(features))
    write_run(tmp_path / "b", matrix[3000:, order], barcodes[:3000], rows(features.iloc[order]))
    cells = pd.DataFrame({"barcode": barcodes, "lane": ["a"] * 3000 + ["b"] * 3000, "u": np.sin(np.arange(6000))})
    cells.to_csv(tmp_path / "one.csv", index=False)
    cells.assign(barcode=2 * barcodes[:3000]).rename(columns={"lane": "run"})[::-1].to_csv(
        tmp_path / "two.csv", index=False
    )
    runs = tmp_path / "a", tmp_path / "b"
    same(screen("--cells", tmp_path / "two.csv", counts=runs, out="two"), screen("--cells", tmp_path / "one.csv"))
    screen("--cells", tmp_path / "one.csv", counts=runs, out="bad", fails="column 'run'")


def test_labels_stay_text_and_mouse_genes_count_as_mitochondrial(screen, cli, parts, inputs, tmp_path):
    matrix, barcodes, features = parts
    hostile = "<script>alert(1)</script>$\\frac{$"
    labelled = [
        ("007", "mt-Co1", "Gene Expression"),
        ("7", "Twin", "Gene Expression"),
        ("=1+1", "Twin", "Gene Expression"),
        ("NA", hostile, "Gene Expression"),
        *rows(features)[4:],
    ]
    write_run(tmp_path / "mouse", matrix, barcodes, labelled)
    (tmp_path / "pairs.csv").write_text(
        "response_id,grna_target\n7,guide_21\n007,guide_21\n=1+1,guide_21\nNA,guide_21\n"
    )
    share = matrix[:, 0].toarray().ravel() / matrix[:, :80].sum(axis=1).A1
    options = "--pairs", tmp_path / "pairs.csv", "--positive-controls", tmp_path / "pairs.csv"
    out = screen(*options, "--max-mito", np.median(share), counts=[tmp_path / "mouse"])
    assert [line.split("\t")[0] for line in (out / "results.tsv").read_text().splitlines()[1:]] == [
        "7",
        "007",
        "'=1+1",
        "NA",
    ]
    assert json.loads((out / "run.json").read_text())["summary"]["cells_used"] == np.sum(share <= np.median(share))
    cli("report", out)
    page = (out / "report.html").read_text()
    assert (
        "<script>alert" not in page
        and "&lt;script&gt;" in page
        and "http" not in page.replace("base64", "").split("data:")[0]
    )
    (tmp_path / "pairs.csv").write_text("response_id,grna_target\nTwin,guide_21\n")
    screen(*options, counts=[tmp_path / "mouse"], out="twin", fails="duplicate name")


def test_low_moi_single_guides_and_nothing_left(screen, inputs, tmp_path):
    guides = pd.read_csv(inputs / "guides.csv")
    (tmp_path / "pairs.csv").write_text(f"response_id,grna_target\ngene_1,{guides['grna_target'][0]}\n")
    pairs = "--pairs", tmp_path / "pairs.csv"
    assert list(table(screen(*pairs, "--by", "guide", out="guide"))["grna_target"]) == ["guide_1", "guide_11"]
    low = screen(*pairs, "--moi", "low", "--one-per-cell", "guide", out="low")
    summary = json.loads((low / "run.json").read_text())["summary"]
    assert summary["cells_used"] == summary["guides_per_cell"][1] and dict(summary["cells_removed"]).keys() == {
        "no guide",
        "more than one guide",
    }
    assert (
        table(low, "power")["significant"].all() and table(low, "calibration")["grna_target"].str.count("&").eq(1).all()
    )
    guides[:21].to_csv(tmp_path / "one.csv", index=False)
    assert not (screen(*pairs, "--moi", "low", guides=tmp_path / "one.csv", out="one") / "calibration.tsv").exists()
    guides[:20].to_csv(tmp_path / "none.csv", index=False)
    screen("--moi", "low", guides=tmp_path / "none.csv", out="none", fails="no control cells")
    screen("--min-umis", 10**9, out="empty", fails="No cell passes QC")


def test_cis_pairs_from_a_gtf_and_from_a_table(screen, inputs, tmp_path):
    guides = pd.read_csv(inputs / "guides.csv")
    first = guides["grna_target"] == guides["grna_target"][0]
    guides.assign(chr=np.where(first, 1, 2), start=1000, end=1020).to_csv(tmp_path / "guides.csv", index=False)
    genes = pd.DataFrame(
        {
            "gene_id": ["gene_1", "gene_2", "gene_3"],
            "chr": "chr1",
            "start": [1100, 1100, 5],
            "end": [9000, 9000, 1050],
            "strand": list("+--"),
        }
    )
    genes.to_csv(tmp_path / "genes.csv", index=False)
    (tmp_path / "genes.gtf").write_text(
        "".join(
            f'{g.chr}\t.\tgene\t{g.start}\t{g.end}\t.\t{g.strand}\t.\tgene_id "{g.gene_id}";\n'
            for g in genes.itertuples()
        )
    )
    for name in ("genes.csv", "genes.gtf"):
        found = table(
            screen("--cis", tmp_path / name, "--cis-distance", 100, guides=tmp_path / "guides.csv", out="o" + name)
        )
        assert list(found["response_id"]) == ["gene_1", "gene_3"] and set(found["grna_target"]) == {
            guides["grna_target"][0]
        }


@pytest.mark.slow
def test_the_report_warns_when_a_control_guide_has_effects(cli, inputs, tmp_path):
    guides = pd.read_csv(inputs / "guides.csv")
    guides.assign(
        grna_target=guides["grna_target"].mask(guides["grna_target"].str.startswith("gene"), "non-targeting")
    ).to_csv(tmp_path / "guides.csv", index=False)
    cli("screen", inputs, "--guides", tmp_path / "guides.csv", "--out", tmp_path / "out")
    assert '<p class="warning">Warning: calibration is bad' in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: text.rstrip() + ".5\n", "whole, non-negative"),
        (
            lambda text: "%%MatrixMarket matrix coordinate integer general\n106 6000 1000000000000\n1 1 1\n",
            "past the limit",
        ),
        (lambda text: "%%MatrixMarket matrix coordinate integer general\n106 5999 1\n1 1 1\n", "6,000 barcodes"),
        (lambda text: "%%MatrixMarket matrix coordinate integer general\n106 6000 1\n107 1 1\n", "cannot be read"),
    ],
)
def test_damaged_matrices_are_refused(screen, inputs, tmp_path, edit, words):
    folder = shutil.copytree(inputs, tmp_path / "damaged")
    (folder / "matrix.mtx").write_text(edit((inputs / "matrix.mtx").read_text()))
    screen(counts=[folder], fails=words)


@pytest.mark.slow
def test_missing_files_and_mismatched_labels_are_named(screen, inputs, tmp_path):
    screen(counts=[tmp_path / "absent"], fails="does not exist")
    cells = pd.read_csv(inputs / "cells.csv")
    cells[1:].to_csv(tmp_path / "short.csv", index=False)
    screen("--cells", tmp_path / "short.csv", fails="cell0001-1")
    cells.assign(p_mito=cells["p_mito"].mask(cells.index == 4)).to_csv(tmp_path / "gap.csv", index=False)
    screen("--cells", tmp_path / "gap.csv", fails="cell0005-1")
    assert table(screen("--cells", tmp_path / "short.csv", "--subset-cells"))["status"].eq("ok").all()


@pytest.mark.parametrize(("test", "function"), [("spacrt", ps.spacrt), ("gcm", ps.gcm), ("score", ps.score_test)])
def test_the_test_command(cli, tmp_path, test, function):
    x, y, z = ps.simulate.crispr(500, alpha_y=0, rng=0)
    pd.DataFrame({"Guide": x, "gene": y, "u": z[:, 0]}).to_csv(tmp_path / "data.csv", sep=";", decimal=",")
    arguments = "test", tmp_path / "data.csv", "--x", "guide", "--y", "gene", "--z", "u", "--test", test
    assert json.loads(cli(*arguments, "--json"))["pvalue"] == pytest.approx(function(x, y, z).pvalue)
    assert "no column 'v'" in cli(*arguments, "--z", "v", fails=True)
