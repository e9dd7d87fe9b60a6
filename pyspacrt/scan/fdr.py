"""P-values adjusted for a whole run's tests, as by R's `p.adjust`, in 8 bytes a test.

With m tests and their p-values in rising order, the one of rank i becomes q_i, which is capped at 1:

    "bh"          min over j >= i of p_j m / j                  Benjamini and Hochberg (1995)
    "by"          the same, with m (1 + 1/2 + ... + 1/m) for m  Benjamini and Yekutieli (2001)
    "hochberg"    min over j >= i of p_j (m + 1 - j)            Hochberg (1988)
    "holm"        max over j <= i of p_j (m + 1 - j)            Holm (1979)
    "bonferroni"  p_i m
    "none"        p_i

The first four make q a rising step function of p. It is kept as *corners* and *levels*: a p-value's q is the level of
the first corner that is not under it. So a large table can be adjusted one block at a time.
"""

import numpy as np
import pandas as pd

_STEP = 1 << 20
"""How many p-values a step-up procedure takes at once, which bounds its temporary arrays."""
_SINGLE_STEP = ("bonferroni", "none")
"""The corrections in which q does not depend on the rank."""
CORRECTION_NAMES = {
    "bh": "FDR",
    "by": "Benjamini-Yekutieli FDR",
    "bonferroni": "Bonferroni level",
    "holm": "Holm level",
    "hochberg": "Hochberg level",
    "none": "unadjusted level",
}
"""What a report calls the error rate that each correction controls."""


class QValues:
    """The map from p-value to adjusted p-value, for one family of tests.

    It takes over `p_values`, and sorts them in place. NaN marks a test that was not made, and does not count.
    """

    def __init__(self, p_values: np.ndarray, correction: str = "bh") -> None:
        p_values.sort()
        self._correction = correction
        self._tested = int(np.searchsorted(p_values, np.inf))
        """m. NaN sorts after infinity."""
        self._factor = float(self._tested)
        """m, times the harmonic number H_m under "by"."""
        if correction == "by":
            from scipy.special import digamma

            harmonic_number = digamma(self._tested + 1) + np.euler_gamma
            self._factor *= harmonic_number

        ordered = p_values[: self._tested]
        if correction == "holm":
            self._corners, self._levels = self._step_down(ordered)
        elif correction not in _SINGLE_STEP:
            self._corners, self._levels = self._step_up(ordered)

    def _step_up(self, ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corners and levels of "bh", "by" or "hochberg". The last corner is infinity, with the level 1.

        It walks down from the largest p-value. Each one that lowers the running minimum is a corner.
        """
        corners = [np.array([np.inf])]
        levels = [np.array([1.0])]
        least_so_far = 1.0
        for stop in range(self._tested, 0, -_STEP):
            start = max(stop - _STEP, 0)
            p = ordered[start:stop][::-1]
            ranks = np.arange(stop, start, -1)
            scaled = self._scaled_by_rank(p, ranks)
            running_minimum = np.minimum.accumulate(np.append(least_so_far, scaled))
            is_corner = running_minimum[1:] < running_minimum[:-1]
            corners.append(p[is_corner])
            levels.append(scaled[is_corner])
            least_so_far = running_minimum[-1]
        return np.concatenate(corners)[::-1], np.concatenate(levels)[::-1]

    def _scaled_by_rank(self, p: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """The terms of a step-up procedure's minimum."""
        if self._correction == "hochberg":
            return p * (self._tested + 1 - ranks)
        return p * self._factor / ranks

    def _step_down(self, ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corners and levels of "holm": every p-value whose q is under 1, and then infinity."""
        running_maximum = np.maximum.accumulate(ordered * np.arange(self._tested, 0, -1))
        is_corner = running_maximum < 1
        corners = np.append(ordered[is_corner], np.inf)
        levels = np.append(running_maximum[is_corner], 1.0)
        return corners, levels

    def threshold(self, fdr: float) -> float:
        """The cutoff on unadjusted p-values that the level `fdr` amounts to in this run.

        It is the largest p-value that is significant beside the discoveries, or that would be the only one. Under
        "bh" with k discoveries, that is fdr max(k, 1) / m.
        """
        if self._correction == "none":
            return fdr
        if self._correction == "bonferroni":
            return fdr / max(self._tested, 1)
        significant = np.flatnonzero(self._levels[:-1] <= fdr)
        if significant.size == 0:
            return fdr / max(self._factor, 1)
        last_p = self._corners[significant[-1]]
        last_q = self._levels[significant[-1]]
        if last_q == 0:
            return fdr / self._factor
        # At a corner, q is p times a factor that depends only on the rank.
        return float(last_p * fdr / last_q)

    def of(self, p_values: np.ndarray) -> np.ndarray:
        """The q-values of some of the family's p-values. NaN stays."""
        if self._correction in _SINGLE_STEP:
            multiplier = self._tested if self._correction == "bonferroni" else 1
            return np.minimum(p_values * multiplier, 1)
        next_corner = np.searchsorted(self._corners, np.nan_to_num(p_values))
        return np.where(np.isnan(p_values), np.nan, self._levels[next_corner])


def with_q_values(frame: pd.DataFrame, q_values: np.ndarray, fdr: float) -> pd.DataFrame:
    """Add the columns `q_value` and `significant` to the frame, in place, after its p-values."""
    place = frame.columns.get_loc("neg_log_10_p_value") + 1
    frame.insert(place, "significant", q_values <= fdr)
    frame.insert(place, "q_value", q_values)
    return frame
