"""AnnData and MuData, as .h5ad, .h5mu or .zarr. anndata reads the annotations, and the counts are streamed."""

import warnings
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io.counts import annotated
from pyspacrt.io.counts.hdf5 import Hdf5Matrix, open_hdf5, require_stored, strings
from pyspacrt.io.counts.matrix import MAX_CELLS, Run, Selection, StoredMatrix
from pyspacrt.io.tables.frames import as_text


def open_run(path: Path, selection: Selection) -> Run:
    with open_hdf5(path) as file:
        frame_at = cache(lambda name: _frame(path, file[name]))
        modalities = {name: file["mod"][name] for name in file["mod"]} if "mod" in file else None
        matrix_of = partial(_matrix, path, frame_at)
        run = annotated.open_run(
            path, file, modalities, selection, lambda owner: frame_at(owner["obs"].name), matrix_of
        )
    run.files += sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
    return run


def _rows(frame: Any) -> int:
    index = frame if hasattr(frame, "dtype") else frame[frame.attrs["_index"]]
    labels = index if hasattr(index, "dtype") else index["codes" if "codes" in index else "values"]
    require_stored(labels)
    return int(labels.size)


def _sizes(node: Any, depth: int = 3) -> list[int]:
    """Of all the arrays in a table. The depth ends a cycle of links."""
    if hasattr(node, "dtype"):
        return [node.size or 0]
    return [size for name in (node if depth else ()) for size in _sizes(node[name], depth - 1)]


def _frame(path: Path, node: Any) -> pd.DataFrame:
    read_element = optional_module("anndata.io", "singlecell", f"Reading {path.name}").read_elem
    if max([_rows(node), *_sizes(node)]) > min(MAX_CELLS, _rows(node) + 1_000_000):
        raise InputError(f"{path} is damaged: the columns of {node.name} differ in length.")
    try:
        with warnings.catch_warnings(action="ignore"):  # of old layouts, which are read all the same
            frame = read_element(node)
    except Exception as error:  # anndata raises many kinds for a foreign file
        raise InputError(f"anndata cannot read {node.name} in {path} ({error}); save it again.") from None
    if isinstance(frame, dict):  # SeuratDisk leaves a table without columns unmarked.
        frame = pd.DataFrame(index=as_text(frame[node.attrs["_index"]]))
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{path} is from anndata 0.6 or earlier; open it with anndata and save it again.")
    return _with_factors(path, node, frame)


def _with_factors(path: Path, node: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """SeuratDisk stores a factor's codes, from 0, with no link to its levels. anndata takes those for numbers."""
    for name in node.get("__categories", ()):
        if name in frame and frame[name].dtype.kind in "iuf":
            levels = pd.Index(strings(node["__categories"][name]))
            codes = np.nan_to_num(frame[name].to_numpy(float), nan=-1).clip(-1).astype(int)
            if codes.max(initial=-1) >= len(levels) or not levels.is_unique:
                raise InputError(f"{path} is damaged: the codes of {name!r} do not fit its levels.")
            frame[name] = pd.Categorical.from_codes(codes, levels)
    return frame


def _matrix(path: Path, frame_at: Any, group: Any, layer: str | None, kind: str) -> StoredMatrix:
    """The chosen layer of an AnnData's HDF5 `group`, left on disk. `frame_at` reads the data frame at an HDF5 path."""
    layers = {name: group["layers"][name] for name in group.get("layers", ())}
    if "raw/X" in group:
        layers.setdefault("raw", group["raw/X"])
    node = annotated.chosen_layer(path, group.get("X"), layers, layer, kind)
    if _is_dense(node):
        matrix = Hdf5Matrix(path, node, node.shape, True)
    else:
        is_by_cell = node.attrs["encoding-type"] == "csr_matrix"
        matrix = Hdf5Matrix(path, node, node.attrs["shape"], is_by_cell)
    # The raw counts may have more genes than the other layers.
    var = group["raw/var"] if node.name.endswith("raw/X") else group["var"]
    matrix.check_labels(_rows(group["obs"]), _rows(var))

    # If the chosen layer turns out to be normalised, the error names these.
    others = {name: stored for name, stored in layers.items() if stored.name != node.name}
    raw_layers = [name for name, stored in others.items() if annotated.looks_raw(_first_values(stored))]
    barcodes = frame_at(group["obs"].name).index
    return annotated.labelled(path, barcodes, frame_at(var.name), kind, matrix.chunks, raw_layers)


def _is_dense(node: Any) -> bool:
    """A sparse matrix is stored as a group of arrays, which has no type."""
    return hasattr(node, "dtype")


def _first_values(node: Any) -> np.ndarray:
    """The first 20 rows, or the first 10,000 stored entries."""
    return node[:20] if _is_dense(node) else node["data"][:10_000]
