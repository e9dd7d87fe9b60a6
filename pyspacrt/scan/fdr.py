"""P-values adjusted for a whole run's tests, as by R's `p.adjust`, in 8 bytes a test."""

import numpy as np
import pandas as pd

_STEP = 1 << 20
CORRECTION_NAMES = {
    "bh": "FDR",
    "by": "Benjamini-Yekutieli FDR",
    "bonferroni": "Bonferroni level",
    "holm": "Holm level",
    "hochberg": "Hochberg level",
    "none": "unadjusted level",
}


class QValues:
    """Takes over `p_values`, in which NaN marks a test that was not made."""

    def __init__(self, p_values: np.ndarray, correction: str = "bh") -> None:
        p_values.sort()
        self._tested = int(np.searchsorted(p_values, np.inf))
        self._correction = correction
        self._factor = float(self._tested)
        if correction == "by":
            from scipy.special import digamma

            self._factor *= digamma(self._tested + 1) + np.euler_gamma
        # A stepwise q is a step function of p, so only its corners are kept.
        if correction == "holm":
            self._corners, self._levels = self._step_down(p_values[: self._tested])
        elif correction not in ("bonferroni", "none"):
            self._corners, self._levels = self._step_up(p_values)

    def _step_up(self, ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tested = self._tested
        corners = [np.array([np.inf])]
        levels = [np.array([1.0])]
        least = 1.0
        for stop in range(tested, 0, -_STEP):
            p = ordered[max(stop - _STEP, 0) : stop][::-1]
            ranks = np.arange(stop, stop - p.size, -1)
            q = p * (tested + 1 - ranks) if self._correction == "hochberg" else p * self._factor / ranks
            running = np.minimum.accumulate(np.append(least, q))
            lowers = running[1:] < running[:-1]
            corners.append(p[lowers])
            levels.append(q[lowers])
            least = running[-1]
        return np.concatenate(corners)[::-1], np.concatenate(levels)[::-1]

    def _step_down(self, ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        running = np.maximum.accumulate(ordered * np.arange(self._tested, 0, -1))
        return np.append(ordered[running < 1], np.inf), np.append(running[running < 1], 1.0)

    def threshold(self, fdr: float) -> float:
        """The largest p-value that is significant beside the discoveries, or that would be the only one."""
        if self._correction in ("bonferroni", "none"):
            return fdr / max(self._tested, 1) if self._correction == "bonferroni" else fdr
        passed = np.flatnonzero(self._levels[:-1] <= fdr)
        if passed.size == 0:
            return fdr / max(self._factor, 1)
        last = passed[-1]
        # At a corner, q is p times a factor that depends only on the rank.
        return float(self._corners[last] * fdr / self._levels[last]) if self._levels[last] else fdr / self._factor

    def of(self, p_values: np.ndarray) -> np.ndarray:
        """The q-values of some of its p-values. NaN stays."""
        if self._correction in ("bonferroni", "none"):
            return np.minimum(p_values * (self._tested if self._correction == "bonferroni" else 1), 1)
        next_corner = np.searchsorted(self._corners, np.nan_to_num(p_values))
        return np.where(np.isnan(p_values), np.nan, self._levels[next_corner])


def with_q_values(frame: pd.DataFrame, q_values: np.ndarray, fdr: float) -> pd.DataFrame:
    """Adds the columns `q_value` and `significant` to the frame."""
    place = frame.columns.get_loc("neg_log_10_p_value") + 1
    frame.insert(place, "significant", q_values <= fdr)
    frame.insert(place, "q_value", q_values)
    return frame
