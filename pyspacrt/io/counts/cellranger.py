"""Cell Ranger's matrix folders: version 2 (genes.tsv) and version 3 onwards (features.tsv.gz)."""

import csv
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError, MissingFileError
from pyspacrt.io.counts.matrix import GENE, Run, StoredMatrix, chosen_genome
from pyspacrt.io.counts.matrix_market import MatrixMarket
from pyspacrt.io.tables.cells import label
from pyspacrt.io.text import read_text

_INNER_FOLDERS = (
    "",
    *(f"{inner}filtered_feature_bc_matrix" for inner in ("", "outs/", "count/", "outs/count/")),
    *(f"{inner}sample_filtered_feature_bc_matrix" for inner in ("", "count/")),
    "filtered_gene_bc_matrices/*",
    "outs/filtered_gene_bc_matrices/*",
)
MATRIX_FILE = re.compile(r"(?!\.)(.*)matrix(.*)\.mtx(\.gz)?")
"""GEO puts several samples in one folder, with each one's name before or after the usual ones."""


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
    """Each sample of a `cellranger multi` run, such as a Flex one, or of a folder from GEO. Else the source itself."""
    if not (isinstance(source, str) and (top := Path(source).expanduser()).is_dir()):
        return [source]
    for parent in (top / "outs" / "per_sample_outs", top / "per_sample_outs", top):
        if parent.name == "per_sample_outs" and (found := sorted(filter(Path.is_dir, parent.glob("[!.]*")))):
            return list(map(str, _with_cells(found)))
    files = sorted(file for file in top.glob("*.mtx*") if MATRIX_FILE.fullmatch(file.name))
    if not _matrix_folders(top):
        files = sorted(top.glob("[!.]*_bc_matri*.h5"))
    names = {file.name for file in files}
    files = [file for file in files if not _has_better_copy(file.name, names)]
    return list(map(str, files)) if len(names) > 1 or (files and files[0].suffix == ".h5") else [source]


def _has_better_copy(name: str, names: set[str]) -> bool:
    """One sample may be there both packed and unpacked, or both raw and filtered."""
    filtered = re.sub(r"(?<![a-z])(raw|unfiltered)(?![a-z])", "filtered", name)
    return f"{name}.gz" in names or (filtered != name and not names.isdisjoint((filtered, f"{filtered}.gz")))


def _with_cells(folders: list[Path]) -> list[Path]:
    """A sample to which no cell was assigned has an empty matrix, or none."""

    def has_cells(folder: Path) -> bool:
        # Either of the two files shows a sample, so that one which has lost the other is an error.
        lists = (file for inner in _INNER_FOLDERS for file in folder.glob(f"{inner}/barcodes.tsv*".lstrip("/")))
        inners = _matrix_folders(folder) or [file.parent for file in lists]
        return any(_rows(find_file(inner, "barcodes.tsv")) for inner in inners)

    kept = list(filter(has_cells, folders))
    if not kept:
        raise InputError(f"No sample in {folders[0].parent} has a count matrix with cells.")
    if empty := [folder.name for folder in folders if folder not in kept]:
        warnings.warn(f"The samples {_checks.some(empty, 20)} have no cells, and are left out.", stacklevel=2)
    return kept


def _matrix_folders(folder: Path) -> list[Path]:
    """Version 2 has one for each genome."""
    found = ({file.parent for file in folder.glob(f"{inner}/*matrix*.mtx*".lstrip("/"))} for inner in _INNER_FOLDERS)
    return sorted(next(filter(None, found), set()))


def _files_beside(matrix: Path) -> list[Path]:
    """A sample's own barcodes and features. The samples of one series may share their features."""
    parts = MATRIX_FILE.fullmatch(matrix.name)
    assert parts is not None
    starts = parts[1], re.sub(r"counts?[_.]$", "", parts[1])

    def own(*kinds: str) -> Path | None:
        names = (f"{start}{kind}{parts[2]}.tsv{end}" for start in starts for kind in kinds for end in (".gz", ""))
        return next(filter(Path.exists, map(matrix.with_name, names)), None)

    if (barcodes := own("barcodes")) is None:
        raise MissingFileError(f"{matrix} has no {parts[1]}barcodes{parts[2]}.tsv or .tsv.gz beside it.")
    return [matrix, barcodes, own("features", "genes") or find_file(matrix.parent, "features.tsv", "genes.tsv")]


def feature_reference(source: Any) -> Path | None:
    """The copy that Cell Ranger leaves among a run's outputs."""
    if not isinstance(source, str):
        return None
    inners = ("", "crispr_analysis", "count", "count/crispr_analysis", "multi/count")
    places = (
        Path(source).expanduser() / top / inner / "feature_reference.csv" for top in ("", "outs") for inner in inners
    )
    return next((place for place in places if place.is_file()), None)


def _files_in(folder: Path, genome: str | None) -> list[Path]:
    by_name = {inner.name: inner for inner in _matrix_folders(folder) or [folder]}
    if genome and not any(inner.parent.name.endswith("_gene_bc_matrices") for inner in by_name.values()):
        raise InputError(
            f"{folder} does not say which genome each gene is from; give the run's .h5 file with --genome."
        )
    folder = by_name[chosen_genome(folder, list(by_name), genome)]
    return [
        find_file(folder, "matrix.mtx", "matrix*.mtx"),
        find_file(folder, "barcodes.tsv", "barcodes*.tsv"),
        find_file(folder, "features.tsv", "genes.tsv", "features*.tsv", "genes*.tsv"),
    ]


def open_run(path: Path, genome: str | None) -> Run:
    """From a folder, or from the matrix file of one of its samples."""
    files = _files_in(path, genome) if path.is_dir() else _files_beside(path)
    matrix_file, barcode_file, feature_file = files
    barcodes = pd.Index([row[0] for row in _rows(barcode_file)], dtype=object)
    features = [_feature(row) for row in _rows(feature_file)]
    matrix = MatrixMarket(matrix_file, len(barcodes), len(features), cells_in_rows=False)
    ids, names, kinds = np.array(features, dtype=object).reshape(-1, 3).T
    return Run([StoredMatrix(str(matrix_file), barcodes, ids, names, kinds, matrix.chunks)], files)


def _feature(row: list[str]) -> tuple[str, str, str]:
    """Its ID, name and type. Cell Ranger 2 wrote no type, and some tools write only one column."""
    name = row[1] if len(row) > 1 else row[0]
    kind = row[2] if len(row) > 2 else ""
    return row[0], name, kind or GENE


def write_run(folder: Path, counts: Any, barcodes: list[str], features: list[tuple[str, str, str]]) -> None:
    """Version 3's layout, uncompressed. `counts` has cells in rows; a feature is its ID, name and type."""
    from scipy.io import mmwrite

    folder.mkdir(parents=True, exist_ok=True)
    mmwrite(folder / "matrix.mtx", counts.T, field="integer", symmetry="general")
    (folder / "barcodes.tsv").write_text("".join(f"{barcode}\n" for barcode in barcodes), encoding="utf-8")
    (folder / "features.tsv").write_text("".join("\t".join(row) + "\n" for row in features), encoding="utf-8")
