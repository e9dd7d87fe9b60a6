"""What every genotype format is read into."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.chromosomes import chromosomes_holding, plain_chromosome
from pyspacrt.io.genotypes.carriers import CarrierLists, Group
from pyspacrt.io.variant_names import Variant, VariantNames
from pyspacrt.kernels.files.genotypes import unpack_dosages

MOST_VARIANTS, MOST_CARRIERS = 4096, 1 << 22
"""In one piece."""
LARGEST_BLOCK = 8192
"""Of variants."""
_WHOLE_CHROMOSOME = 0, 1 << 62
Unpack = Callable[[np.ndarray, np.ndarray], tuple[int, float]]
"""Fills the carriers' rows and values, and returns their number and the base, as `unpack_dosages` does."""


class Piece(NamedTuple):
    """A few variants of one chromosome."""

    variants: list[Variant]
    genotypes: CarrierLists
    haploid: list[Group | None]
    """For each variant, the samples that have one copy."""


class VariantBlock(Protocol):
    def pieces(self) -> Iterator[Piece]:
        """The chosen variants, in order. Each piece overwrites the genotypes of the last."""

    def only(self, positions: frozenset[int]) -> "VariantBlock":
        """A block that has at least its variants at these positions, and can be read more than once."""


class GenotypeSource(Protocol):
    samples: list[str]
    families: list[str] | None
    files: list[Path]
    block_count: int

    def variants(self) -> Iterator[tuple[int, Variant]]:
        """The chosen variants, each with its block's number. No genotype is decoded."""

    def block(self, number: int) -> VariantBlock:
        """Called in rising order. The result must be small enough to send to a worker."""


@dataclass(frozen=True)
class VariantFilter:
    regions: tuple[tuple[str, int, int], ...] = ()
    listed: VariantNames | None = None
    excluded: VariantNames = VariantNames()
    positions: frozenset[int] | None = None
    pass_only: bool = False
    """A VCF's reader applies this one."""

    def keeps(self, variant: Variant) -> bool:
        if not self.covers(variant.chromosome, variant.base_pair_location) or self.excluded.naming(variant):
            return False
        return self.listed is None or bool(self.listed.naming(variant))

    def covers(self, chromosome: str, position: int) -> bool:
        if self.positions is not None and position not in self.positions:
            return False
        return not self.regions or any(_holds(region, chromosome, position) for region in self.regions)

    def spans(self, chromosome: str) -> list[tuple[int, int]]:
        """The stretches of a chromosome that the regions cover, in order and apart, with both ends included."""
        spans = sorted((low, high) for name, low, high in self.regions if name in chromosomes_holding(chromosome))
        merged: list[tuple[int, int]] = []
        for low, high in spans if self.regions else [_WHOLE_CHROMOSOME]:
            if merged and low <= merged[-1][1]:
                low = merged[-1][0]
                high = max(high, merged.pop()[1])
            merged.append((low, high))
        return merged

    def require_some(self, variants: Iterable[tuple[int, Variant]], where: object) -> None:
        """It reads only as many names as it must, to see that each region and each listed name has a variant."""
        found: set[str] = set()
        empty, is_any = list(self.regions), False
        for _, variant in variants:
            is_any = True
            found.update(self.listed.naming(variant) if self.listed else ())
            empty = [region for region in empty if not _holds(region, variant.chromosome, variant.base_pair_location)]
            if not (empty or self.listed):
                break
        if not is_any:
            raise InputError(
                f"No variant of {where} is left to test. Check any region and variant list against its names."
            )
        if empty:
            names = [
                name if span == list(_WHOLE_CHROMOSOME) else f"{name}:{span[0]}-{span[1]}" for name, *span in empty
            ]
            warnings.warn(f"{where} has no variant to test in the regions {_checks.some(names)}.", stacklevel=2)
        if self.listed and not self.regions and (absent := sorted(self.listed.names - found - self.excluded.names)):
            warnings.warn(f"{len(absent):,} listed variants are not in {where}: {_checks.some(absent)}.", stacklevel=2)


