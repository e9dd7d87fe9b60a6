"""The check of a test of samples: each sample against its replicates, where nothing should be found."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr


class HeldOut(NamedTuple):
    scores: np.ndarray
    """Normal scores."""
    samples: np.ndarray
    """The name of each one's sample."""

    @classmethod
    def joined(cls, parts: Iterable["HeldOut | None"]) -> "HeldOut | None":
        present = [part for part in parts if part]
        return cls(*map(np.concatenate, zip(*present, strict=True))) if present else None

    def summary(self) -> dict[str, Any]:
        """The number of tests, of those with p < 0.01, and the sample that has most of those."""
        small = pd.Series(self.samples[2 * ndtr(-np.abs(self.scores)) < 0.01])
        return {"tested": self.scores.size, "small": small.size, "worst": small.mode()[0] if small.size else ""}
