"""Variants whose calls are missing more often in cases than in controls, or the other way round."""

import numpy as np
from scipy import special

_CHI_SQUARE = 23.9
"""p = 1e-6, so that chance flags about one variant in a genome-wide scan."""
_BY_CHANCE = 1e-5
"""A share of flagged variants up to ten times that is no cause for a warning."""


def has_uneven_calls(called: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The places of the tests that do. Both are tests x 2: the cases and controls with a call, and all of them."""
    rows = np.flatnonzero(called.sum(axis=1) < sizes.sum(axis=1))
    called, sizes = called[rows], sizes[rows]
    table = np.stack([called, sizes - called])
    expected = table.sum(axis=2, keepdims=True) * sizes / sizes.sum(axis=1, keepdims=True)
    # The likelihood ratio, since Pearson's statistic is far too large when few missing calls are expected.
    return rows[2 * special.rel_entr(table, expected).sum(axis=(0, 2)) > _CHI_SQUARE]


def uneven_calls_warning(trait: str, flagged: int, seen: int, example: str) -> str | None:
    if flagged <= _BY_CHANCE * seen:
        return None
    return (
        f"Missing calls differ between the cases and controls of {trait!r} at {flagged:,} of {seen:,} "
        f"variants (p < 1e-6), such as {example!r}. That points to batches or coverage that follow "
        "the trait, and can give false hits. Adjust for the batch, or filter with max_missing."
    )
