"""PLINK 1 (.bed, .bim, .fam) and PLINK 2 (.pgen, .pvar, .psam) file sets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.genotypes.carriers import Group
from pyspacrt.io.genotypes.plink_records import BedFile, PgenFile, RecordFile
from pyspacrt.io.genotypes.plink_text import STEP, VariantFile, VariantLines, read_samples
from pyspacrt.io.genotypes.source import LARGEST_BLOCK, MOST_VARIANTS, Piece, VariantFilter, room_for_carriers
from pyspacrt.io.text import existing
from pyspacrt.io.variant_names import Variant

_LEAST_BLOCKS, _USUAL_BLOCK = 32, 1024
"""Enough blocks for threads and shards to share, and then larger ones, since storing a block takes 10 ms."""
_BED_MAGIC = b"\x6c\x1b\x01"
_BED_CODES = np.array([3, 2, 0], np.uint8)
"""For 0, 1 and 2 copies of the first allele."""
_COMPANIONS = {".bed": ((".bim",), (".fam",)), ".pgen": ((".pvar", ".pvar.zst", ".bim"), (".psam", ".fam"))}


def _first_present(prefix: str, endings: tuple[str, ...]) -> Path:
    return existing(
        prefix + next((ending for ending in endings if Path(prefix + ending).exists()), endings[0])
    ).resolve()


class PlinkSource:
    def __init__(self, prefix: str, suffix: str, chosen: VariantFilter, block_size: int = LARGEST_BLOCK) -> None:
        self.files = [_first_present(prefix, endings) for endings in ((suffix,), *_COMPANIONS[suffix])]
        self.samples, self.families, self._is_male = read_samples(self.files[2])
        self._chosen = chosen
        self._is_bed = suffix == ".bed"
        self._variants = VariantFile(self.files[1], not self._is_bed)
        self._count = self._variants.count
        self._steps = min(max(-(-self._count // _USUAL_BLOCK) // _LEAST_BLOCKS, 1) * _USUAL_BLOCK, block_size) // STEP
        self.block_count = -(-self._variants.steps // self._steps)
        if self._is_bed:
            self._check_bed()
            self._file: RecordFile = BedFile(self.files[0], len(self.samples))
        else:
            self._file = PgenFile(self.files[0], len(self.samples), self._count, self._variants.extra_alleles)

    def variants(self) -> Iterator[tuple[int, Variant]]:
        for number in range(self.block_count):
            yield from ((number, variant) for variant in self.block(number).records().variants)

    def _check_bed(self) -> None:
        bed = self.files[0]
        n = len(self.samples)
        width = -(-n // 4)
        with open(bed, "rb") as stream:
            if stream.read(3) != _BED_MAGIC:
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
        has_extra_alleles = self._variants.extra_alleles.size > 0
        return _PlinkBlock(self._file, has_extra_alleles, lines, first * STEP, self._is_male, self._chosen)


class _Records(NamedTuple):
    variants: list[Variant]
    places: np.ndarray
    """In the file."""
    alleles: np.ndarray
    """Each effect allele's number, from 1 for the first ALT."""


@dataclass(frozen=True)
class _PlinkBlock:
    file: RecordFile
    has_extra_alleles: bool
    lines: VariantLines
    first: int
    is_male: np.ndarray
    chosen: VariantFilter

    def records(self) -> _Records:
        variants = self.lines.variants()
        places = self.first + np.arange(len(variants))
        alleles = np.ones(places.size, int)
        if self.has_extra_alleles:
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
        rows, values = room_for_carriers(n, len(variants))
        first = 0
        for chromosome, run in groupby(map(attrgetter("chromosome"), variants)):
            end = first + len(list(run))
            while first < end:
                some = slice(first, min(first + MOST_VARIANTS, end))
                lists = self.file.carriers(places[some], alleles[some], rows, values)
                size = lists.base.size
                yield Piece(variants[first : first + size], lists, [one_copy.get(plain_chromosome(chromosome))] * size)
                first += size


def write_bed(
    prefix: Path, calls: np.ndarray, samples: list[str], variants: list[str], spacing: int = 1, n_chromosomes: int = 22
) -> None:
    """Write simulated calls, variants x samples. Variant k, from 1, is at k `spacing`; the chromosomes share them."""
    codes = _BED_CODES[calls]
    padded = np.pad(codes, [(0, 0), (0, -len(samples) % 4)])
    # Four samples share a byte, with the first in its lowest bits.
    packed = padded.reshape(len(variants), -1, 4) @ np.array([1, 4, 16, 64], np.uint8)
    Path(f"{prefix}.bed").write_bytes(_BED_MAGIC + packed.tobytes())

    sample_lines = [f"{name} {name} 0 0 0 -9\n" for name in samples]
    Path(f"{prefix}.fam").write_text("".join(sample_lines), "utf-8")
    variant_lines = []
    for place, name in enumerate(variants):
        chromosome = 1 + n_chromosomes * place // len(variants)
        variant_lines.append(f"{chromosome} {name} 0 {(place + 1) * spacing} A G\n")
    Path(f"{prefix}.bim").write_text("".join(variant_lines), "utf-8")
