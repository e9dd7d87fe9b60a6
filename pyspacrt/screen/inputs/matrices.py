"""Matrices, data frames and AnnData objects, checked and brought to one form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import CountsSource, Names, TableSource
from pyspacrt.models.covariates import row_order
from pyspacrt.models.formula import apply_formula
from pyspacrt.screen.inputs.counts_check import first_bad_entry
from pyspacrt.screen.pair_tests.plan import locate


class Labelled(NamedTuple):
    matrix: Any
    names: Any
    cells: Any


class Inputs(NamedTuple):
    genes: Labelled
    targets: Labelled
    covariates: Any


def checked_inputs(
    counts: CountsSource,
    perturbations: CountsSource,
    covariates: Any,
    gene_names: Names,
    target_names: Names,
    layer: str | None = None,
    formula: str | None = None,
) -> Inputs:
    """Valid matrices and covariates, with their rows in the order of `counts`."""
    genes = _labelled("counts", counts, "gene_names", gene_names, layer)
    targets = _labelled("perturbations", perturbations, "target_names", target_names, None)
    rule = "raw counts: whole numbers, not negative, normalised or missing"
    _require_entries("counts", genes, 2.0**53, rule, lambda: _raw_layer_advice(counts))
    _require_entries("perturbations", targets, 1, "binary (0 or 1)", lambda: "Assign guides first, as by umis >= 5.")
    if targets.matrix.shape[0] != genes.matrix.shape[0]:
        raise InputError(
            f"perturbations has {targets.matrix.shape[0]} rows but counts has {genes.matrix.shape[0]}; "
            "both need cells in rows."
        )
    assigned = sparse.csc_array(targets.matrix != 0, dtype=np.float32)
    if (order := row_order("perturbations", targets.cells, "counts", genes.cells)) is not None:
        assigned = assigned[order].tocsc()
    names_columns = isinstance(covariates, list) and all(isinstance(name, str) for name in covariates)
    if hasattr(counts, "obs") and (names_columns or (formula and covariates is None)):
        covariates = (
            counts.obs.iloc[:, locate(covariates, "obs column", counts.obs.columns)] if names_columns else counts.obs
        )
    reference = ("counts", genes.cells) if genes.cells is not None else ("perturbations", targets.cells)
    if hasattr(covariates, "iloc") and (order := row_order("covariates", covariates.index, *reference)) is not None:
        covariates = covariates.iloc[order]
    if formula:
        covariates = apply_formula(formula, pd.DataFrame(covariates))
    return Inputs(genes, targets._replace(matrix=assigned.sorted_indices()), covariates)


def locate_pairs(pairs: TableSource, gene_names: np.ndarray, target_names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if pairs is None:
        return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
    table = pd.DataFrame(pairs)
    if not {"response_id", "grna_target"} <= set(table) or table.empty:
        raise InputError("pairs needs the columns 'response_id' and 'grna_target', and at least one row.")
    return locate(table["response_id"], "response_id", gene_names), locate(
        table["grna_target"], "grna_target", target_names
    )


def _labelled(name: str, data: Any, names_argument: str, names: Any, layer: str | None) -> Labelled:
    """The argument `name` as a matrix of numbers. Its columns get `names`, or else its own labels, or else numbers."""
    stored_names = cells = None
    is_anndata = hasattr(data, "var_names")
    if is_anndata:
        stored_names, cells = data.var_names, data.obs_names
        data = data.X if layer is None else data.layers[_checks.choice("layer", layer, list(data.layers))]
        if hasattr(data, "to_memory"):  # It is backed by a file.
            data = data.to_memory()
    elif layer is not None:
        raise InputError("layer needs counts to be an AnnData object.")
    elif hasattr(data, "iloc"):  # a DataFrame or a Series
        frame = pd.DataFrame(data)
        stored_names, cells = frame.columns, frame.index
        data = _frame_values(name, frame)
    if not sparse.issparse(data):
        data = np.asarray(data)
        data = data if data.dtype.kind in "biuf" else _checks.floats(name, data)
    if data.ndim != 2 or 0 in data.shape:
        raise InputError(f"{name} must be a matrix with cells in rows; its shape is {data.shape}.")
    names = next(labels for labels in (names, stored_names, range(data.shape[1])) if labels is not None)
    labels = pd.Index([str(label) for label in names], dtype=object)
    if len(labels) != data.shape[1]:
        raise InputError(
            f"{names_argument} has {len(labels)} names but {name} has {data.shape[1]} columns (cells go in rows)."
        )
    if not labels.is_unique:
        raise InputError(
            f"{name} has duplicate column names: {_checks.some(labels[labels.duplicated()])}. "
            f"Pass unique IDs as {names_argument}."
        )
    return Labelled(sparse.csc_array(data) if sparse.issparse(data) else data, labels.to_numpy(), cells)


def _frame_values(name: str, frame: pd.DataFrame) -> Any:
    """Sparse columns stay sparse, and plain numbers keep their type."""
    if hasattr(frame, "sparse"):
        return frame.sparse.to_coo()
    has_plain_numbers = all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in frame.dtypes)
    return frame.to_numpy() if has_plain_numbers else _checks.floats(name, frame)


def _require_entries(name: str, labelled: Labelled, largest: float, rule: str, advice: Callable[[], str]) -> None:
    if bad := first_bad_entry(labelled.matrix, largest):
        row, column, value = bad
        raise InputError(
            f"{name} must be {rule}; cell {_checks.position(row)} holds {value:g} for {labelled.names[column]!r}. "
            + advice()
        )


def _raw_layer_advice(counts: CountsSource) -> str:
    raw = [name for name, layer in getattr(counts, "layers", {}).items() if name and not first_bad_entry(layer)]
    if raw:
        return f"Raw counts seem to be in {_checks.some(raw)}: pass layer={raw[0]!r}."
    return "Give the raw UMI counts" + (", perhaps counts.raw.to_adata()." if getattr(counts, "raw", None) else ".")
