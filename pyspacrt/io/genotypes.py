"""What every genotype format is read into."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.carriers import Group, Reader, list_reader
from pyspacrt.io.chromosomes import chromosomes_holding, plain_chromosome
from pyspacrt.kernels.genotypes import unpack_dosages

VARIANT_COLUMNS = ["chromosome", "base_pair_location", "effect_allele", "other_allele", "id"]
Decoded = tuple[np.ndarray, np.ndarray]
"""Each sample's dosage from 0 to 2, and whether it is haploid."""


class VariantBlock(Protocol):
    def open(self) -> Any:
        """A context manager that gives the block's `variant_table` and their `Reader`."""


class GenotypeSource(Protocol):
    samples: list[str]
    families: list[str] | None
    files: list[Path]
    block_count: int

    def labels(self) -> Iterator[tuple[str, int, str]]:
        """The variants' chromosomes, positions and IDs. Those that are not chosen may be left out."""

    def block(self, number: int) -> VariantBlock:
        """Called in rising order. The result must be small enough to send to a worker."""


@dataclass(frozen=True)
class VariantFilter:
    regions: tuple[tuple[str, int, int], ...] = ()
    ids: frozenset[str] | None = None
    excluded: frozenset[str] = frozenset()

    def keeps(self, chromosome: str, position: int, name: str) -> bool:
        if name in self.excluded or (self.ids is not None and name not in self.ids):
            return False
        return not self.regions or any(
            low <= position <= high and own in chromosomes_holding(chromosome) for own, low, high in self.regions
        )

    def require_some(self, variants: Iterable[tuple[str, int, str]], where: object) -> None:
        kept = (variant[2] for variant in variants if self.keeps(*variant))
        found = set(kept if self.ids else islice(kept, 1))
        if not found:
            raise InputError(
                f"No variant of {where} is left to test. Check any region and variant list against its names."
            )
        if self.ids and not self.regions and (absent := sorted(self.ids - found - self.excluded)):
            warnings.warn(f"{len(absent):,} listed variants are not in {where}: {_checks.some(absent)}.", stacklevel=2)


def parse_regions(regions: str | Sequence[str] | None) -> tuple[tuple[str, int, int], ...]:
    parsed = []
    for text in [regions] if isinstance(regions, str) else regions or ():
        found = re.fullmatch(r"([^:\s]+)(?::(\d+)(?:-(\d+))?)?", str(text).strip().replace(",", ""))
        low, high = (int(found[2]), int(found[3] or found[2])) if found and found[2] else (0, 1 << 62)
        if not found or low > high:
            raise InputError(f"A region is written 2 or 2:1000-5000, with both ends included; got {text!r}.")
        parsed.append((plain_chromosome(found[1]), low, high))
    return tuple(parsed)


def variant_table(rows: list[tuple], haploid: Sequence[Group | None] | None = None) -> pd.DataFrame:
    """VARIANT_COLUMNS, and in `haploid` each variant's samples that have one copy, or None."""
    table = pd.DataFrame(rows, columns=VARIANT_COLUMNS, dtype=object).astype({"base_pair_location": np.int64})
    return table.assign(haploid=pd.Series(haploid or [None] * len(rows), dtype=object))


@dataclass(frozen=True)
class DosageBlock:
    """Variants whose dosages are already in memory: one array each, or the rows of a canonical CSR matrix."""

    variants: pd.DataFrame
    dosages: Any
    n: int

    def open(self) -> "DosageBlock":
        return self

    def __enter__(self) -> tuple[pd.DataFrame, Reader]:
        return self.variants, list_reader(self._unpack, self.n)

    def __exit__(self, *_: object) -> None:
        return None

    def _unpack(self, variant: int, rows: np.ndarray, values: np.ndarray) -> tuple[int, float]:
        if not hasattr(self.dosages, "indptr"):
            return unpack_dosages(np.array(self.dosages[variant], dtype=float), np.nan, rows, values)
        own = slice(*self.dosages.indptr[variant : variant + 2])
        stored = self.dosages.data[own]
        rows[: stored.size], values[: stored.size] = self.dosages.indices[own], stored
        return stored.size, np.nan if np.any((stored < 0) | (stored > 2.001)) else 0.0


class SequentialSource:
    """A format without random access. The caller's thread reads it, and blocks carry their dosages."""

    def __init__(self, records: Iterator[Any], count: int, n_samples: int, chosen: VariantFilter) -> None:
        self._records, self._position, self._chosen = records, 0, chosen
        self._n = n_samples
        self._size = int(np.clip(8_000_000 // max(n_samples, 1), 8, 2048))
        self.block_count = max(1, -(-count // self._size))

    def _variants(self, record: Any) -> Iterator[tuple[tuple, Callable[[], Decoded]]]:
        """Each allele to test: its VARIANT_COLUMNS, and a function that decodes its dosages."""
        raise NotImplementedError

    def block(self, number: int) -> DosageBlock:
        labels, dosages, haploid = [], [], list[Group | None]()
        while self._position < (number + 1) * self._size and (record := next(self._records, None)) is not None:
            self._position += 1
            for label, decode in self._variants(record) if self._position > number * self._size else ():
                if self._chosen.keeps(label[0], label[1], label[4]):
                    labels.append(label)
                    own, one_copy = decode()
                    dosages.append(own)
                    last = haploid[-1] if haploid else None
                    is_as_last = last is not None and np.array_equal(last.members, one_copy)
                    haploid.append(last if is_as_last else Group(one_copy) if one_copy.any() else None)
        return DosageBlock(variant_table(labels, haploid), dosages, self._n)
