"""BGEN. The second allele is the effect allele, unless the file was written with REF last.

A block is a stretch of bytes, which its worker reads and decodes. The stretches come from the .bgi index if there is
one, and else from one pass over the records' names; they are the same either way.
"""

import sqlite3
import struct
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.io.genotypes.bgen_records import BgenLayout, Record
from pyspacrt.io.genotypes.source import HaploidGroups, Piece, Unlisted, VariantFilter, listed_pieces, variants_a_block
from pyspacrt.io.text import existing, read_text
from pyspacrt.io.variant_names import Variant

Span = tuple[int, int]
"""A first byte, and the byte after the last."""
_HEADER = struct.Struct("<IIII4s")
"""The first record's offset, the header's size, the numbers of variants and of samples, and the magic word."""


class BgenSource:
    def __init__(
        self, path: Path, chosen: VariantFilter, ref_last: bool, listing: Path | None, block_size: int
    ) -> None:
        self.files = [existing(path)]
        self._chosen = chosen
        self._ref_last = ref_last
        self.families: list[str] | None = None
        with open(path, "rb") as stream:
            self._read_header(stream)
        beside = path.with_suffix(".sample")
        if listing or beside.exists():
            self._read_samples(listing or beside, is_named=listing is not None)
        elif not self.samples:
            raise InputError(f"{path} has no sample IDs. Put {beside.name} beside it, or name that file in --sample.")
        index = path.with_name(path.name + ".bgi")
        records = self._indexed_spans(index) if index.exists() else self._scanned_spans()
        self._blocks = _grouped(records, min(variants_a_block(len(self.samples)), block_size))
        self.block_count = len(self._blocks)

    def _read_header(self, stream: IO[bytes]) -> None:
        """Sets the layout, and the sample IDs that the file holds, if any."""
        path = self.files[0]
        size = path.stat().st_size
        head = stream.read(_HEADER.size)
        if len(head) < _HEADER.size or not head.endswith((b"bgen", bytes(4))):
            raise InputError(f"{path} is not a BGEN file, or is truncated.")
        offset, header_size, self._n_variants, n, _ = _HEADER.unpack(head)
        # The offset and the header's size both count from the fifth byte. So the flags, which end it, are here.
        self._first_record = offset + 4
        stream.seek(header_size)
        flags = int.from_bytes(stream.read(4), "little")
        compression = flags & 0b11
        version = flags >> 2 & 0b1111
        has_ids = bool(flags >> 31)

        self._layout = layout = BgenLayout(path, size, n, version, compression)
        if version not in (1, 2) or compression > 2 or not _HEADER.size <= header_size <= offset < size:
            raise layout.damaged("in its header")
        self.samples: list[str] = []
        if has_ids:
            list_bytes = layout.number(stream, 4)
            if list_bytes < 2 * n or layout.number(stream, 4) != n:
                raise layout.damaged("in its list of samples")
            listed = stream.read(max(self._first_record - stream.tell(), 0))
            self.samples = layout.texts(listed, n)

    def _read_samples(self, listing: Path, is_named: bool) -> None:
        """Take the IDs from a .sample file, which has two header lines, or from a bare list of one ID a line.

        With the columns ID_1 and ID_2, those are the family and the sample. `is_named` says that the user named it.
        """
        lines = [line.split() for line in read_text(listing).split("\n") if line.strip()]
        n = self._layout.n_samples
        is_bare_list = len(lines) == n and all(len(line) == 1 for line in lines) and lines[1:2] != [["0"]]
        rows = lines if is_bare_list else lines[2:]
        is_paired = bool(lines) and lines[0][1:2] == ["ID_2"]
        if len(rows) != n or any(len(row) <= is_paired for row in rows):
            raise InputError(
                f"{listing} lists {len(rows):,} samples, or cuts one short, but {self.files[0]} has {n:,}; "
                "they do not belong together."
            )
        embedded = self.samples
        self.samples = [row[is_paired] for row in rows]
        self.families = [row[0] for row in rows] if is_paired else None
        self.files.append(listing)
        if embedded and embedded != self.samples:
            self._require_agreement(embedded, listing, is_named)

    def _require_agreement(self, embedded: list[str], listing: Path, is_named: bool) -> None:
        """A .sample may rename the samples, but it must not move a name to another sample."""
        firsts = self.families or self.samples
        forms = self.samples, firsts, list(map("_".join, zip(firsts, self.samples, strict=True)))
        if embedded in forms:
            return
        for names in forms:
            known = set(names)
            moved = [
                embedded_id
                for embedded_id, name in zip(embedded, names, strict=True)
                if embedded_id != name and embedded_id in known
            ]
            # IDs such as 0, 1, 2 may meet a few of the .sample's by chance, and family IDs may repeat.
            if moved and len(known) == len(names) and len(known.intersection(embedded)) > len(names) / 2:
                raise InputError(
                    f"{listing} has {len(moved):,} samples in other rows than {self.files[0]} has them, such as "
                    f"{moved[0]!r}. It may have been sorted. Remove it to use the BGEN's own IDs, or name the right "
                    "file in --sample."
                )
        if not is_named:
            warnings.warn(
                f"{listing} renames the samples of {self.files[0]}, as {embedded[0]!r} to {self.samples[0]!r}, so "
                "their order could not be checked. If it is the right file, naming it in --sample silences this.",
                stacklevel=2,
            )

    def _scanned_spans(self) -> Iterator[Span]:
        start = self._first_record
        with open(self.files[0], "rb", buffering=1024) as stream:
            for _ in range(self._n_variants):
                record = self._layout.record_at(stream, start)
                if self._chosen.covers(record.chromosome, record.position):
                    yield start, record.stop
                start = record.stop

    def _indexed_spans(self, index: Path) -> Iterator[Span]:
        stale = f"{index} is not an index of {self.files[0]} as it is now. Rebuild it with bgenix, or delete it."
        try:
            with closing(sqlite3.connect(f"{index.resolve().as_uri()}?mode=ro&immutable=1", uri=True)) as database:
                extent = "SELECT count(*), min(file_start_position), max(file_start_position + size_in_bytes)"
                found = database.execute(f"{extent} FROM Variant").fetchone()
                if found != (self._n_variants, self._first_record, self._layout.size):
                    raise sqlite3.DataError("its extent differs")
                query = "SELECT file_start_position, size_in_bytes FROM Variant"
                query += " WHERE chromosome = ? AND position BETWEEN ? AND ?"
                parts = [
                    np.fromiter(database.execute(query, (name, *span)), np.dtype((np.int64, 2)))
                    for (name,) in database.execute("SELECT DISTINCT chromosome FROM Variant").fetchall()
                    for span in self._chosen.spans(str(name))
                ]
        except (sqlite3.Error, ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{stale} ({error})") from None
        extents = np.concatenate([np.empty((0, 2), np.int64), *parts])
        return ((int(start), int(start + size)) for start, size in extents[np.argsort(extents[:, 0])])

    def variants(self) -> Iterator[tuple[int, Variant]]:
        with open(self.files[0], "rb", buffering=1024) as stream:
            for number, block in enumerate(map(self.block, range(self.block_count))):
                yield from ((number, block.variant(record)) for record in block.records(stream))

    def block(self, number: int) -> "_BgenBlock":
        return _BgenBlock(self._layout, self._blocks[number], self._chosen, self._ref_last)


def _grouped(records: Iterable[Span], size: int) -> list[list[Span]]:
    """Blocks of `size` records, in which neighbours are one span."""
    blocks: list[list[Span]] = []
    for count, (start, stop) in enumerate(records):
        if count % size == 0:
            blocks.append([])
        spans = blocks[-1]
        if spans and spans[-1][1] == start:
            start = spans.pop()[0]
        spans.append((start, stop))
    return blocks


@dataclass(frozen=True)
class _BgenBlock:
    layout: BgenLayout
    spans: list[Span]
    chosen: VariantFilter
    ref_last: bool

    def records(self, stream: IO[bytes]) -> Iterator[Record]:
        for start, stop in self.spans:
            while start < stop:
                record = self.layout.record_at(stream, start)
                if self.chosen.keeps(self.variant(record)):
                    yield record
                start = record.stop

    def variant(self, record: Record) -> Variant:
        alleles = list(record.alleles)
        reference = alleles.pop(-1 if self.ref_last else 0)
        return Variant(record.chromosome, record.position, ",".join(alleles), reference, *record.ids)

    def only(self, positions: frozenset[int]) -> "_BgenBlock":
        return replace(self, chosen=VariantFilter(positions=positions))

    def pieces(self) -> Iterator[Piece]:
        with open(self.layout.path, "rb") as stream:
            yield from listed_pieces(self._variants(stream), self.layout.n_samples)

    def _variants(self, stream: IO[bytes]) -> Iterator[Unlisted]:
        groups = HaploidGroups()
        for record in self.records(stream):
            if len(record.alleles) != 2:
                yield Unlisted.of_dosages(self.variant(record), np.full(self.layout.n_samples, np.nan))
                continue
            unpack, is_haploid = self.layout.decode(stream, record, self.ref_last)
            yield Unlisted(self.variant(record), unpack, None if is_haploid is None else groups.of(is_haploid))
