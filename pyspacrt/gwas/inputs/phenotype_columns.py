"""Which column of a phenotype or covariate table names the samples, and which columns a range stands for."""

import re
import warnings
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.samples.sample_ids import SampleIndex
from pyspacrt.io.tables.frames import open_table
from pyspacrt.io.tables.long_table import LongParquet, LongTable, open_long_table
from pyspacrt.io.tables.table import Table

_USUAL = ("IID", "sample_id", "sample", "id", "eid")
_ID_LIKE = re.compile(r"(?i)id|sample|subject|person|participant")
_RANGE = re.compile(r"(.*?)(\d+)-\1(\d+)")


def with_ranges(names: Iterable[str], is_column: Callable[[str], object]) -> list[str]:
    """PC1-PC3 is PC1, PC2 and PC3, unless a column has that very name."""
    expanded = []
    for name in names:
        found = None if is_column(name) else _RANGE.fullmatch(name)
        if found and 0 <= int(found[3]) - int(found[2]) < 100_000:
            stem, first, last = found[1], found[2], found[3]
            expanded += [stem + str(k).zfill(len(first)) for k in range(int(first), int(last) + 1)]
        else:
            expanded.append(name)
    return expanded


class PeopleTable:
    """`used` names the columns that are known to be traits or covariates."""

    def __init__(self, path: str, used: Sequence[str], genotyped: SampleIndex, id_column: str | None) -> None:
        expected = [*filter(None, [id_column]), *_USUAL, "FID", *used]
        self.table: Table = open_long_table(path, expected) or open_table(path, expected, path)
        self.is_long = isinstance(self.table, LongTable | LongParquet)
        """Whether it is read from its file each time, so that holding it costs nothing."""
        family = self.table.find("FID")
        sample = (id_column and self.table.find(id_column)) or self.table.find("IID")
        self.has_id_column = bool(id_column and self.table.find(id_column))
        sample = sample or self._only_id_column({self.table.find(name) for name in used}, genotyped)
        self.ids = [family, sample] if family and family != sample else [sample]

    def _only_id_column(self, used: set[str | None], genotyped: SampleIndex) -> str:
        """Without an IID, any column that could name the samples must name them alike."""
        table = self.table
        usual = table.find(*_USUAL) or table.row_names or table.columns[0]
        others = [table.row_names, table.columns[0], *filter(_ID_LIKE.search, table.columns)]
        names = list(
            dict.fromkeys(
                [usual, *(column for column in others if column and column not in used | {table.find("FID")})]
            )
        )
        frame = table.read(optional=names)
        known = {name: frame[name].where(frame[name].isin(genotyped.ids)) for name in names}
        most = max(ids.nunique() for ids in known.values())
        rivals = [name for name in names if known[name].nunique() > most / 2] or [usual]
        if any(not frame[name].equals(frame[rivals[0]]) for name in rivals):
            shown = _checks.some("the row names" if name == table.row_names else name for name in rivals)
            raise InputError(
                f"{table.path} has no column IID, and its samples could be named by {shown}. "
                "Name the right column in --id-column, or call it IID."
            )
        chosen = usual if usual in rivals else rivals[0]
        is_counting = np.array_equal(frame[chosen], np.arange(1, len(frame) + 1).astype(str))
        if chosen != usual or (rivals == [table.row_names] and is_counting):
            where = "column of row names" if chosen == table.row_names else f"column {chosen!r}"
            warnings.warn(
                f"{table.path} has no column IID, so its {where} was taken for the sample IDs, as nothing else "
                "matches the genotypes. If that is wrong, name the right column in --id-column.",
                stacklevel=2,
            )
        return chosen

    def read(self, names: Sequence[str]) -> pd.DataFrame:
        """Indexed by IID, or by FID and IID."""
        names = list(dict.fromkeys(names))
        columns = [self.table.column(name) for name in names]
        if set(self.ids) & set(columns):
            raise InputError(f"{self.table.path} needs a column of sample IDs, named IID or given in --id-column.")
        frame = self.table.read(self.ids, columns)
        index = pd.Index(frame[self.ids[0]])
        if len(self.ids) > 1:  # `set_index` would sort the IDs, which takes as long as reading the table.
            codes, levels = zip(*(pd.factorize(frame[name]) for name in self.ids), strict=True)
            index = pd.MultiIndex(levels, codes, names=self.ids, verify_integrity=False)
        return frame[columns].set_axis(index).set_axis(names, axis=1)
