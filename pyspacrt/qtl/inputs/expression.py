"""Expression by donor, and its reader for tables: the phenotype BED of tensorQTL, jaxQTL and QTLtools, or a matrix."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.annotations.gtf import CHROMOSOME
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.tables.frames import open_table
from pyspacrt.io.tables.long_table import LongTable, open_long_table
from pyspacrt.io.tables.table import Table, require_unique
from pyspacrt.scan.identity import is_path

_GENE = ("phenotype_id", "gene_id", "response_id", "pid", "geneid", "gene", "id", "name")
_NO_DONORS = (*_GENE, "gid", "group_id", "strand", "strd", "gene_name", "description", "length")
"""The headings of columns that describe the genes."""
_AS_R_READS_IT = "X.chr"
"""#chr, after `read.delim`."""
_BYTES_AT_ONCE = 16 << 20


class Pseudobulk(NamedTuple):
    """One cell type's expression."""

    donors: list[str]
    values: np.ndarray
    """Genes x donors."""
    rows: np.ndarray
    """For each of the study's genes, its row of `values`, or -1."""


@dataclass
class Expression:
    genes: pd.DataFrame
    """Columns id and name; and chromosome and position (of the start site, from 1) where the input has them."""
    cell_types: dict[str, Pseudobulk]
    """Without cell types it has one entry, named ""."""
    inputs: list[Any]
    """The files or objects that it was read from."""
    covariates: pd.DataFrame | None = None
    """By donor: those that the cells' columns gave."""
    notes: list[str] = field(default_factory=list)


class _Columns(NamedTuple):
    """The roles of a table's columns. Only a BED has a chromosome, a start and an end."""

    gene: str
    chromosome: str | None
    start: str | None
    end: str | None
    strand: str | None
    donors: list[str]

    @classmethod
    def of(cls, table: Table) -> "_Columns":
        if ".bed" in table.path.suffixes and all(map(str.isdecimal, table.columns[1:3])):
            raise InputError(f"{table.path} has no header. Give it one: #chr, start, end, gene_id, and the donors.")
        require_unique(pd.Index(table.columns), "column names", table.path)
        chromosome = table.find(*CHROMOSOME, _AS_R_READS_IT)
        start, end = table.find("start", "chromStart", "pos"), table.find("end", "chromEnd")
        if not (chromosome and start):
            chromosome = start = end = None

        # Without a usual heading, the genes' IDs are the row names, or the first column that is no position.
        others = [name for name in table.columns if name not in (chromosome, start, end)]
        gene = table.find(*_GENE) or table.row_names or next(iter(others), "")
        of_genes = {gene, *map(table.find, _NO_DONORS)}
        donors = [name for name in others if name not in of_genes]
        if not donors:
            raise InputError(f"{table.path} needs a column for each donor; it has {_checks.some(table.columns, 8)}.")
        return cls(gene, chromosome, start, end, table.find("strand", "strd"), donors)


def _genes_of(piece: Table, columns: _Columns) -> pd.DataFrame:
    """A BED counts from 0 and leaves out its end. So a gene starts at start + 1, or on the reverse strand at end."""
    genes = piece.read([columns.gene]).set_axis(["id"], axis=1)
    if not (columns.chromosome and columns.start):
        return genes
    start = piece.numbers(columns.start)
    end = piece.numbers(columns.end) if columns.end else start
    position = np.minimum(start + 1, np.maximum(end, start))
    is_reversed = piece.labels(columns.strand) == "-" if columns.strand else False
    chromosomes = list(map(plain_chromosome, piece.labels(columns.chromosome)))
    is_unstranded_span = (end - start > 1) & (columns.strand is None)
    return genes.assign(
        chromosome=chromosomes, position=np.where(is_reversed, end, position), is_span=is_unstranded_span
    )


def _read_table(source: Any) -> tuple[pd.DataFrame, list[str], np.ndarray]:
    """Its genes, its donors, and the values as genes x donors."""
    expected = [*CHROMOSOME, "start", "end", *_GENE]
    long_table = open_long_table(source, expected) if is_path(source) else None
    table = long_table if isinstance(long_table, LongTable) else open_table(source, expected, "expression")
    columns = _Columns.of(table)
    genes, values = [], []
    for piece in table.pieces(_BYTES_AT_ONCE) if isinstance(table, LongTable) else [table]:
        genes.append(_genes_of(piece, columns))
        values.append(np.column_stack([piece.numbers(donor) for donor in columns.donors]))
    described = pd.concat(genes, ignore_index=True)
    require_unique(described["id"], "gene IDs", table.path)
    return described, columns.donors, np.concatenate(values)


def read_tables(sources: Mapping[str, Any], has_annotation: bool) -> Expression:
    """A table for each cell type. Without `has_annotation`, each must be a BED."""
    read = {name: _read_table(source) for name, source in sources.items()}
    if not has_annotation and any("position" not in genes for genes, _, _ in read.values()):
        raise InputError(
            "The expression has no positions. Give a BED, whose columns are #chr, start, end, the gene's ID and then "
            "the donors; or give the start sites in genes, as a GTF."
        )
    genes = pd.concat([own for own, _, _ in read.values()], ignore_index=True)
    if not has_annotation:
        _check_start_sites(genes)
    genes = genes.drop_duplicates("id", ignore_index=True).drop(columns="is_span", errors="ignore")
    cell_types = {
        name: Pseudobulk(donors, values, pd.Index(own["id"]).get_indexer(genes["id"]))
        for name, (own, donors, values) in read.items()
    }
    return Expression(genes.assign(name=genes["id"]), cell_types, list(sources.values()))


def _check_start_sites(genes: pd.DataFrame) -> None:
    """`genes` has the rows of all the BEDs."""
    places = genes.drop_duplicates(["id", "chromosome", "position"])
    if (moved := places["id"][places.duplicated("id")]).size:
        raise InputError(
            f"The BEDs give different positions to {_checks.some(moved.unique(), 3)}. Make them from one annotation."
        )
    if spans := int(places["is_span"].sum()):
        warnings.warn(
            f"The BED gives {spans:,} genes a span but no strand, so each one's first base was taken for its start "
            "site. That is wrong on the reverse strand: give a GTF in genes, or add a column strand.",
            stacklevel=2,
        )


def tables_by_cell_type(given: tuple[Any, ...]) -> dict[str, Any]:
    """From one table; from a mapping; or from several paths, each as TYPE=FILE or named by its file."""
    if len(given) == 1 and isinstance(given[0], Mapping) and all(np.ndim(own) != 1 for own in given[0].values()):
        return {str(name): source for name, source in given[0].items()}
    named: list[tuple[str, Any]] = []
    for source in given:
        if is_path(source) and "=" in str(source) and not Path(source).expanduser().exists():
            name, _, path = str(source).partition("=")
            named.append((name, path))
        elif len(given) == 1:
            named.append(("", source))
        elif is_path(source):
            named.append((Path(source).name.split(".")[0], source))
        else:
            raise InputError(
                "Several tables of expression need names: give a mapping from each cell type to its table."
            )
    if len(dict(named)) < len(named):
        raise InputError("Several files of expression have one name. Name each one's cell type, as TYPE=FILE.")
    return dict(named)
