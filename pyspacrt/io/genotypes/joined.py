"""Several genotype files as one. A sample that a file lacks has missing calls there."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np

from pyspacrt.io.genotypes.carriers import CarrierLists
from pyspacrt.io.genotypes.source import GenotypeSource, HaploidGroups, Piece, Unlisted, VariantBlock, listed_pieces
from pyspacrt.io.samples.sample_ids import SampleIndex
from pyspacrt.io.tables.table import require_unique
from pyspacrt.io.variant_names import Variant


class JoinedSource:
    def __init__(self, sources: Sequence[GenotypeSource]) -> None:
        self._sources = sources
        self.samples = list(sources[0].samples)
        self.families = None if sources[0].families is None else list(sources[0].families)
        self._places = [self._admit(source) for source in sources]
        self.files = [file for source in sources for file in source.files]
        self._starts = [0, *accumulate(source.block_count for source in sources)]
        self.block_count = self._starts[-1]

    def _admit(self, source: GenotypeSource) -> np.ndarray:
        """Each of the source's samples' place among all, once its new ones are added."""
        if source.samples == self.samples and source.families == self.families:
            return np.arange(len(self.samples))
        file_samples = SampleIndex(source.samples, source.families)
        require_unique(file_samples.keys, "sample IDs", source.files[0])
        places = SampleIndex(self.samples, self.families).find(file_samples, self._sources[0].files[0], source.files[0])
        new = np.flatnonzero(places < 0)
        places[new] = len(self.samples) + np.arange(new.size)
        if np.unique(places).size < places.size:
            require_unique(file_samples.ids, "sample IDs", source.files[0])
        self.samples += [source.samples[k] for k in new]
        if self.families is not None:
            self.families += [source.families[k] if source.families else "0" for k in new]
        return places

    def variants(self) -> Iterator[tuple[int, Variant]]:
        for start, source in zip(self._starts, self._sources, strict=False):
            yield from ((start + number, variant) for number, variant in source.variants())

    def block(self, number: int) -> VariantBlock:
        file = bisect_right(self._starts, number) - 1
        block = self._sources[file].block(number - self._starts[file])
        places = self._places[file]
        is_in_order = np.array_equal(places, np.arange(len(self.samples)))
        return block if is_in_order else _Reordered(block, places, len(self.samples))


@dataclass(frozen=True)
class _Reordered:
    block: VariantBlock
    places: np.ndarray
    n: int

    def _moved(self, values: np.ndarray, absent: float) -> np.ndarray:
        moved = np.full(self.n, absent, dtype=values.dtype)
        moved[self.places] = values
        return moved

    def only(self, positions: frozenset[int]) -> "_Reordered":
        return replace(self, block=self.block.only(positions))

    def pieces(self) -> Iterator[Piece]:
        return listed_pieces(self._variants(), self.n)

    def _variants(self) -> Iterator[Unlisted]:
        absent = np.flatnonzero(self._moved(np.zeros(self.places.size), 1))
        groups = HaploidGroups()
        for piece in self.block.pieces():
            for k, (variant, haploid) in enumerate(zip(piece.variants, piece.haploid, strict=True)):
                moved = haploid and groups.of(self._moved(haploid.members, False))
                yield Unlisted(variant, partial(self._unpack, piece.genotypes, k, absent), moved)

    def _unpack(
        self, genotypes: CarrierLists, k: int, absent: np.ndarray, rows: np.ndarray, values: np.ndarray
    ) -> tuple[int, float]:
        carriers, dosages = genotypes.carriers(k)
        places = np.append(self.places[carriers], absent)
        order = np.argsort(places)
        rows[: order.size] = places[order]
        values[: order.size] = np.append(dosages, np.full(absent.size, np.nan))[order]
        return order.size, genotypes.base[k]
