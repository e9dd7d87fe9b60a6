"""One p-value for a pair, from the test of all its target's cells and that of its best guide.

With the first p-value p_u, and the second p_g, which already has Bonferroni's factor for the target's guides,

    p = min(p_u / w, p_g / (1 - w)).

That weighted Bonferroni test holds its level for any w that does not depend on the pair. Where most guides work, the
first test nearly always wins, and where few do, the second. So w is the share of the screen's *other* clear effects
that the first test wins, by Laplace's rule of succession. Little power is then lost to the better of the two.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

OF_UNION, OF_BEST = "union_strength", "best_guide_strength"
"""The columns of a block that hold -log10 p_u and -log10 p_g. The second is NaN for a target with one guide."""
_LEAST_WEIGHT = 0.1
"""Each test keeps this weight, for the targets that are unlike the rest."""


class Votes(NamedTuple):
    """How many clear effects each test has won. An effect is clear if a null table would have about one as strong."""

    least_strength: float
    for_union: int
    for_best: int

    @classmethod
    def counted(cls, frames: Iterable[pd.DataFrame], n_pairs: int) -> "Votes":
        least_strength = np.log10(max(n_pairs, 100))
        totals = sum(_votes(frame, least_strength).sum(axis=1) for frame in frames)
        return cls(least_strength, *np.asarray(totals).tolist())

    def weighed(self, frame: pd.DataFrame, has_voted: bool) -> pd.DataFrame:
        """The frame with its combined p-values, and without the two that they came from."""
        for_union, for_best = np.array([[self.for_union], [self.for_best]]) - has_voted * _votes(
            frame, self.least_strength
        )
        weight = ((for_union + 1) / (for_union + for_best + 2)).clip(_LEAST_WEIGHT, 1 - _LEAST_WEIGHT)
        strength = combined_strength(frame[OF_UNION].to_numpy(), frame[OF_BEST].to_numpy(), weight)
        return frame.drop(columns=[OF_UNION, OF_BEST]).assign(p_value=10**-strength, neg_log_10_p_value=strength)


def _votes(frame: pd.DataFrame, least_strength: float) -> np.ndarray:
    """2 x pairs: whether the pair is a clear effect that the first test wins; and the second."""
    union, best = frame[OF_UNION].to_numpy(), frame[OF_BEST].to_numpy()
    return (np.maximum(union, best) > least_strength) & np.array([union >= best, union < best])


def combined_strength(union: np.ndarray, best: np.ndarray, weight: np.ndarray | float) -> np.ndarray:
    """-log10 p at the weight w, from -log10 p_u and -log10 p_g."""
    combined = np.maximum(union + np.log10(weight), best + np.log10(1 - weight)).clip(0)
    return np.where(np.isnan(best), union, combined)
