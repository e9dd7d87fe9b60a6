"""The donors' covariates: a table with donors in its rows, or in its columns as for tensorQTL; and expression PCs."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.gwas.inputs.phenotype_columns import PeopleTable, with_ranges
from pyspacrt.io.samples.sample_ids import SampleIndex
from pyspacrt.io.tables.cells import ColumnPlace, decimal_marks, parse_values
from pyspacrt.io.tables.frames import open_table
from pyspacrt.io.tables.table import Table, require_unique
from pyspacrt.scan.identity import is_path

_GENES_AT_ONCE = 2048
_LEAST_DETECTED = 0.2
"""A gene counts in the PCs if this share of the donors are above its least value."""
_GENES_A_COMPONENT = 100
"""With fewer, a PC holds a noticeable part of single genes, and so of their QTLs."""


def read_covariates(source: Any, donors: Sequence[str], id_column: str | None) -> Any:
    """A data frame with donors in its rows; or an array, as it came. `donors` are those of the expression."""
    if not (is_path(source) or isinstance(source, pd.DataFrame)):
        return source
    table = open_table(source, [id_column or "IID"], "covariates")
    in_header = len(set(table.columns) & set(donors))
    if id_column is None and in_header > 1 and 2 * in_header >= min(len(table.columns), len(donors)):
        return _transposed(table, set(donors))
    if is_path(source):
        people = PeopleTable(str(source), [], SampleIndex(donors), id_column)
        if id_column and not people.has_id_column:
            people.table.column(id_column)  # This raises the error that lists the columns.
        return people.read([name for name in people.table.columns if name not in people.ids])
    ids = table.column(id_column) if id_column else table.find("IID", "donor", "donor_id")
    return (
        source.rename(columns=str).drop(columns=["FID", "#FID"], errors="ignore").set_index(ids)
        if ids in source
        else source
    )


def _transposed(table: Table, donors: set[str]) -> pd.DataFrame:
    """From a table with a row for each covariate, whose first column may name them."""
    require_unique(pd.Index(table.columns), "donors", table.path)
    heading = table.row_names or (None if table.columns[0] in donors else table.columns[0])
    names = table.labels(heading) if heading else [f"covariate_{k + 1}" for k in range(len(table))]
    require_unique(pd.Index(names), "covariates", table.path)
    ids = [name for name in table.columns if name != heading]
    cells = np.column_stack([table.labels(name) for name in ids])
    marks = decimal_marks(cells.ravel())
    columns = {
        name: parse_values(row.tolist(), marks, False, ColumnPlace(table.path, name, np.full(len(ids), line)))
        for name, row, line in zip(names, cells, table.lines, strict=True)
    }
    return pd.DataFrame(columns, index=pd.Index(ids, name="IID"))


def chosen_covariates(table: Any, names: Sequence[str] | None, offset: Any) -> tuple[Any, Any]:
    """The covariates that are named, or else all but the offset; and the offset's values, if it was given by name."""
    columns = list(map(str, getattr(table, "columns", ())))
    wanted = with_ranges(names or (), columns.__contains__)
    if absent := [name for name in [*wanted, *[offset] * isinstance(offset, str)] if name not in columns]:
        raise InputError(
            f"There is no covariate {absent[0]!r}; there are {_checks.some(columns, 20) or 'none'}. With a table of "
            "covariates, all must be in it."
        )
    if not columns:
        return table, offset
    table = table.set_axis(columns, axis=1)
    if isinstance(offset, str):
        return table[wanted or [name for name in columns if name != offset]], table[offset]
    return table[wanted or columns], offset


def _normal_scores(values: np.ndarray, columns: np.ndarray, sizes: np.ndarray) -> Iterator[np.ndarray]:
    """The rank-based inverse normal transform of values / sizes, for runs of the genes that are widely detected."""
    for start in range(0, len(values), _GENES_AT_ONCE):
        shares = values[start : start + _GENES_AT_ONCE][:, columns] / sizes
        is_detected = np.mean(shares > shares.min(axis=1, keepdims=True), axis=1) >= _LEAST_DETECTED
        ranks = pd.DataFrame(shares[is_detected]).rank(axis=1).to_numpy()
        yield special.ndtri((ranks - 0.5) / columns.size)


def expression_pcs(
    values: np.ndarray, columns: np.ndarray, sizes: np.ndarray, basis: np.ndarray, count: int
) -> np.ndarray:
    """Donors x `count`: the principal components of what the known covariates leave of the genes' normal scores.

    `values` is genes x donors, of which `columns` are used. `sizes` are their library sizes, or 1 for normalised
    values. `basis` is an orthonormal one of the known covariates, donors x rank.
    """
    gram = np.zeros((columns.size, columns.size))
    n_genes = 0
    for scores in _normal_scores(values, columns, sizes):
        scores -= scores @ basis @ basis.T
        gram += scores.T @ scores
        n_genes += len(scores)
    if n_genes <= count:
        raise InputError(f"{count} expression PCs need more than its {n_genes:,} widely detected genes; ask for fewer.")
    if n_genes < _GENES_A_COMPONENT * count:
        warnings.warn(
            f"The {count} expression PCs come from only {n_genes:,} genes. They can absorb a gene's QTL, and pass it "
            "to its neighbours. Give all the genes, and choose a part of the genome with region.",
            stacklevel=2,
        )
    return np.linalg.eigh(gram)[1][:, : -count - 1 : -1]
