"""VCF and BCF. With an index, each worker reads its own window of the genome; without, the file is read in order."""

import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

from pyspacrt._checks import InputError
from pyspacrt.io.genotypes.source import Piece, Unlisted, VariantBlock, VariantFilter, listed_pieces, variants_a_block
from pyspacrt.io.genotypes.vcf_index import Window, index_of, windows
from pyspacrt.io.genotypes.vcf_records import RecordDecoder, checked_records, open_vcf
from pyspacrt.io.results import bgzf
from pyspacrt.io.text import blaming, existing, require_streamable
from pyspacrt.io.variant_names import Variant

_open_readers = threading.local()


class VcfSource:
    def __init__(self, path: Path, chosen: VariantFilter, threads: int, block_size: int) -> None:
        self.files = [existing(path)]
        self._threads = threads
        self.families: list[str] | None = None
        _require_whole(path)
        reader = open_vcf(path)
        try:
            self.samples = list(reader.samples)
        except UnicodeDecodeError:
            raise InputError(f"{path} has sample IDs that are not UTF-8, as VCF requires; save it as UTF-8.") from None
        self._decoder = RecordDecoder(path, len(self.samples), chosen)
        self._windows: list[Window] | None = None
        if index := index_of(path):
            self.files.append(index)  # It decides the blocks, so it is part of a run's identity.
            self._windows = windows(path, index, lambda: reader.seqnames, chosen)
            self.block_count = len(self._windows)
        else:
            # Records wait in memory until a worker decodes them, so blocks are short.
            self._size = min(max(variants_a_block(len(self.samples)) // 4, 8), block_size)
            self._chromosomes: list[str] = []
            with blaming(path, "a VCF"):
                counts = Counter(record.CHROM for record in self._in_order(samples=[]))
            self.block_count = -(-counts.total() // self._size)
            self._chromosomes = list(counts)
            self._records = self._in_order()
            self._position = 0

    def _in_order(self, **options: object) -> Iterator[Any]:
        threads = self._threads if self._threads > 1 and self.files[0].suffix.lower() != ".vcf" else None
        reader = open_vcf(self.files[0], threads=threads, **options)
        # cyvcf2 overlooks the damage in a record whose chromosome the header lacks, and then crashes on it.
        with blaming(self.files[0], "a VCF"):
            for name in self._chromosomes:
                reader.add_to_header(f"##contig=<ID={name}>")
        yield from checked_records(self.files[0], reader)

    def variants(self) -> Iterator[tuple[int, Variant]]:
        if self._windows is None:
            records = ((count // self._size, record) for count, record in enumerate(self._in_order(samples=[])))
        else:
            path = self.files[0]
            reader = open_vcf(self.files[0], samples=[])
            records = (
                (k, record) for k, window in enumerate(self._windows) for record in _within(path, reader, window)
            )
        return ((number, variant) for number, record in records for _, variant in self._decoder.chosen_alleles(record))

    def block(self, number: int) -> VariantBlock:
        n = len(self.samples)
        if self._windows is not None:
            return _WindowBlock(self.files[0], self._windows[number], self._decoder, n)
        if number * self._size < self._position:  # Another pass over the file has begun.
            self._records = self._in_order()
            self._position = 0
        skipped = number * self._size - self._position
        records = list(filter(self._decoder.chosen_alleles, islice(self._records, skipped, skipped + self._size)))
        self._position += skipped + self._size
        unlisted = self._decoder.variants(records)
        # Parsing text can add to the header that all records share, so only a BCF's are left to the workers.
        return _HeldBlock(unlisted if self.files[0].suffix.lower() == ".bcf" else list(unlisted), n)


def _require_whole(path: Path) -> None:
    with open(path, "rb") as stream:
        is_blocked = stream.read(16)[12:14] == b"BC"
        stream.seek(max(stream.seek(0, 2) - len(bgzf.END), 0))
        if is_blocked and stream.read() != bgzf.END:
            raise InputError(f"{path} is truncated: it lacks its end-of-file block. Copy it again.")
    if path.suffix.lower() == ".vcf":
        require_streamable(path)


def _within(path: Path, reader: Any, window: Window) -> Iterator[Any]:
    """A query also gives the long records that reach in from an earlier window."""
    name = f"{{{window.chromosome}}}" if ":" in window.chromosome else window.chromosome
    records = checked_records(path, reader(f"{name}:{max(window.first, 1)}-{window.last}"))
    return (record for record in records if window.first <= record.POS)


@dataclass(frozen=True)
class _WindowBlock:
    path: Path
    window: Window
    decoder: RecordDecoder
    n: int

    def only(self, positions: frozenset[int]) -> "_WindowBlock":
        inside = [position for position in positions if self.window.first <= position <= self.window.last]
        window = self.window._replace(first=min(inside), last=max(inside))
        return replace(self, window=window, decoder=self.decoder.only(positions))

    def pieces(self) -> Iterator[Piece]:
        # One reader a thread, kept because opening parses the header and loads the index.
        status = self.path.stat()
        if getattr(_open_readers, "key", None) != (key := (self.path.resolve(), status.st_mtime_ns, status.st_size)):
            _open_readers.reader = open_vcf(self.path)
            _open_readers.key = key
        return listed_pieces(self.decoder.variants(_within(self.path, _open_readers.reader, self.window)), self.n)


@dataclass(frozen=True)
class _HeldBlock:
    variants: Iterator[Unlisted] | list[Unlisted]
    n: int

    def pieces(self) -> Iterator[Piece]:
        return listed_pieces(self.variants, self.n)

    def only(self, positions: frozenset[int]) -> "_HeldBlock":
        kept = (entry for entry in self.variants if entry.variant.base_pair_location in positions)
        return _HeldBlock([entry.compact(self.n) for entry in kept], self.n)

    def __reduce__(self) -> tuple[type, tuple[list[Unlisted], int]]:
        """htslib's records cannot be sent to another process, so they are decoded first."""
        object.__setattr__(self, "variants", list(self.variants))
        return _HeldBlock, (list(self.variants), self.n)
