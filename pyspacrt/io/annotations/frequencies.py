"""Allele frequencies from elsewhere, such as a reference panel: REGENIE's --aaf-file, plink2's .afreq, or a table."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.annotations.variant_sets import VARIANT_HEADINGS, is_text_file, line_fields
from pyspacrt.io.genotypes.chosen_blocks import hashes
from pyspacrt.io.tables.frames import open_table
from pyspacrt.io.tables.long_table import LongTable
from pyspacrt.io.tables.table import Table
from pyspacrt.io.variant_names import plain_name

_FREQUENCY = ("frequency", "af", "aaf", "alt_freqs", "maf", "freq", "allele_frequency", "effect_allele_frequency")
_PLACE = (("chromosome", "chr", "chrom"), ("position", "pos"), ("ref",), ("alt",))
_HEADINGS = [*VARIANT_HEADINGS, *_FREQUENCY, *chain(*_PLACE)]
_ROWS_AT_ONCE = 50_000
_Piece = tuple[Sequence[str], np.ndarray]
"""Some variants' names and frequencies."""


class Frequencies:
    """Each named variant's minor allele frequency. One that is listed twice has the larger."""

    def __init__(self, source: TableSource) -> None:
        names = [np.empty(0, np.uint64)]
        minor = [np.empty(0)]
        for ids, values in _pieces(source):
            is_known = ~np.isnan(values)
            _checks.require("The allele frequencies", values, ~is_known | (abs(values - 0.5) <= 0.5), "lie from 0 to 1")
            names.append(hashes(map(plain_name, ids))[is_known])
            minor.append(np.minimum(values, 1 - values)[is_known])
        self._names = np.concatenate(names)
        self._minor = np.concatenate(minor)
        if self._names.size == 0:
            raise InputError("frequencies has no allele frequency. Give each line a variant and its frequency.")
        order = np.lexsort((-self._minor, self._names))
        self._names = self._names[order]
        self._minor = self._minor[order]

    def of(self, names_by_variant: Sequence[Sequence[str]]) -> np.ndarray:
        """For each variant, given by the plain names that it answers to. NaN if none of them is listed."""
        counts = np.fromiter(map(len, names_by_variant), int, len(names_by_variant))
        variant = np.repeat(np.arange(counts.size), counts)
        names = hashes(chain.from_iterable(names_by_variant))
        places = np.searchsorted(self._names, names).clip(max=self._names.size - 1)
        is_listed = self._names[places] == names
        frequencies = np.full(counts.size, np.nan)
        np.fmax.at(frequencies, variant[is_listed], self._minor[places[is_listed]])
        return frequencies


def report_coverage(n_listed: int, n_variants: int) -> None:
    """Refuse frequencies that name none of the sets' variants, and say how many they lack."""
    if n_listed == 0:
        raise InputError("frequencies names no variant of the sets. Check its IDs, or its genome build.")
    if n_listed < n_variants:
        warnings.warn(
            f"frequencies lacks {n_variants - n_listed:,} of the sets' {n_variants:,} variants. Those go by their "
            "frequency in the samples.",
            stacklevel=2,
        )


def _pieces(source: TableSource) -> Iterator[_Piece]:
    if not is_text_file(source):
        return map(_of_table, [open_table(source, _HEADINGS, "frequencies")])
    assert isinstance(source, str | Path)
    first = next(_rows(source), [])
    has_header = len(first) not in (2, 3) or np.isnan(_number(first[1])) and first[1] not in ("NA", ".")
    return map(_of_table, LongTable(source, _HEADINGS).pieces()) if has_header else _without_header(source)


def _rows(path: str | Path) -> Iterator[list[str]]:
    """A file without a header may have commas or semicolons in place of spaces."""
    for fields in line_fields(path):
        if len(fields) == 1:
            fields = fields[0].split(";" if ";" in fields[0] else ",")
        yield fields


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _without_header(path: str | Path) -> Iterator[_Piece]:
    """REGENIE's lines: a variant and its frequency. A third field, which marks singletons there, is not read."""
    lines = _rows(path)
    while rows := list(islice(lines, _ROWS_AT_ONCE)):
        for row in rows:
            if len(row) < 2 or np.isnan(_number(row[1])) and row[1].upper() not in ("NA", "NAN", "."):
                raise InputError(
                    f"Each line of {path} must have a variant and its frequency; one is {' '.join(row)!r}."
                )
        yield [row[0] for row in rows], np.array([_number(row[1]) for row in rows])


def _of_table(table: Table) -> _Piece:
    """Variants are named by their IDs, or else by their places and alleles."""
    frequencies = table.numbers(table.column(*_FREQUENCY))
    place_columns = [name for aliases in _PLACE if (name := table.find(*aliases))]
    if len(place_columns) < len(_PLACE):
        return list(table.labels(table.column(*VARIANT_HEADINGS))), frequencies
    places = list(map(":".join, zip(*map(table.labels, place_columns), strict=True)))
    if id_column := table.find(*VARIANT_HEADINGS):
        return [*places, *table.labels(id_column)], np.tile(frequencies, 2)
    return places, frequencies
