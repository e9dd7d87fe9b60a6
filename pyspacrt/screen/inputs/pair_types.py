"""Which family of tests a pair belongs to: the discoveries, the positive controls or the negative controls."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.io.tables.table import normalised

DISCOVERY, POSITIVE, NEGATIVE = "discovery", "positive_control", "negative_control"


def types_of_family(labels: Iterable[str], family: str) -> list[str]:
    """Those of the labels that name this family, in any spelling. Any other label is a kind of discovery."""
    return [label for label in labels if normalised(label) == family]


def families(labels: Iterable[str]) -> dict[str, dict[str, list[str]]]:
    """A table's rules for q-values: negative controls get none, and positive controls get theirs apart."""
    labels = list(labels)
    return {
        "outside": {"pair_type": types_of_family(labels, NEGATIVE)},
        "apart": {"pair_type": types_of_family(labels, POSITIVE)},
    }


class PairTypes(NamedTuple):
    """The column `pair_type`."""

    labels: np.ndarray
    is_control: np.ndarray
    """For each target: whether it is made of control guides."""
    keys: np.ndarray
    """Of the pairs that were given a type, in rising order: gene x the number of targets + target."""
    codes: np.ndarray

    @classmethod
    def of(cls, is_control: np.ndarray, gene: np.ndarray, target: np.ndarray, types: np.ndarray) -> "PairTypes":
        """Where a pair is listed twice, its first type stands. A control guide's pairs are negative controls."""
        codes, labels = pd.factorize(np.append(np.array([DISCOVERY, NEGATIVE], dtype=object), types))
        is_typed = (types != "") & ~is_control[target]
        keys, first = np.unique((gene * np.int64(is_control.size) + target)[is_typed], return_index=True)
        beyond_all = np.iinfo(np.int64).max
        return cls(labels, is_control, np.append(keys, beyond_all), np.append(codes[2:][is_typed][first], 0))

    def of_targets_alone(self) -> "PairTypes":
        """For responses that are not the genes."""
        return self._replace(keys=self.keys[-1:], codes=self.codes[-1:])

    def column(self, gene: np.ndarray, target: np.ndarray) -> Any:
        keys = gene * np.int64(self.is_control.size) + target
        places = np.searchsorted(self.keys, keys)
        codes = np.where(self.keys[places] == keys, self.codes[places], self.is_control[target])
        return pd.Categorical.from_codes(codes, self.labels)
