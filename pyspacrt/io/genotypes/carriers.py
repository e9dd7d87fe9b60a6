"""A few variants' genotypes, as each one's base value and the samples that differ from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyspacrt.kernels.files import genotypes as kernels

Coding = Callable[[np.ndarray], np.ndarray]


class Group:
    """Some of the genotyped samples."""

    def __init__(self, members: np.ndarray) -> None:
        self.members = members
        self.size = int(np.count_nonzero(members))

    @classmethod
    def of(cls, samples: np.ndarray, n: int) -> "Group":
        return cls(np.bincount(samples, minlength=n) > 0)


@dataclass(frozen=True)
class CarrierLists:
    """A sparse matrix of variants x samples. Variant j has the entries from ends[j] to ends[j + 1]."""

    ends: np.ndarray
    rows: np.ndarray
    """The samples, in rising order."""
    values: np.ndarray
    """Their differences from the base. NaN is a missing call."""
    base: np.ndarray
    """NaN marks a variant with a value outside 0 to 2."""

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As the kernels take them."""
        return self.ends, self.rows, self.values

    @cached_property
    def carrier_counts(self) -> np.ndarray:
        return np.diff(self.ends)

    def listed(self, variants: np.ndarray, fills: np.ndarray | None = None) -> "CarrierLists":
        """A copy of these variants alone. Each one's fill stands in for its missing calls."""
        ends = np.zeros(variants.size + 1, np.int64)
        np.cumsum(self.carrier_counts[variants], out=ends[1:])
        chosen = CarrierLists(ends, np.empty(ends[-1], np.uint32), np.empty(ends[-1]), self.base[variants])
        fills = np.full(variants.size, np.nan) if fills is None else fills
        kernels.list_chosen(self.arrays, variants, fills, chosen.arrays)
        return chosen

    def carriers(self, variant: int) -> tuple[np.ndarray, np.ndarray]:
        """One variant's rows and values."""
        entries = slice(*self.ends[variant : variant + 2])
        return self.rows[entries], self.values[entries]

    def totals(self, group: Group, first: int, last: int) -> np.ndarray:
        """For these variants, the group's summed differences from the base (row 0) and its missing calls (row 1)."""
        return kernels.carrier_totals(group.members, self.ends[first : last + 1], self.rows, self.values)

    def recoded(self, coding: Coding) -> "CarrierLists":
        base = np.repeat(self.base, self.carrier_counts)
        values = coding(base + self.values) - coding(base)
        # Under the recessive coding, most carriers are no longer any.
        kept = np.flatnonzero(values)
        return CarrierLists(np.searchsorted(kept, self.ends), self.rows[kept], values[kept], coding(self.base))
