"""Matching sample IDs, as text, and decoding traits."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.tables import require_unique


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
    def keys(self) -> pd.Index:
        return self.ids if self._families is None or self.ids.is_unique else self.full

    def find(self, other: "SampleIndex", own_name: object, other_name: object) -> np.ndarray:
        """Where each of `other` stands here, or -1. IIDs decide, unless they repeat or none matches."""
        require_unique(self.keys, "sample IDs", own_name)
        if self.keys is self.ids:
            found = self.ids.get_indexer(other.ids)
            if found.max(initial=-1) < 0 or other.keys is not other.ids:
                found = max(
                    found,
                    self.full.get_indexer(other.full),
                    self.ids.get_indexer(other.full),
                    self.full.get_indexer(other.ids),
                    key=_matches,
                )
        else:
            found = max(self.full.get_indexer(other.full), self.full.get_indexer(other.ids), key=_matches)
        if found.max(initial=-1) < 0:
            raise InputError(
                f"No sample ID in {other_name} matches {own_name}: they look like {_checks.some(other.ids, 3)} and "
                f"{_checks.some(self.keys, 3)}. IDs are compared as text, so 007 is not 7."
            )
        return found


def _matches(found: np.ndarray) -> int:
    """Distinct samples matched; fewer repeats break a tie."""
    hits = found[found >= 0]
    return np.unique(hits).size * (found.size + 1) - hits.size


def without_missing_code(values: np.ndarray) -> np.ndarray:
    """-9 is PLINK's missing value, except in a column whose real values come near it."""
    coded = values == -9
    return np.where(coded, np.nan, values) if coded.any() and not np.any((np.abs(values + 9) <= 1) & ~coded) else values


def decoded_binary(name: str, values: np.ndarray) -> np.ndarray:
    """0/1, or PLINK's 1 (control) and 2 (case) with 0 for missing."""
    rule = "be 0/1 or 1/2 (for another kind of trait, choose another family)"
    _checks.require(f"The binary trait {name!r}", values, np.isin(values, (0, 1, 2)) | np.isnan(values), rule)
    if not np.any(values == 2):
        return values
    if zeros := int(np.sum(values == 0)):
        warnings.warn(
            f"{name!r} has 0, 1 and 2. As in PLINK, 2 is a case, 1 a control, and the {zeros:,} zeros are missing.",
            stacklevel=2,
        )
    return np.where(values == 0, np.nan, values - 1)
