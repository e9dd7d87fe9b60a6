"""The names under which a screen's tables are known to hold each kind of column."""

from collections.abc import Mapping

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.annotations.gtf import CHROMOSOME
from pyspacrt.io.tables.frames import open_table
from pyspacrt.io.tables.table import Table

_USUAL = {
    "grna_id": ("grna_id", "guide_id", "guide", "grna", "sgrna", "feature_call", "id"),
    "grna_target": ("grna_target", "target", "intended_target_name", "target_gene_name", "target_gene"),
    "response_id": ("response_id", "gene_id", "gene", "gene_name"),
    "barcode": ("barcode", "cell_barcode", "barcodes", "cell", "cell_id", "bc_wells"),
    "chr": (*CHROMOSOME, "guide_chr", "intended_target_chr"),
    "start": ("start", "position", "pos", "guide_start", "intended_target_start"),
    "end": ("end", "guide_end", "intended_target_end"),
}


class Columns:
    """`chosen` maps roles to the user's own names, which go before the usual ones."""

    def __init__(self, chosen: Mapping[str, str] | None = None) -> None:
        self._chosen = dict(chosen or {})
        self._found = set[str]()
        for role in self._chosen:
            _checks.choice("A role in columns", role, _USUAL)

    def names(self, *roles: str) -> list[str]:
        return [self._chosen[role] for role in roles if role in self._chosen] + [n for r in roles for n in _USUAL[r]]

    def open(self, source: TableSource, name: str, *roles: str) -> Table:
        table = open_table(source, self.names(*roles), name)
        self._found |= {role for role, heading in self._chosen.items() if table.find(heading)}
        return table

    def find(self, table: Table, role: str, *others: str) -> str | None:
        return table.find(*self.names(role), *others)

    def require(self, table: Table, role: str, *others: str) -> str:
        if (name := self.find(table, role, *others)) is None:
            raise InputError(
                f"{table.path} has no column {self.names(role)[0]!r}. "
                f"Its header has {_checks.some(table.columns, 15)}. "
                f"Name the one to use, as in --columns {role}=NAME."
            )
        return name

    def barcode(self, table: Table) -> str:
        return self.find(table, "barcode") or table.row_names or table.columns[0]

    def require_all_found(self) -> None:
        for role in self._chosen.keys() - self._found:
            raise InputError(f"columns names {self._chosen[role]!r} as {role}, but no table has such a column.")
