"""PLINK 1 (.bed, .bim, .fam) and PLINK 2 (.pgen, .pvar, .psam) file sets.

Only byte offsets into the variant file are held, so memory does not grow with the number of variants.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.carriers import PackedCalls, Reader, list_reader
from pyspacrt.io.genotypes import VariantFilter, variant_table
from pyspacrt.io.text import existing, read_text, require_streamable
from pyspacrt.kernels.genotypes import unpack_dosages

_STEP = 1024
_PACKED_BYTES = 8 << 20
_BIM_COLUMNS: tuple[int, ...] = (0, 3, 4, 5, 1)
_open_readers = threading.local()


def _read_samples(path: Path) -> tuple[list[str], list[str] | None]:
    lines = [line for line in read_text(path).split("\n") if line.strip() and line[:2] != "##"] or [""]
    width, cells = len(lines[0].split()), " ".join(lines).split()
    has_header = lines[0].startswith(("#FID", "#IID"))
    if len(cells) != width * len(lines) or (len(lines) < 2 if has_header else width < 5):
        raise InputError(f"{path} is empty, or its lines differ in their fields; it is truncated or damaged.")
    first, second = cells[width * has_header :: width], cells[width * has_header + 1 :: width]
    return (first, None) if cells[0] == "#IID" else (second, first)


def _pvar_columns(path: Path, names: list[str]) -> tuple[int, ...]:
    needed = ("#CHROM", "POS", "ALT", "REF", "ID")
    if absent := [name for name in needed if name not in names]:
        raise InputError(f"{path} has no column {absent[0]}; rewrite it with plink2 --make-pgen.")
    return tuple(map(names.index, needed))


class PlinkSource:
    def __init__(self, prefix: str, suffix: str, chosen: VariantFilter) -> None:
        companions = (".bim", ".fam") if suffix == ".bed" else (".pvar", ".psam")
        if suffix == ".pgen" and not Path(prefix + ".pvar").exists() and Path(prefix + ".pvar.zst").exists():
            raise InputError(
                f"{prefix}.pvar.zst is compressed. Unpack it: plink2 --zst-decompress {prefix}.pvar.zst {prefix}.pvar"
            )
        self.files = [existing(prefix + ending).resolve() for ending in (suffix, *companions)]
        self.samples, self.families = _read_samples(self.files[2])
        self._chosen, self._is_bed = chosen, suffix == ".bed"
        self._index_variants()
        self._steps = int(np.clip(len(self._offsets) // 256, 1, 8))
        self.block_count = -(-(len(self._offsets) - 1) // self._steps)
        self._check_bed() if self._is_bed else _pgen_reader(self.block(0))
        labels = (label for number in range(self.block_count) for label, _ in self.block(number).listed())
        chosen.require_some(((label[0], label[1], label[4]) for label in labels), self.files[1])

    def _index_variants(self) -> None:
        path, self._columns, self._offsets, self._count = self.files[1], _BIM_COLUMNS, [], 0
        extra_alleles: list[int] = []
        require_streamable(path)
        with open(path, "rb") as stream:
            offset = stream.seek(3 if stream.read(3) == b"\xef\xbb\xbf" else 0)
            for line in stream:
                fields = line.split(None, 6)
                if line.startswith(b"#CHROM"):
                    self._columns = _pvar_columns(path, line.decode("utf-8", "replace").split())
                elif fields and line[:1] != b"#":
                    if len(fields) <= max(self._columns) or not fields[self._columns[1]].lstrip(b"-").isdigit():
                        raise InputError(
                            f"{path}: variant {self._count + 1} has too few fields or no position; "
                            "the file is truncated or damaged."
                        )
                    if self._count % _STEP == 0:
                        self._offsets.append(offset)
                    if not self._is_bed and (commas := fields[self._columns[2]].count(b",")):
                        extra_alleles += self._count, commas
                    self._count += 1
                offset += len(line)
        if self._count == 0:
            raise InputError(f"{path} lists no variants.")
        self._offsets.append(offset)
        self._extra_alleles = np.array(extra_alleles, dtype=np.int64)

    def _check_bed(self) -> None:
        bed, n = self.files[0], len(self.samples)
        width = -(-n // 4)
        with open(bed, "rb") as stream:
            if stream.read(3) != b"\x6c\x1b\x01":
                raise InputError(f"{bed} is not a variant-major PLINK .bed file; rewrite it with plink2 --make-bed.")
            size = stream.seek(0, 2)
            if size != 3 + width * self._count:
                raise InputError(
                    f"{bed} has {size:,} bytes, but the {self._count:,} variants in the .bim and {n:,} "
                    "samples in the .fam "
                    f"need {3 + width * self._count:,}. It is truncated, or the three files do not belong together."
                )
            # A .fam that is up to three lines short keeps the size right, but leaves calls in the padding.
            for variant in range(min(self._count, 200) if n % 4 else 0):
                stream.seek(2 + width * (variant + 1))
                if stream.read(1)[0] >> 2 * (n % 4):
                    raise InputError(
                        f"{bed} has calls for more than the {n:,} samples in the .fam; "
                        "the files do not belong together."
                    )

    def block(self, number: int) -> "_PlinkBlock":
        first = number * self._steps
        span = self._offsets[first], self._offsets[min(first + self._steps, len(self._offsets) - 1)]
        return _PlinkBlock(
            self.files[0],
            self.files[1],
            self._is_bed,
            (len(self.samples), self._count),
            first * _STEP,
            span,
            self._columns,
            self._extra_alleles,
            self._chosen,
        )


@dataclass(frozen=True)
class _PlinkBlock:
    genotypes: Path
    variants: Path
    is_bed: bool
    shape: tuple[int, int]
    first: int
    span: tuple[int, int]
    columns: tuple[int, ...]
    extra_alleles: np.ndarray
    """Multi-allelic variants and their numbers of further alleles, in turn."""
    chosen: VariantFilter

    def listed(self) -> Iterator[tuple[tuple, tuple[int, int]]]:
        with open(self.variants, "rb") as stream:
            stream.seek(self.span[0])
            lines = stream.read(self.span[1] - self.span[0]).decode("utf-8", "replace").split("\n")
        for index, fields in enumerate(
            (line.split(None, 6) for line in lines if line.strip() and line[0] != "#"), self.first
        ):
            chromosome, position, alternatives, reference, name = (fields[k] for k in self.columns)
            if self.chosen.keeps(chromosome, int(position), name):
                for allele, text in enumerate([alternatives] if self.is_bed else alternatives.split(","), 1):
                    yield (chromosome, int(position), text, reference, name), (index, allele)

    @contextmanager
    def open(self) -> Iterator[tuple[pd.DataFrame, Reader]]:
        listed, n = list(self.listed()), self.shape[0]
        dosages, width = np.empty(n), -(-n // 4)
        words = np.zeros(
            (min(len(listed), 1 + _PACKED_BYTES // width) if self.is_bed else 0, -(-n // 32)), dtype=np.uint64
        )
        several = set(self.extra_alleles[::2].tolist())

        def from_bed(first: int, last: int) -> PackedCalls:
            for record, (_, (index, _)) in zip(words.view(np.uint8), listed[first:last], strict=False):
                stream.seek(3 + width * index)
                if stream.readinto(record[:width].data) != width:
                    raise InputError(f"{self.genotypes} was truncated while it was being read.")
            return PackedCalls.from_bed(words[: last - first], n)

        def from_pgen(variant: int, rows: np.ndarray, values: np.ndarray) -> tuple[int, float]:
            index, allele = listed[variant][1]
            try:
                if index in several:
                    calls = np.empty(n, dtype=np.int8)
                    _pgen_reader(self).read(index, calls, allele)
                    dosages[:] = calls
                else:
                    _pgen_reader(self).read_dosages(index, dosages)
            except RuntimeError as error:
                raise InputError(
                    f"{self.genotypes} is truncated or damaged at variant {index + 1} ({error})."
                ) from None
            return unpack_dosages(dosages, -9.0, rows, values)

        with open(self.genotypes, "rb", buffering=0) as stream:
            yield (
                variant_table([label for label, _ in listed]),
                from_bed if self.is_bed else list_reader(from_pgen, n),
            )


def _pgen_reader(block: _PlinkBlock) -> Any:
    """One reader a thread, kept because opening loads the file's whole index."""
    import pgenlib

    if getattr(_open_readers, "block", None) is block:
        return _open_readers.reader
    status = block.genotypes.stat()
    key = block.genotypes, status.st_mtime_ns, status.st_size, block.shape
    if getattr(_open_readers, "key", None) != key:
        offsets = None
        if block.extra_alleles.size:
            alleles = np.full(block.shape[1], 2)
            alleles[block.extra_alleles[::2]] += block.extra_alleles[1::2]
            offsets = np.append(0, np.cumsum(alleles)).astype(np.uintp)
        try:
            _open_readers.reader = pgenlib.PgenReader(bytes(block.genotypes), *block.shape, allele_idx_offsets=offsets)
        except RuntimeError as error:
            raise InputError(
                f"{block.genotypes} is truncated, or does not match its .pvar and .psam ({str(error).strip()})."
            ) from None
    _open_readers.key, _open_readers.block = key, block
    return _open_readers.reader
