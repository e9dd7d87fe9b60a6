"""Cell Ranger's matrix folders: version 2 (genes.tsv) and version 3 onwards (features.tsv.gz)."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError, MissingFileError
from pyspacrt.io.counts.matrix import GENE, Run, StoredMatrix, chosen_genome
from pyspacrt.io.counts.matrix_market import MatrixMarket
from pyspacrt.io.tables.cells import label
from pyspacrt.io.text import read_text

_INNER_FOLDERS = (
    "",
    "filtered_feature_bc_matrix",
    "outs/filtered_feature_bc_matrix",
    *(f"{inner}sample_filtered_feature_bc_matrix" for inner in ("", "count/")),
    "filtered_gene_bc_matrices/*",
    "outs/filtered_gene_bc_matrices/*",
)


def find_file(folder: Path, *names: str) -> Path:
    """Plain or gzipped, and with any prefix, as GEO adds one."""
    for name in names:
        for pattern in (name + ".gz", name, f"[!.]*{name}.gz", f"[!.]*{name}"):
            found = sorted(folder.glob(pattern))
            if len(found) > 1:
                raise InputError(f"{folder} has several files like {name}; put each run in a folder of its own.")
            if found:
                return found[0]
    raise MissingFileError(f"{folder} has no {names[0]} or {names[0]}.gz. Give the folder that holds the count matrix.")


def _rows(path: Path) -> list[list[str]]:
    """These files have no header. A spreadsheet may have changed their tabs."""
    lines = [line for line in read_text(path).split("\n") if line.strip(" \t,;")]
    delimiter = next((mark for mark in "\t;," if all(mark in line for line in lines)), "\t")
    try:
        return [list(map(label, row)) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
    except csv.Error as error:
        raise InputError(f"{path} cannot be read ({error}); look for a stray quote, or copy it again.") from None


def samples(source: Any) -> list[Any]:
    """The folder of each sample of a `cellranger multi` run, such as a Flex one. Anything else is one sample."""
    if isinstance(source, str) and (top := Path(source).expanduser()).is_dir():
        for parent in (top / "outs" / "per_sample_outs", top / "per_sample_outs", top):
            if parent.name == "per_sample_outs" and (found := sorted(parent.glob("[!.]*/"))):
                return [str(sample) for sample in found if sample.is_dir()]
    return [source]


def feature_reference(source: Any) -> Path | None:
    """The copy that Cell Ranger leaves among a run's outputs."""
    if not isinstance(source, str):
        return None
    inners = ("", "crispr_analysis", "count", "count/crispr_analysis", "multi/count")
    places = (
        Path(source).expanduser() / top / inner / "feature_reference.csv" for top in ("", "outs") for inner in inners
    )
    return next((place for place in places if place.is_file()), None)


def open_run(folder: Path, genome: str | None) -> Run:
    found = ({file.parent for file in folder.glob(f"{inner}/*matrix.mtx*".lstrip("/"))} for inner in _INNER_FOLDERS)
    by_name = {inner.name: inner for inner in sorted(next(filter(None, found), {folder}))}
    if genome and not any(inner.parent.name.endswith("_gene_bc_matrices") for inner in by_name.values()):
        raise InputError(
            f"{folder} does not say which genome each gene is from; give the run's .h5 file with --genome."
        )
    folder = by_name[chosen_genome(folder, list(by_name), genome)]
    files = [
        find_file(folder, "matrix.mtx"),
        find_file(folder, "barcodes.tsv"),
        find_file(folder, "features.tsv", "genes.tsv"),
    ]
    barcodes = pd.Index([row[0] for row in _rows(files[1])], dtype=object)
    features = [(row[0], row[len(row) > 1], "".join(row[2:3]) or GENE) for row in _rows(files[2])]
    matrix = MatrixMarket(files[0], len(barcodes), len(features), cells_in_rows=False)
    ids, names, kinds = np.array(features, dtype=object).reshape(-1, 3).T
    return Run([StoredMatrix(str(files[0]), barcodes, ids, names, kinds, matrix.chunks)], files)


def write_run(folder: Path, counts: Any, barcodes: list[str], features: list[tuple[str, str, str]]) -> None:
    """Version 3's layout, uncompressed. `counts` has cells in rows; a feature is its ID, name and type."""
    from scipy.io import mmwrite

    folder.mkdir(parents=True, exist_ok=True)
    mmwrite(folder / "matrix.mtx", counts.T, field="integer", symmetry="general")
    (folder / "barcodes.tsv").write_text("".join(f"{barcode}\n" for barcode in barcodes), encoding="utf-8")
    (folder / "features.tsv").write_text("".join("\t".join(row) + "\n" for row in features), encoding="utf-8")
