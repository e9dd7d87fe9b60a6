"""The calibration check where samples are the units: each sample against its replicates, where nothing should be found.

`SampleNoise.held_out` computes the scores. This module collects them, and counts the small p-values for the verdict.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

_SMALL_P = 0.01
"""A p-value under this counts against the check."""


class HeldOut(NamedTuple):
    """Both fields have an entry for each test of one response in one unit."""

    scores: np.ndarray
    """Normal scores, which are standard normal if the model holds."""
    samples: np.ndarray
    """The name of each one's sample."""

    @classmethod
    def joined(cls, parts: Iterable["HeldOut | None"]) -> "HeldOut | None":
        """The tests of all the parts that are present. None if there is no such part."""
        present = [part for part in parts if part]
        if not present:
            return None
        scores = np.concatenate([part.scores for part in present])
        samples = np.concatenate([part.samples for part in present])
        return cls(scores, samples)

    def summary(self) -> dict[str, Any]:
        """The number of tests, of those with p < 0.01, and the sample that has most of those."""
        p_values = 2 * ndtr(-np.abs(self.scores))
        small = pd.Series(self.samples[p_values < _SMALL_P])
        worst = small.mode()[0] if small.size else ""
        return {"tested": self.scores.size, "small": small.size, "worst": worst}
