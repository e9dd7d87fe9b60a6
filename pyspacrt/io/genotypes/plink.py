"""PLINK 1 (.bed, .bim, .fam) and PLINK 2 (.pgen, .pvar, .psam) file sets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, repeat
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.genotypes.carriers import Group, PackedCalls
from pyspacrt.io.genotypes.pgen import PgenFile
from pyspacrt.io.genotypes.plink_text import STEP, VariantFile, VariantLines, read_samples
from pyspacrt.io.genotypes.source import MOST_VARIANTS, Piece, Unlisted, VariantFilter, listed_pieces
from pyspacrt.io.text import existing
from pyspacrt.io.variant_names import Variant

_PACKED_BYTES = 8 << 20
_LEAST_BLOCKS, _MOST_STEPS = 32, 8
"""Enough blocks for threads and shards to share, and then larger ones, since storing a block takes 10 ms."""
_COMPANIONS = {".bed": ((".bim",), (".fam",)), ".pgen": ((".pvar", ".pvar.zst", ".bim"), (".psam", ".fam"))}


def _first_present(prefix: str, endings: tuple[str, ...]) -> Path:
    return existing(
        prefix + next((ending for ending in endings if Path(prefix + ending).exists()), endings[0])
    ).resolve()


class PlinkSource:
    def __init__(self, prefix: str, suffix: str, chosen: VariantFilter) -> None:
        self.files = [_first_present(prefix, endings) for endings in ((suffix,), *_COMPANIONS[suffix])]
        self.samples, self.families, self._is_male = read_samples(self.files[2])
        self._chosen = chosen
        self._is_bed = suffix == ".bed"
        self._variants = VariantFile(self.files[1], not self._is_bed)
        self._count = self._variants.count
        self._steps = int(np.clip(self._variants.steps // _LEAST_BLOCKS, 1, _MOST_STEPS))
        self.block_count = -(-self._variants.steps // self._steps)
        self._pgen = None
        if self._is_bed:
            self._check_bed()
        else:
            self._pgen = PgenFile(self.files[0], len(self.samples), self._count, self._variants.extra_alleles)

    def variants(self) -> Iterator[tuple[int, Variant]]:
        for number in range(self.block_count):
            yield from ((number, variant) for variant in self.block(number).records().variants)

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


class _Records(NamedTuple):
    variants: list[Variant]
    places: np.ndarray
    """In the file."""
    alleles: np.ndarray
    """Each effect allele's number, from 1 for the first ALT."""


@dataclass(frozen=True)
class _PlinkBlock:
    genotypes: Path
    pgen: PgenFile | None
    """None for a .bed."""
    lines: VariantLines
    first: int
    is_male: np.ndarray
    chosen: VariantFilter

    def records(self) -> _Records:
        variants = self.lines.variants()
        places = self.first + np.arange(len(variants))
        alleles = np.ones(places.size, int)
        if self.pgen and self.pgen.has_extra_alleles:
            counts = np.array([variant.effect_allele.count(",") + 1 for variant in variants], dtype=int)
            variants = [v._replace(effect_allele=allele) for v in variants for allele in v.effect_allele.split(",")]
            alleles = np.arange(len(variants)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
            places = np.repeat(places, counts)
        if self.chosen == VariantFilter():
            return _Records(variants, places, alleles)
        kept = np.flatnonzero(list(map(self.chosen.keeps, variants)))
        return _Records([variants[k] for k in kept], places[kept], alleles[kept])

    def only(self, positions: frozenset[int]) -> "_PlinkBlock":
        return replace(self, chosen=VariantFilter(positions=positions))

    def pieces(self) -> Iterator[Piece]:
        variants, places, alleles = self.records()
        n = self.is_male.size
        everyone = Group(np.ones(n, dtype=bool))
        one_copy = {"X": Group(self.is_male), "Y": everyone, "MT": everyone}
        if variants and self.pgen and self.pgen.has_dosages(places[0], places[-1]):
            readers = map(partial, repeat(self.pgen.list_dosages), places.tolist(), alleles.tolist())
            haploid = (one_copy.get(plain_chromosome(variant.chromosome)) for variant in variants)
            yield from listed_pieces(map(Unlisted, variants, readers, haploid), n)
            return
        words = np.zeros((min(len(variants), MOST_VARIANTS, 1 + 4 * _PACKED_BYTES // n), -(-n // 32)), dtype=np.uint64)
        first = 0
        for chromosome, run in groupby(map(attrgetter("chromosome"), variants)):
            end = first + len(list(run))
            while first < end:
                some = slice(first, min(first + MOST_VARIANTS, end))
                calls = (
                    self.pgen.calls(places[some], alleles[some], words) if self.pgen else self._bed(places[some], words)
                )
                size = calls.base.size
                yield Piece(variants[first : first + size], calls, [one_copy.get(plain_chromosome(chromosome))] * size)
                first += size

    def _bed(self, places: np.ndarray, words: np.ndarray) -> PackedCalls:
        """Of the first of these variants, as many as `words` has rows for."""
        n = self.is_male.size
        width = -(-n // 4)
        with open(self.genotypes, "rb", buffering=0) as stream:
            for place, packed in zip(places.tolist(), words.view(np.uint8), strict=False):
                stream.seek(3 + width * place)
                if stream.readinto(packed[:width].data) != width:
                    raise InputError(f"{self.genotypes} was truncated while it was being read.")
        return PackedCalls.from_bed(words[: places.size], n)
