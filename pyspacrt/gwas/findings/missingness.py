"""Variants whose calls are missing more often in cases than in controls, or the other way round."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

_CHI_SQUARE = 23.9
"""p = 1e-6, so that chance flags about one variant in a genome-wide scan."""
_BY_CHANCE = 1e-5
"""A share of flagged variants up to ten times that is no cause for a warning."""


class UnevenCalls:
    """`sizes` has each binary trait's numbers of cases and of controls."""

    def __init__(self, sizes: Mapping[str, Sequence[int]]) -> None:
        self._sizes = sizes
        self._flagged = Counter[str]()
        self._seen = Counter[str]()
        self._examples: dict[str, str] = {}

    def add(self, trait: str, results: pd.DataFrame) -> None:
        if trait not in self._sizes:
            return
        self._seen[trait] += len(results)
        sizes = np.array(self._sizes[trait])
        called = results[["n_cases", "n_controls"]].to_numpy(float)
        rows = np.flatnonzero(called.sum(axis=1) < sizes.sum())
        table = np.stack([called[rows], sizes - called[rows]])
        expected = table.sum(axis=2, keepdims=True) * sizes / sizes.sum()
        # The likelihood ratio, since Pearson's statistic is far too large when few missing calls are expected.
        flagged = rows[2 * special.rel_entr(table, expected).sum(axis=(0, 2)) > _CHI_SQUARE]
        if flagged.size:
            self._flagged[trait] += flagged.size
            self._examples.setdefault(trait, str(results["id"].iloc[flagged[0]]))

    def warnings(self) -> list[str]:
        return [
            f"Missing calls differ between the cases and controls of {trait!r} at {count:,} of {self._seen[trait]:,} "
            f"variants (p < 1e-6), such as {self._examples[trait]!r}. That points to batches or coverage that follow "
            "the trait, and can give false hits. Adjust for the batch, or filter with max_missing."
            for trait, count in self._flagged.items()
            if count > _BY_CHANCE * self._seen[trait]
        ]
