"""The genome, cut into the blocks of a job. Each *segment* is a run of one chromosome's variants.

The cuts depend only on the list of variants, so every file format, thread count and shard gives the same predictions.
"""

import math
from collections.abc import Callable
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.genotypes.chosen_blocks import ChosenBlocks, fingerprints
from pyspacrt.io.genotypes.source import GenotypeSource, VariantBlock

_MOST_VARIANTS = 8192
"""In a segment. Each segment stores predictions for all samples, so they are few."""
_VARIANTS_AT_ONCE = 1 << 15
_LISTED = np.dtype([("block", np.int32), ("position", np.int64), ("fingerprint", np.uint64)])
BYTES_A_VARIANT = 2 * _LISTED.itemsize


class Segment(NamedTuple):
    number: int
    chromosome: str
    """Its plain label."""
    fingerprints: np.ndarray
    """Of its variants."""
    genotypes: list[VariantBlock]
    """They have those variants, and perhaps others."""


class Segments:
    """The segments of a source. Only its list of variants is read here."""

    def __init__(self, source: GenotypeSource) -> None:
        self._source = source
        self._segments: list[tuple[str, np.ndarray]] = []
        """Each one's chromosome, and its variants as an array of _LISTED."""
        self.chromosomes: list[str] = []
        by_chromosome = groupby(source.variants(), lambda entry: plain_chromosome(entry[1].chromosome))
        for chromosome, entries in by_chromosome:
            self._require_new(chromosome)
            self.chromosomes.append(chromosome)
            pieces = []
            while piece := list(islice(entries, _VARIANTS_AT_ONCE)):
                blocks, variants = zip(*piece, strict=True)
                positions = [variant.base_pair_location for variant in variants]
                pieces.append(np.rec.fromarrays([blocks, positions, fingerprints(variants)], dtype=_LISTED))
            listed = np.concatenate(pieces)
            parts = np.array_split(listed, math.ceil(listed.size / _MOST_VARIANTS))
            self._segments += [(chromosome, part) for part in parts]

        self.count = len(self._segments)
        self.n_variants = sum(listed.size for _, listed in self._segments)

    def _require_new(self, chromosome: str) -> None:
        if chromosome == "0":
            raise InputError(
                "Some variants have no chromosome (0), so they cannot be left out with one. Drop them with "
                "plink2 --not-chr 0, or list the others in `variants`."
            )
        if chromosome in self.chromosomes:
            raise InputError(
                f"The variants of chromosome {chromosome} are not together. Sort them with plink2 --sort-vars."
            )

    def reader(self) -> Callable[[int], Segment]:
        """For one pass over the genotypes: it gives the segments by their numbers, which must rise."""
        blocks = ChosenBlocks(self._source, np.concatenate([listed for _, listed in self._segments]))

        def read(number: int) -> Segment:
            chromosome, listed = self._segments[number]
            return Segment(number, chromosome, listed["fingerprint"], blocks.holding(listed))

        return read
