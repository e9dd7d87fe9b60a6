"""PLINK 1 (.bed, .bim, .fam) and PLINK 2 (.pgen, .pvar, .psam) file sets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.genotypes.carriers import Group, PackedCalls
from pyspacrt.io.genotypes.pgen import PgenFile
from pyspacrt.io.genotypes.plink_text import STEP, VariantFile, VariantLines, read_samples
from pyspacrt.io.genotypes.source import MOST_VARIANTS, Piece, Unlisted, Variant, VariantFilter, listed_pieces
from pyspacrt.io.text import existing

_PACKED_BYTES = 8 << 20
_COMPANIONS = {".bed": ((".bim",), (".fam",)), ".pgen": ((".pvar", ".pvar.zst", ".bim"), (".psam", ".fam"))}


def _first_present(prefix: str, endings: tuple[str, ...]) -> Path:
    return existing(prefix + next((own for own in endings if Path(prefix + own).exists()), endings[0])).resolve()


class PlinkSource:
    def __init__(self, prefix: str, suffix: str, chosen: VariantFilter) -> None:
        self.files = [_first_present(prefix, endings) for endings in ((suffix,), *_COMPANIONS[suffix])]
        self.samples, self.families, self._is_male = read_samples(self.files[2])
        self._chosen = chosen
        self._is_bed = suffix == ".bed"
        self._variants = VariantFile(self.files[1], not self._is_bed)
        self._count = self._variants.count
        self._steps = int(np.clip(self._variants.steps // 256, 1, 8))
        self.block_count = -(-self._variants.steps // self._steps)
        self._pgen = None
        if self._is_bed:
            self._check_bed()
        else:
            self._pgen = PgenFile(self.files[0], len(self.samples), self._count, self._variants.extra_alleles)

    def variants(self) -> Iterator[tuple[int, Variant]]:
        return ((number, own.variant) for number in range(self.block_count) for own in self.block(number).records())

    def _check_bed(self) -> None:
        bed = self.files[0]
        n = len(self.samples)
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
        lines = self._variants.lines(first, first + self._steps)
        return _PlinkBlock(self.files[0], self._pgen, lines, first * STEP, self._is_male, self._chosen)


class _Record(NamedTuple):
    variant: Variant
    place: int
    """In the file."""
    allele: int
    """The effect allele's number, from 1 for the first ALT."""


@dataclass(frozen=True)
class _PlinkBlock:
    genotypes: Path
    pgen: PgenFile | None
    """None for a .bed."""
    lines: VariantLines
    first: int
    is_male: np.ndarray
    chosen: VariantFilter

    def records(self) -> Iterator[_Record]:
        for place, (chromosome, position, alternatives, reference, name) in enumerate(self.lines, self.first):
            if self.chosen.keeps(chromosome, int(position), name):
                for allele, text in enumerate(alternatives.split(",") if self.pgen else [alternatives], 1):
                    yield _Record(Variant(chromosome, int(position), text, reference, name), place, allele)

    def only(self, ids: frozenset[str]) -> "_PlinkBlock":
        return replace(self, chosen=self.chosen.only(ids))

    def pieces(self) -> Iterator[Piece]:
        records = list(self.records())
        n = self.is_male.size
        everyone = Group(np.ones(n, dtype=bool))
        one_copy = {"X": Group(self.is_male), "Y": everyone, "MT": everyone}
        if records and self.pgen and self.pgen.has_dosages(records[0].place, records[-1].place):
            unlisted = (
                Unlisted(
                    variant,
                    partial(self.pgen.list_dosages, place, allele),
                    one_copy.get(plain_chromosome(variant.chromosome)),
                )
                for variant, place, allele in records
            )
            yield from listed_pieces(unlisted, n)
            return
        size = min(MOST_VARIANTS, 1 + 4 * _PACKED_BYTES // n)
        words = np.zeros((min(len(records), size), -(-n // 32)), dtype=np.uint64)
        for chromosome, run in groupby(records, lambda record: record.variant.chromosome):
            same = list(run)
            haploid = one_copy.get(plain_chromosome(chromosome))
            for start in range(0, len(same), size):
                own = same[start : start + size]
                yield Piece(
                    [record.variant for record in own], self._calls(own, words[: len(own)]), [haploid] * len(own)
                )

    def _calls(self, records: list[_Record], words: np.ndarray) -> PackedCalls:
        n = self.is_male.size
        if self.pgen:
            self.pgen.pack_calls([(record.place, record.allele) for record in records], words)
            return PackedCalls.from_alt_counts(words, n)
        width = -(-n // 4)
        with open(self.genotypes, "rb", buffering=0) as stream:
            for record, packed in zip(records, words.view(np.uint8), strict=True):
                stream.seek(3 + width * record.place)
                if stream.readinto(packed[:width].data) != width:
                    raise InputError(f"{self.genotypes} was truncated while it was being read.")
        return PackedCalls.from_bed(words, n)
