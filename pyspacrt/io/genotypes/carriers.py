"""A few variants' genotypes, as each one's base value and the samples that differ from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pyspacrt.kernels.files import genotypes as kernels
from pyspacrt.kernels.variants.carrier_sums import carrier_sums, code_sums

Coding = Callable[[np.ndarray], np.ndarray]


class Group:
    """Some of the genotyped samples."""

    def __init__(self, members: np.ndarray) -> None:
        self.members = members
        self.size = int(np.count_nonzero(members))

    @classmethod
    def of(cls, samples: np.ndarray, n: int) -> "Group":
        return cls(np.bincount(samples, minlength=n) > 0)

    @cached_property
    def packed(self) -> np.ndarray:
        """Laid out as calls are, with each member's low bit set."""
        bits = np.zeros(-(-self.members.size // 32) * 64, dtype=bool)
        bits[: 2 * self.members.size : 2] = self.members
        return np.packbits(bits, bitorder="little").view(np.uint64)


class Genotypes(Protocol):
    @property
    def base(self) -> np.ndarray:
        """NaN marks a variant with a value outside 0 to 2."""

    def sums(self, table: np.ndarray) -> np.ndarray:
        """As `kernels.variants.carrier_sums`."""

    def carriers(self, variant: int) -> tuple[np.ndarray, np.ndarray]:
        """Their rows, and their differences from the base; NaN is a missing call."""

    @property
    def carrier_counts(self) -> np.ndarray: ...

    def listed(self, variants: np.ndarray, fills: np.ndarray | None = None) -> "CarrierLists":
        """These variants alone. Each one's fill stands in for its missing calls."""

    def totals(self, group: Group, first: int, last: int) -> np.ndarray:
        """For these variants, the group's summed differences from the base (row 0) and its missing calls (row 1)."""

    def recoded(self, coding: Coding) -> "Genotypes": ...


@dataclass(frozen=True)
class CarrierLists:
    ends: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    base: np.ndarray

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As the kernels take them."""
        return self.ends, self.rows, self.values

    @cached_property
    def carrier_counts(self) -> np.ndarray:
        return np.diff(self.ends)

    def listed(self, variants: np.ndarray, fills: np.ndarray | None = None) -> "CarrierLists":
        return _listed(self, variants, fills, self, _NO_CALLS, np.full(variants.size, -1))

    def sums(self, table: np.ndarray) -> np.ndarray:
        return carrier_sums(table, self.ends, self.rows, self.values)

    def carriers(self, variant: int) -> tuple[np.ndarray, np.ndarray]:
        entries = slice(*self.ends[variant : variant + 2])
        return self.rows[entries], self.values[entries]

    def totals(self, group: Group, first: int, last: int) -> np.ndarray:
        return kernels.carrier_totals(group.members, self.ends[first : last + 1], self.rows, self.values)

    def recoded(self, coding: Coding) -> "CarrierLists":
        base = np.repeat(self.base, np.diff(self.ends))
        return CarrierLists(self.ends, self.rows, coding(base + self.values) - coding(base), coding(self.base))


@dataclass(frozen=True)
class PackedCalls:
    """Two bits a sample, with code 0 for the base."""

    words: np.ndarray
    by_code: np.ndarray
    base: np.ndarray

    @classmethod
    def from_alt_counts(cls, words: np.ndarray, n: int) -> "PackedCalls":
        """From records in .pgen's codes: 0, 1 and 2 count the effect allele, and 3 is missing."""
        swapped = kernels.rebase_alt_counts(words, n)
        return cls(words, np.where(swapped[:, None], [0, -1, -2, np.nan], [0, 1, 2, np.nan]), 2.0 * swapped)

    @classmethod
    def from_bed(cls, words: np.ndarray, n: int) -> "PackedCalls":
        inverted = kernels.rebase_calls(words, n)
        return cls(words, np.where(inverted[:, None], [0, 1, np.nan, 2], [0, np.nan, -1, -2]), 2.0 * ~inverted)

    def sums(self, table: np.ndarray) -> np.ndarray:
        is_missing = np.isnan(self.by_code[:, 1:])
        values = np.where(is_missing, 0, self.by_code[:, 1:])
        return np.stack([values, values**2, values**3, is_missing], axis=1) @ code_sums(table, self.words)

    @cached_property
    def carrier_counts(self) -> np.ndarray:
        return kernels.count_carriers(self.words)

    def listed(self, variants: np.ndarray, fills: np.ndarray | None = None) -> CarrierLists:
        return _listed(self, variants, fills, _NO_LISTS, self, variants)

    def carriers(self, variant: int) -> tuple[np.ndarray, np.ndarray]:
        return self.listed(np.array([variant])).carriers(0)

    def totals(self, group: Group, first: int, last: int) -> np.ndarray:
        counts = kernels.count_codes(self.words[first:last], group.packed)
        values = self.by_code[first:last, 1:]
        return np.array([np.nansum(counts * values, axis=1), np.sum(counts * np.isnan(values), axis=1)])

    def recoded(self, coding: Coding) -> "PackedCalls":
        base = self.base[:, None]
        return PackedCalls(self.words, coding(base + self.by_code) - coding(base), coding(self.base))


@dataclass(frozen=True)
class ListsAndCalls:
    """Rare variants as lists, and common ones packed."""

    lists: CarrierLists
    """Of all the variants; empty for the common ones."""
    calls: PackedCalls
    common: np.ndarray
    """The variants in `calls`, in rising order."""

    def _merged(self, of_lists: np.ndarray, of_calls: np.ndarray) -> np.ndarray:
        of_lists[self.common] = of_calls
        return of_lists

    @cached_property
    def base(self) -> np.ndarray:
        return self._merged(self.lists.base.copy(), self.calls.base)

    @cached_property
    def carrier_counts(self) -> np.ndarray:
        return self._merged(np.diff(self.lists.ends), self.calls.carrier_counts)

    @cached_property
    def _records(self) -> np.ndarray:
        return self._merged(np.full(self.base.size, -1), np.arange(self.common.size))

    def sums(self, table: np.ndarray) -> np.ndarray:
        return self._merged(self.lists.sums(table), self.calls.sums(table))

    def listed(self, variants: np.ndarray, fills: np.ndarray | None = None) -> CarrierLists:
        return _listed(self, variants, fills, self.lists, self.calls, self._records[variants])

    def carriers(self, variant: int) -> tuple[np.ndarray, np.ndarray]:
        return self.listed(np.array([variant])).carriers(0)

    def totals(self, group: Group, first: int, last: int) -> np.ndarray:
        totals = self.lists.totals(group, first, last)
        low, high = np.searchsorted(self.common, [first, last])
        totals[:, self.common[low:high] - first] = self.calls.totals(group, low, high)
        return totals

    def recoded(self, coding: Coding) -> "ListsAndCalls":
        return ListsAndCalls(self.lists.recoded(coding), self.calls.recoded(coding), self.common)


_NO_LISTS = CarrierLists(np.zeros(1, np.int64), np.empty(0, np.uint32), np.empty(0), np.empty(0))
_NO_CALLS = PackedCalls(np.empty((0, 0), np.uint64), np.empty((0, 4)), np.empty(0))


def _listed(
    genotypes: Genotypes,
    variants: np.ndarray,
    fills: np.ndarray | None,
    lists: CarrierLists,
    calls: PackedCalls,
    records: np.ndarray,
) -> CarrierLists:
    """Each variant comes from its record in `calls` or, where that is -1, from `lists`."""
    ends = np.zeros(variants.size + 1, np.int64)
    np.cumsum(genotypes.carrier_counts[variants], out=ends[1:])
    chosen = CarrierLists(ends, np.empty(ends[-1], np.uint32), np.empty(ends[-1]), genotypes.base[variants])
    fills = np.full(variants.size, np.nan) if fills is None else fills
    kernels.list_chosen(lists.arrays, calls.words, calls.by_code, variants, records, fills, chosen.arrays)
    return chosen