def _holds(region: tuple[str, int, int], chromosome: str, position: int) -> bool:
    name, low, high = region
    return low <= position <= high and name in chromosomes_holding(chromosome)


def parse_regions(regions: str | Sequence[str] | None) -> tuple[tuple[str, int, int], ...]:
    parsed = []
    for text in [regions] if isinstance(regions, str) else regions or ():
        found = re.fullmatch(r"([^:\s]+)(?::(\d+)(?:-(\d+))?)?", str(text).strip().replace(",", ""))
        low, high = (int(found[2]), int(found[3] or found[2])) if found and found[2] else _WHOLE_CHROMOSOME
        if not found or low > high:
            raise InputError(f"A region is written 2 or 2:1000-5000, with both ends included; got {text!r}.")
        parsed.append((plain_chromosome(found[1]), low, high))
    return tuple(parsed)


class Unlisted(NamedTuple):
    """A variant whose carriers are yet to be listed."""

    variant: Variant
    unpack: Unpack
    haploid: Group | None = None

    @classmethod
    def of_dosages(cls, variant: Variant, dosages: np.ndarray, haploid: Group | None = None) -> "Unlisted":
        """`dosages` has a float64 for each sample, and NaN for a missing call."""
        return cls(variant, partial(unpack_dosages, dosages, 1.0, np.nan), haploid)

    def compact(self, n: int) -> "Unlisted":
        """The same, holding only its carriers."""
        rows, values = room_for_carriers(n, 0)
        count, base = self.unpack(rows, values)
        return self._replace(unpack=partial(_copy_carriers, rows[:count].copy(), values[:count].copy(), base))


def _copy_carriers(
    carriers: np.ndarray, dosages: np.ndarray, base: float, rows: np.ndarray, values: np.ndarray
) -> tuple[int, float]:
    rows[: carriers.size], values[: carriers.size] = carriers, dosages
    return carriers.size, base


def room_for_carriers(n: int, variants: int = MOST_VARIANTS) -> tuple[np.ndarray, np.ndarray]:
    """The rows and values of one piece. A decoder may write a little past a variant's last sample."""
    size = min(MOST_CARRIERS, n * variants) + n + 128
    return np.empty(size, np.uint32), np.empty(size)


def listed_pieces(variants: Iterable[Unlisted], n: int) -> Iterator[Piece]:
    """Each variant is unpacked before the next is asked for, so all may share one array of dosages."""
    rows, values = room_for_carriers(n)
    waiting = iter(variants)
    following = next(waiting, None)
    while following is not None:
        chromosome = following.variant.chromosome
        held: list[Unlisted] = []
        ends = [0]
        bases = []
        while following is not None and following.variant.chromosome == chromosome:
            count, base = following.unpack(rows[ends[-1] :], values[ends[-1] :])
            held.append(following)
            ends.append(ends[-1] + count)
            bases.append(base)
            following = next(waiting, None)
            if ends[-1] > MOST_CARRIERS or len(held) == MOST_VARIANTS:
                break
        lists = CarrierLists(np.array(ends), rows[: ends[-1]], values[: ends[-1]], np.array(bases))
        yield Piece([entry.variant for entry in held], lists, [entry.haploid for entry in held])


class HaploidGroups:
    """Gives a run of variants with the same haploid samples one `Group`, so that they are counted together."""

    def __init__(self) -> None:
        self._last: Group | None = None

    def of(self, is_haploid: np.ndarray) -> Group | None:
        if not is_haploid.any():
            return None
        if self._last is None or not np.array_equal(self._last.members, is_haploid):
            self._last = Group(is_haploid.copy())
        return self._last


def variants_a_block(n_samples: int) -> int:
    """For a format that is decoded sample by sample: about a quarter of a second's work."""
    return int(np.clip(50_000_000 // max(n_samples, 1), 32, 2048))
