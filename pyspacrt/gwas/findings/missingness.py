"""Differential missingness: variants whose calls are missing more often in cases than in controls, or the reverse.

Each variant has a 2 x 2 table of called or missing by case or control. It gets the likelihood-ratio test of
independence, G = 2 sum O log(O / E), on one degree of freedom. Pearson's statistic would be far too large when few
missing calls are expected.
"""

import numpy as np
from scipy import special

_CHI_SQUARE = 23.9
"""The critical value for p = 1e-6, so that chance flags about one variant in a genome-wide scan."""
_BY_CHANCE = 1e-5
"""A share of flagged variants up to ten times that level is no cause for a warning."""


def has_uneven_calls(called: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The places of the tests whose variant has differential missingness.

    Both arrays are tests x 2, for cases and for controls. `called` counts those with a call, and `sizes` all of them.
    """
    with_missing = np.flatnonzero(called.sum(axis=1) < sizes.sum(axis=1))
    called = called[with_missing]
    sizes = sizes[with_missing]

    # Both tables are (called, missing) x tests x (cases, controls).
    observed = np.stack([called, sizes - called])
    margins = observed.sum(axis=2, keepdims=True)
    expected = margins * sizes / sizes.sum(axis=1, keepdims=True)
    g_statistic = 2 * special.rel_entr(observed, expected).sum(axis=(0, 2))
    return with_missing[g_statistic > _CHI_SQUARE]


def uneven_calls_warning(trait: str, flagged: int, seen: int, example: str) -> str | None:
    """The warning for a trait with `flagged` such variants out of `seen`. None if chance could explain so many."""
    if flagged <= _BY_CHANCE * seen:
        return None
    return (
        f"Missing calls differ between the cases and controls of {trait!r} at {flagged:,} of {seen:,} "
        f"variants (p < 1e-6), such as {example!r}. That points to batches or coverage that follow "
        "the trait, and can give false hits. Adjust for the batch, or filter with max_missing."
    )
