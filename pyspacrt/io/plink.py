"""PLINK 1 (.bed, .bim, .fam) and PLINK 2 (.pgen, .pvar, .psam) file sets."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.carriers import Group, PackedCalls, Reader, list_reader
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.genotypes import VariantFilter, variant_table
from pyspacrt.io.plink_text import STEP, VariantFile, VariantLines, read_samples
from pyspacrt.io.text import existing
from pyspacrt.kernels.genotypes import unpack_dosages

_PACKED_BYTES = 8 << 20
_COMPANIONS = {".bed": ((".bim",), (".fam",)), ".pgen": ((".pvar", ".pvar.zst", ".bim"), (".psam", ".fam"))}
_open_readers = threading.local()


def _first_present(prefix: str, endings: tuple[str, ...]) -> Path:
    return existing(prefix + next((own for own in endings if Path(prefix + own).exists()), endings[0])).resolve()


class PlinkSource:
    def __init__(self, prefix: str, suffix: str, chosen: VariantFilter) -> None:
        self.files = [_first_present(prefix, endings) for endings in ((suffix,), *_COMPANIONS[suffix])]
        self.samples, self.families, self._is_male = read_samples(self.files[2])
        self._chosen, self._is_bed = chosen, suffix == ".bed"
        self._variants = VariantFile(self.files[1], not self._is_bed)
        self._count = self._variants.count
        self._steps = int(np.clip(self._variants.steps // 256, 1, 8))
        self.block_count = -(-self._variants.steps // self._steps)
        self._check_bed() if self._is_bed else _pgen_reader(self.block(0))

    def labels(self) -> Iterator[tuple[str, int, str]]:
        listed = (label for number in range(self.block_count) for label, _ in self.block(number).listed())
        return ((label[0], label[1], label[4]) for label in listed)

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
        return _PlinkBlock(
            self.files[0],
            self._variants.lines(first, first + self._steps),
            self._is_bed,
            (len(self.samples), self._count),
            first * STEP,
            self._variants.extra_alleles,
            self._is_male,
            self._chosen,
        )


@dataclass(frozen=True)
class _PlinkBlock:
    genotypes: Path
    variants: VariantLines
    is_bed: bool
    shape: tuple[int, int]
    first: int
    extra_alleles: np.ndarray
    """Multi-allelic variants and their numbers of further alleles, in turn."""
    is_male: np.ndarray
    chosen: VariantFilter

    def listed(self) -> Iterator[tuple[tuple, tuple[int, int]]]:
        for index, (chromosome, position, alternatives, reference, name) in enumerate(self.variants, self.first):
            if self.chosen.keeps(chromosome, int(position), name):
                for allele, text in enumerate([alternatives] if self.is_bed else alternatives.split(","), 1):
                    yield (chromosome, int(position), text, reference, name), (index, allele)

    def _table(self, labels: list[tuple]) -> pd.DataFrame:
        everyone = Group(np.ones(self.is_male.size, dtype=bool))
        haploid = {"X": Group(self.is_male), "Y": everyone, "MT": everyone}
        return variant_table(labels, [haploid.get(plain_chromosome(label[0])) for label in labels])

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
                self._table([label for label, _ in listed]),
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
