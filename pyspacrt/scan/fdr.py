"""Benjamini-Hochberg q-values over a whole run, in 8 bytes a test."""

import numpy as np
import pandas as pd

_STEP = 1 << 20


class QValues:
    """Takes over `p_values`, in which NaN marks a test that was not made."""

    def __init__(self, p_values: np.ndarray) -> None:
        p_values.sort()
        tested = int(np.searchsorted(p_values, np.inf))
        corners, levels, least = [np.array([np.inf])], [np.array([1.0])], 1.0
        # q is a step function of p. Only its corners are kept, found from the largest p down.
        for stop in range(tested, 0, -_STEP):
            p = p_values[max(stop - _STEP, 0) : stop][::-1]
            q = p * tested / np.arange(stop, stop - p.size, -1)
            running = np.minimum.accumulate(np.append(least, q))
            lowers = running[1:] < running[:-1]
            corners.append(p[lowers])
            levels.append(q[lowers])
            least = running[-1]
        self._corners, self._levels = np.concatenate(corners)[::-1], np.concatenate(levels)[::-1]

    def add_to(self, frame: pd.DataFrame, fdr: float) -> pd.DataFrame:
        p = frame["p_value"].to_numpy()
        q = np.where(np.isnan(p), np.nan, self._levels[np.searchsorted(self._corners, np.nan_to_num(p))])
        place = frame.columns.get_loc("neg_log_10_p_value") + 1
        frame.insert(place, "significant", q <= fdr)
        frame.insert(place, "q_value", q)
        return frame
