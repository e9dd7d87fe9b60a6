"""Counts that are already in memory: AnnData (also backed), MuData, data frames and matrices."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.counts import annotated
from pyspacrt.io.counts.labels import feature_labels
from pyspacrt.io.counts.matrix import GENE, LabelledMatrix, Run, Selection, StoredMatrix
from pyspacrt.io.tables.frames import as_text
from pyspacrt.models.covariates import is_unlabelled

_ASSUMED_DENSITY = 0.25
"""The share of nonzero entries in a backed sparse matrix, which does not say how many it has."""


def open_run(data: Any, selection: Selection, name: str) -> Run:
    """`name` is the argument that `data` came as."""
    if hasattr(data, "var_names"):
        modalities = dict(data.mod) if hasattr(data, "mod") else None
        return annotated.open_run(name, data, modalities, selection, lambda owner: owner.obs, partial(_annotated, name))
    selection.require_plain(name)
    cells = features = described = None
    if isinstance(data, LabelledMatrix):
        data, cells, features, described = data.matrix, data.cells, data.features, data.feature_columns
    elif hasattr(data, "iloc"):
        frame = pd.DataFrame(data)
        data, cells, features = _values_of_frame(frame, name), frame.index, frame.columns
    elif not sparse.issparse(data):
        is_numeric_array = isinstance(data, np.ndarray) and _is_numeric(data.dtype)
        data = np.asarray(data) if is_numeric_array else _checks.floats(name, data)
    return Run([_labelled(name, data, cells, features, described)], [])


def _is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _values_of_frame(frame: pd.DataFrame, name: str) -> Any:
    """A sparse or dense matrix. Numbers keep their type, so that integer counts are not copied as floats."""
    if hasattr(frame, "sparse"):
        return frame.sparse.to_coo()
    if all(map(_is_numeric, frame.dtypes)):
        return frame.to_numpy()
    return _checks.floats(name, frame)


def _labelled(name: str, data: Any, cells: Any, features: Any, described: pd.DataFrame | None) -> StoredMatrix:
    """A matrix of cells x features. Without labels, each is numbered. `described` has further columns on features."""
    if data.ndim != 2 or 0 in data.shape:
        raise InputError(f"{name} must be a matrix with cells in rows; its shape is {data.shape}.")
    barcodes = pd.RangeIndex(data.shape[0]) if cells is None else cells
    index = pd.RangeIndex(data.shape[1]) if features is None else features
    labels = feature_labels(pd.DataFrame(index=index) if described is None else described.set_axis(index), GENE)
    matrix = StoredMatrix(name, pd.Index(as_text(barcodes)), *labels, partial(_chunks, data))
    matrix.has_cell_names = not is_unlabelled(barcodes)
    matrix.has_feature_names = not is_unlabelled(pd.Index(labels.ids))
    return matrix


def _annotated(name: str, data: Any, layer: str | None, kind: str) -> StoredMatrix:
    layers = {layer_name: data.layers[layer_name] for layer_name in data.layers if layer_name is not None}
    is_raw = layer == "raw" and "raw" not in layers
    if data.raw is not None:
        layers.setdefault("raw", data.raw.X)
    values = annotated.chosen_layer(name, data.X, layers, layer, kind)
    raw = [
        layer_name for layer_name, other in layers.items() if layer_name != layer and annotated.looks_raw(_head(other))
    ]
    var = data.raw.var if is_raw else data.var
    matrix = annotated.labelled(name, data.obs_names, var, kind, partial(_chunks, values), raw)
    matrix.has_cell_names = not is_unlabelled(data.obs_names)
    matrix.is_backed = data.isbacked
    return matrix


def _head(values: Any) -> np.ndarray:
    return (
        values.data[:10_000]
        if sparse.issparse(values) and hasattr(values, "indptr")
        else sparse.csr_array(values[:20]).data
    )


def _entries_a_line(values: Any, n_lines: int, line_length: int) -> float:
    """The stored entries in a row of a matrix that is stored by row, or else in a column."""
    if sparse.issparse(values):
        return float(values.nnz / n_lines)
    is_sparse_on_disk = hasattr(values, "format")
    return line_length * _ASSUMED_DENSITY if is_sparse_on_disk else line_length


def _chunks(values: Any, max_entries: int) -> Iterator[Any]:
    """Pieces of the full shape that sum to the matrix. None shares anything with it that a later step could change."""
    if sparse.issparse(values) and values.format not in ("csr", "csc"):
        values = values.tocsr()
    by_cell = getattr(values, "format", "csr") == "csr"
    shape = values.shape
    n_lines, line_length = shape if by_cell else shape[::-1]
    build = sparse.csr_array if by_cell else sparse.csc_array
    step = max(1, int(max_entries / max(_entries_a_line(values, n_lines, line_length), 1)))
    for start in range(0, n_lines, step):
        part = values[start : start + step] if by_cell else values[:, start : start + step]
        part = build(part if sparse.issparse(part) else _numeric(np.asarray(part)), copy=True)
        part.sum_duplicates()
        # Repeating the first and last pointers leaves the lines before and after the piece empty.
        lines_after = n_lines - start - (part.indptr.size - 1)
        ends = np.pad(part.indptr, (start, lines_after), "edge")
        yield build((_numeric(part.data), part.indices, ends), shape=shape)


def _numeric(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32) if values.dtype.kind == "b" or values.dtype == np.float16 else values
