"""AnnData (.h5ad) and MuData (.h5mu) files, read through their documented HDF5 layout so that they stream."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.counts import GENE, GUIDE, Run, Selection, StoredMatrix
from pyspacrt.io.hdf5 import Hdf5Matrix, open_hdf5, strings

_GENE_MODALITIES = ("rna", "gene", "genes", "gex", "gene_expression", "gene expression")
_GUIDE_MODALITIES = ("grna", "guide", "guides", "gdo", "crispr", "sgrna", "crispr guide capture")


def open_run(path: Path, selection: Selection) -> Run:
    with open_hdf5(path) as file:
        genes, guides = file, None
        if "mod" in file:
            genes = _modality(path, file, selection.modality, _GENE_MODALITIES, "--modality")
            if selection.guide_modality or len(file["mod"]) > 1:
                guides = _modality(path, file, selection.guide_modality, _GUIDE_MODALITIES, "--guide-modality")
        matrices = [_matrix(path, genes, selection.layer, GENE)]
        if guides is not None:
            same = selection.layer if selection.layer and selection.layer in guides.get("layers", ()) else None
            matrices.append(_matrix(path, guides, selection.guide_layer or same, GUIDE))
        barcodes = matrices[0].barcodes
        columns = {
            name: partial(_cell_column, path, obs.name, name, barcodes)
            for obs in (file["obs"], genes["obs"])
            for name in obs
        }
    return Run(matrices, [path], dict(columns))


def _modality(path: Path, file: Any, chosen: str | None, usual: tuple[str, ...], flag: str) -> Any:
    names = list(file["mod"])
    found = [name for name in names if (name == chosen if chosen else name.casefold() in usual or len(names) == 1)]
    if len(found) != 1:
        raise InputError(f"{path} has the modalities {_checks.some(names, 20)}; choose one with {flag}.")
    return file["mod"][found[0]]


def _column(node: Any) -> Any:
    if hasattr(node, "dtype"):
        return strings(node) if node.dtype.kind in "OS" else node[:]
    if "codes" in node:
        return pd.Categorical.from_codes(node["codes"][:], _column(node["categories"]))
    return pd.Series(_column(node["values"])).mask(node["mask"][:]).to_numpy()


def _labels(frame: Any, name: str | None = None) -> np.ndarray:
    return np.array([str(label) for label in _column(frame[name or frame.attrs["_index"]])], dtype=object)


def _cell_column(path: Path, frame: str, name: str, barcodes: pd.Index) -> Any:
    with open_hdf5(path) as file:
        column = pd.Series(_column(file[frame][name]), index=_labels(file[frame]))
    return column.reindex(barcodes).array


def _matrix(path: Path, group: Any, layer: str | None, kind: str) -> StoredMatrix:
    layers = {name: group["layers"][name] for name in group.get("layers", ())}
    flag = "--layer" if kind == GENE else "--guide-layer"
    if "raw/X" in group:
        layers.setdefault("raw", group["raw/X"])
    if (layer is None and "X" not in group) or (layer is not None and layer not in layers):
        raise InputError(
            f"{path} has no layer {layer or 'X'!r}. Its layers, for {flag}, are: {_checks.some(layers, 20) or 'none'}."
        )
    node = group["X"] if layer is None else layers[layer]
    dense = hasattr(node, "dtype")
    by_cell = dense or node.attrs["encoding-type"] == "csr_matrix"
    matrix = Hdf5Matrix(path, node, node.shape if dense else node.attrs["shape"], by_cell)
    var = group["raw/var"] if node.name.endswith("raw/X") else group["var"]
    barcodes, names = pd.Index(_labels(group["obs"])), _labels(var)
    matrix.check_labels(len(barcodes), names.size)
    ids = _labels(var, "gene_ids") if "gene_ids" in var else names
    kinds = (
        _labels(var, "feature_types")
        if "feature_types" in var and kind == GENE
        else np.full(names.size, kind, dtype=object)
    )
    raw = [name for name, other in layers.items() if other != node and _looks_raw(other)]
    advice = (
        f"It looks normalised. Raw counts seem to be in {_checks.some(raw)}: pass {flag} {raw[0]}."
        if raw
        else "It looks normalised, and no layer holds raw counts. Give the raw UMI counts."
    )
    return StoredMatrix(str(path), barcodes, ids, names, kinds, matrix.chunks, advice)


def _looks_raw(node: Any) -> bool:
    sample = node[:20] if hasattr(node, "dtype") else node["data"][:10_000]
    return bool(np.all((sample >= 0) & (sample == np.rint(sample))))
