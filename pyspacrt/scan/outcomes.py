"""Many tests' results as columns, and which of them the plain engine must redo."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._types import Seed
from pyspacrt.tails.ladder import Climbed
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import STATUSES, TAILS, Result

EFFECT_SIZES = ("fitted", "one_step")


@dataclass(frozen=True)
class ScanOptions(TailOptions):
    seed: int = 0

    def for_test(self, *labels: str) -> TailOptions:
        """Each test draws from its own stream, so its p-value does not depend on what else is in the run."""
        if self.tail != "monte_carlo":
            return self
        entropy = [self.seed, *(int.from_bytes(b"\1" + label.encode(), "big") for label in labels)]
        return TailOptions(self.alternative, self.two_sided, self.tail, n_resamples=self.n_resamples, rng=entropy)


def seed_from(rng: Seed) -> int:
    return int(np.random.default_rng(TailOptions(rng=rng).rng).integers(1 << 63))


class Outcomes:
    def __init__(self, size: int) -> None:
        self.statistic, self.z, self.log_pvalue, self.error_scale = np.full((4, size), np.nan)
        self.tail = np.full(size, TAILS.index("none"), dtype=np.int8)
        self.status = np.zeros(size, dtype=np.int8)

    def is_refined(self, rows: np.ndarray) -> np.ndarray:
        return self.tail[rows] != TAILS.index("normal")

    def put(self, row: int, result: Result) -> None:
        self.statistic[row] = result.statistic
        self.z[row] = result.z
        self.log_pvalue[row] = result.log_pvalue
        self.error_scale[row] = result.diagnostics.error_scale
        self.tail[row], self.status[row] = TAILS.index(result.tail), STATUSES.index(result.status)

    def put_climbed(self, rows: np.ndarray, climbed: Climbed) -> None:
        self.log_pvalue[rows], self.tail[rows] = climbed.log_pvalue, climbed.tail
        for k, result in climbed.results.items():
            self.status[rows[k]] = STATUSES.index(result.status)
            if result.tail == "gcm":
                self.z[rows[k]] = result.z

    def mark_failed_formulas(self, rows: np.ndarray, climbed: Climbed) -> None:
        """The status tells why the exact tail stands in for the saddlepoint. The p-value is sound."""
        self.status[rows[climbed.has_failed]] = STATUSES.index("out_of_range")

    def mark_tail(self, rows: Any, tail: str) -> None:
        self.tail[rows] = TAILS.index(tail)

    def skip(self, rows: Any, status: str) -> None:
        """As `without_test`: a degenerate test has p = 1, and the others have none."""
        blank = 0.0 if status == "degenerate" else np.nan
        self.statistic[rows] = self.z[rows] = self.log_pvalue[rows] = self.error_scale[rows] = blank
        self.tail[rows], self.status[rows] = TAILS.index("none"), STATUSES.index(status)

    def columns(self) -> dict[str, Any]:
        return {
            "statistic": self.statistic,
            "z": self.z,
            "p_value": np.exp(self.log_pvalue),
            "neg_log_10_p_value": 0.0 - self.log_pvalue / math.log(10),
            "tail": pd.Categorical.from_codes(self.tail, TAILS),
            "status": pd.Categorical.from_codes(self.status, STATUSES),
            "error_scale": self.error_scale,
        }


def vouched(frame: pd.DataFrame) -> pd.DataFrame:
    """Every block of every scan passes here, so that the status `ok` always goes with a p-value from 0 to 1."""
    if "status" not in frame:
        return frame
    p_values = frame["p_value"].to_numpy()
    is_wrong = ~((p_values >= 0) & (p_values <= 1))
    if is_wrong.any() and (is_wrong := is_wrong & (frame["status"] == "ok").to_numpy()).any():
        blanks = {"p_value": np.nan, "neg_log_10_p_value": np.nan, "tail": "none", "status": "tail_failed"}
        for name in blanks.keys() & set(frame):
            frame.loc[is_wrong, name] = blanks[name]
    return frame


def plain_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Categories save memory in blocks; users get ordinary text columns."""
    texts = {
        name: np.append(column.cat.categories.to_numpy(object), np.array([None]))[column.array.codes]
        for name, column in frame.items()
        if isinstance(column.dtype, pd.CategoricalDtype)
    }
    return pd.DataFrame({name: texts.get(name, frame[name].array) for name in frame}, index=frame.index, copy=False)
