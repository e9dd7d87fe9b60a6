"""Cells, summed by donor and cell type."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.counts.annotated import looks_raw
from pyspacrt.io.counts.formats import open_run
from pyspacrt.io.counts.matrix import GENE, LabelledMatrix, Run, Selection, StoredMatrix
from pyspacrt.io.tables.frames import as_text, open_table
from pyspacrt.io.tables.table import find_column, require_unique
from pyspacrt.options.qtl import QtlOptions
from pyspacrt.qtl.inputs.expression import Expression, Pseudobulk
from pyspacrt.scan.identity import is_path

_USUAL_DONORS = ("donor", "donor_id")
_BARCODES = ("barcode", "cell_barcode", "cell", "cell_id")
_NO_LABEL = ("", "NA", "nan")
_ENTRIES_AT_ONCE = 1 << 22
_COUNTS_A_LIBRARY = 10_000
"""For the Gaussian family, summed counts become log(1 + so many times their share of the library)."""


def has_cells(source: Any) -> bool:
    """Whether this input is a matrix of cells, and not a table of donors."""
    if not is_path(source):
        return hasattr(source, "var_names") or isinstance(source, LabelledMatrix)
    path = Path(source).expanduser()
    return path.is_dir() or path.suffix.lower() in (".h5ad", ".h5mu", ".h5", ".hdf5", ".zarr")


class _CellColumns:
    """Those of the input, and before them those of the table `cells`."""

    def __init__(self, run: Run, cells: Any) -> None:
        self._own = run.cell_columns
        self._table = None if cells is None else open_table(cells, _BARCODES, "cells")
        self.names = list(dict.fromkeys([*(self._table.columns if self._table else ()), *self._own]))
        if table := self._table:
            barcodes = pd.Index(table.labels(table.find(*_BARCODES) or table.row_names or table.column(*_BARCODES)))
            require_unique(barcodes, "barcodes", table.path)
            self._rows = barcodes.get_indexer(run.matrices[0].barcodes)
            if self._rows.max() < 0:
                ours = _checks.some(run.matrices[0].barcodes, 2)
                raise InputError(f"No barcode in {table.path} ({_checks.some(barcodes, 2)}) is a cell's ({ours}).")

    def read(self, name: str, role: str, as_labels: bool) -> pd.Series:
        """With a value for each cell, which is missing if the table lacks the cell."""
        found = find_column(self.names, name, "The table of cells")
        if found is None:
            known = _checks.some(self.names, 20) or "none; give them in cells"
            raise InputError(f"The cells have no column {name!r} for {role}. Their columns are {known}.")
        if self._table and found in self._table.columns:
            listed = self._table.labels(found) if as_labels else self._table.read(values=[found])[found].array
            values = pd.Series(listed).reindex(self._rows).reset_index(drop=True)
        else:
            values = pd.Series(self._own[found]())
        if not as_labels:
            return values
        labels = pd.Series(as_text(values), dtype=object)
        return labels.mask(labels.isin(_NO_LABEL))

    def donors(self, name: str | None) -> pd.Series:
        usual = [column for own in _USUAL_DONORS if (column := find_column(self.names, own, "The table of cells"))]
        if name is None and len(usual) != 1:
            known = _checks.some(self.names, 20) or "none; give them in cells"
            raise InputError(f"Name the cells' column of donor IDs in donor. Their columns are {known}.")
        return self.read(name or usual[0], "donor", as_labels=True)


def _sums(matrix: StoredMatrix, group: np.ndarray, n_groups: int, needs_counts: bool) -> tuple[np.ndarray, bool]:
    """Groups x features, and whether the values are counts. A cell of the group -1 is left out."""
    cells = np.flatnonzero(group >= 0)
    members = sparse.csr_array((np.ones(cells.size), (group[cells], cells)), shape=(n_groups, group.size))
    sums = np.zeros((n_groups, matrix.ids.size), np.float32)
    are_counts = True
    for chunk in matrix.chunks(_ENTRIES_AT_ONCE):
        are_counts &= looks_raw(chunk.data)
        if needs_counts and not are_counts:
            raise InputError(
                f"{matrix.source} does not hold whole, non-negative counts. {matrix.advice} For normalised values, "
                "use the family gaussian."
            )
        part = sparse.coo_array(members @ chunk)
        sums[part.row, part.col] += part.data
    return sums, are_counts


def _donor_covariates(columns: _CellColumns, names: Sequence[str], donors: pd.Series) -> pd.DataFrame:
    """A number is averaged over a donor's cells. A label must be the same in all of them."""
    covariates = {}
    for name in names:
        values = columns.read(name, "a covariate", as_labels=False)
        by_donor = values.groupby(donors)
        if pd.api.types.is_numeric_dtype(values.dtype):
            covariates[name] = by_donor.mean()
        elif (levels := by_donor.nunique()).max() > 1:
            mixed = _checks.some(levels.index[levels > 1], 3)
            raise InputError(
                f"The covariate {name!r} differs between the cells of a donor ({mixed}). "
                "Leave it out, or give one value for each donor in a table of covariates."
            )
        else:
            covariates[name] = by_donor.first().astype(object)
    return pd.DataFrame(covariates).rename_axis("IID")


