"""Matching sample IDs, as text."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.tables.table import require_unique


class SampleIndex:
    """Samples named by IID, and perhaps by FID too."""

    def __init__(self, samples: Sequence[Any], families: Sequence[Any] | None = None) -> None:
        self.ids = pd.Index(np.array(list(map(str, np.asarray(samples, dtype=object))), dtype=object), dtype=object)
        self._families = families

    @classmethod
    def of(cls, index: Any) -> "SampleIndex":
        """From a pandas index; two levels are FID and IID."""
        return cls(index.get_level_values(-1), index.get_level_values(0) if index.nlevels > 1 else None)

    @cached_property
    def full(self) -> pd.Index:
        """FID_IID, as VCF and REGENIE files have it. PLINK's FID is 0 where none is given."""
        families = ["0"] * len(self.ids) if self._families is None else self._families
        return pd.Index([f"{family}_{name}" for family, name in zip(families, self.ids, strict=True)], dtype=object)

    @property
    def doubled(self) -> pd.Index:
        """IID_IID, which is FID_IID in the many cohorts where each person is their own family."""
        return self.ids + "_" + self.ids

    @property
    def may_have_families(self) -> bool:
        """False only if each sample has a family ID of its own."""
        return self._families is None or len(set(self._families)) < len(self.ids)

    @property
    def keys(self) -> pd.Index:
        return self.ids if self._families is None or self.ids.is_unique else self.full

    def find(self, other: "SampleIndex", name: object, other_name: object) -> np.ndarray:
        """Where each of `other` stands here, or -1. IIDs decide, unless they repeat or none matches."""
        require_unique(self.keys, "sample IDs", name)
        if self.keys is self.ids:
            found = self.ids.get_indexer(other.ids)
            if found.max(initial=-1) < 0 or other.keys is not other.ids:
                found = max(
                    found,
                    self.full.get_indexer(other.full),
                    self.ids.get_indexer(other.full),
                    self.full.get_indexer(other.ids),
                    self.ids.get_indexer(other.doubled),
                    self.doubled.get_indexer(other.ids),
                    key=_matches,
                )
            else:
                self._warn_of_other_families(other, found, name, other_name)
        else:
            found = max(self.full.get_indexer(other.full), self.full.get_indexer(other.ids), key=_matches)
        if found.max(initial=-1) < 0:
            raise InputError(
                f"No sample ID in {other_name} matches {name}: they look like {_checks.some(other.ids, 3)} and "
                f"{_checks.some(self.keys, 3)}. IDs are compared as text, so 007 is not 7."
            )
        return found

    def _warn_of_other_families(
        self, other: "SampleIndex", found: np.ndarray, name: object, other_name: object
    ) -> None:
        """An FID of 0, or one that repeats the IID, says nothing."""
        if self._families is None or other._families is None:
            return
        ours = np.asarray(self._families, dtype=object)[found]
        theirs = np.asarray(other._families, dtype=object)
        rows = np.flatnonzero((found >= 0) & (ours != theirs))
        listed = zip(other.ids[rows], map(str, ours[rows]), map(str, theirs[rows]), strict=True)
        if unlike := [
            sample for sample, one, another in listed if one != another and not {one, another} & {"0", sample}
        ]:
            warnings.warn(
                f"{len(unlike):,} samples ({_checks.some(unlike, 3)}) have one FID in {name} and another in "
                f"{other_name}. They were matched by IID; check that they are the same people.",
                stacklevel=3,
            )


def warn_of_few_matches(found: np.ndarray, what: str) -> None:
    """`found` is what `SampleIndex.find` gave for a list."""
    if (count := int(np.sum(found >= 0))) < found.size / 2:
        warnings.warn(f"Only {count:,} of the {found.size:,} IDs of {what} are in the genotypes.", stacklevel=2)


def _matches(found: np.ndarray) -> int:
    """Distinct samples matched; fewer repeats break a tie."""
    hits = found[found >= 0]
    return np.unique(hits).size * (found.size + 1) - hits.size