def _cell_labels(columns: _CellColumns, options: QtlOptions) -> pd.DataFrame:
    """Each cell's `cell_type` and `donor`. Without cell types, all cells have an empty type."""
    labels = pd.DataFrame({"cell_type": "", "donor": columns.donors(options.donor)})
    if options.cell_type:
        labels["cell_type"] = columns.read(options.cell_type, "cell_type", as_labels=True)
        _checks.warn_of_misspelling(labels["cell_type"].dropna().unique(), options.cell_type)
    return labels


def read_cells(source: Any, options: QtlOptions, covariate_names: Sequence[str]) -> Expression:
    """Sum the counts. For the Gaussian family, normalise those sums, or average values that are normalised already."""
    run = open_run(source, Selection(options.layer, needs_guides=False), "expression")
    matrix = run.matrices[0]
    columns = _CellColumns(run, options.cells)
    labels = _cell_labels(columns, options)
    grouped = labels.groupby(["cell_type", "donor"])
    sizes = grouped.size()
    if sizes.empty or sizes.max() < options.min_cells:
        raise InputError(f"No donor has {options.min_cells:,} labelled cells of a type. Check donor and min_cells.")

    group = grouped.ngroup().fillna(-1).to_numpy(int)  # -1 for a cell that lacks a label
    sums, are_counts = _sums(matrix, group, sizes.size, needs_counts=options.family != "gaussian")
    is_gene = matrix.kinds == GENE
    sums = sums if is_gene.all() else sums[:, is_gene]
    notes = _notes(sizes, int(np.sum(group < 0)), options.min_cells)
    if options.family == "gaussian":
        notes.append(_normalise(sums, sizes.to_numpy(), are_counts))

    genes = pd.DataFrame({"id": matrix.ids[is_gene], "name": matrix.names[is_gene]})
    require_unique(genes["id"], "gene IDs", matrix.source)
    cell_types = _by_cell_type(sums, sizes, options.min_cells)
    covariates = _donor_covariates(columns, covariate_names, labels["donor"]) if covariate_names else None
    stored: list[Any] = list(run.files) or [matrix]
    return Expression(genes, cell_types, [*stored, labels], covariates, notes)


def _normalise(sums: np.ndarray, n_cells: np.ndarray, are_counts: bool) -> str:
    """For the Gaussian family, in place. Returns the summary's line on it."""
    if not are_counts:
        sums /= n_cells[:, None]
        return "The values tested are the means of the cells' normalised values."
    sums *= _COUNTS_A_LIBRARY / np.maximum(sums.sum(axis=1, keepdims=True), 1)
    np.log1p(sums, out=sums)
    return f"The values tested are log(1 + summed counts per {_COUNTS_A_LIBRARY:,})."


def _by_cell_type(sums: np.ndarray, sizes: pd.Series, min_cells: int) -> dict[str, Pseudobulk]:
    """`sizes` has the number of cells in each row of `sums`, and is sorted by cell type and donor."""
    cell_types = {}
    for name, rows in sizes.reset_index(name="size").groupby("cell_type"):
        kept = rows[rows["size"] >= min_cells]
        # A slice needs no copy.
        values = sums[rows.index[0] : rows.index[-1] + 1] if len(kept) == len(rows) else sums[kept.index]
        cell_types[name] = Pseudobulk(kept["donor"].tolist(), values.T, np.arange(sums.shape[1]))
    return cell_types


def _notes(sizes: pd.Series, n_unlabelled: int, min_cells: int) -> list[str]:
    n_donors = sizes.index.get_level_values("donor").nunique()
    notes = [f"Summed {sizes.sum():,} cells of {n_donors:,} donors, with a median of {sizes.median():,.0f} in a sum."]
    if n_unlabelled:
        notes.append(f"Left out {n_unlabelled:,} cells without a donor or a cell type.")
    if n_small := int(np.sum(sizes < min_cells)):
        notes.append(f"Left out {n_small:,} sums of under {min_cells:,} cells.")
    return notes
