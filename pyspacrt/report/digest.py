"""A result table of any length, cut down to what a report shows."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

_STRONGEST, _SAMPLED = 20_000, 60_000


@dataclass
class Digest:
    """Keeps the strongest rows, and every k-th of the others with weight k."""

    statuses: Counter = field(default_factory=Counter)
    significant: int = 0
    _strong: pd.DataFrame | None = None
    _sampled: list[pd.DataFrame] = field(default_factory=list)
    _stride: int = 1
    _seen: int = 0

    def add(self, frame: pd.DataFrame) -> "Digest":
        self.statuses.update({status: count for status, count in frame["status"].value_counts().items() if count})
        self.significant += int(frame["significant"].sum()) if "significant" in frame else 0
        pooled = frame if self._strong is None else pd.concat([self._strong, frame])
        order = np.argsort(-pooled["neg_log_10_p_value"].to_numpy(), kind="stable")
        self._strong, weak = pooled.iloc[order[:_STRONGEST]], pooled.iloc[order[_STRONGEST:]]
        self._sampled.append(weak.iloc[-self._seen % self._stride :: self._stride].copy())
        self._seen += len(weak)
        while sum(map(len, self._sampled)) > _SAMPLED:
            self._sampled, self._stride = [pd.concat(self._sampled).iloc[::2]], 2 * self._stride
        return self

    @property
    def total(self) -> int:
        return sum(self.statuses.values())

    @property
    def rows(self) -> pd.DataFrame:
        """The strongest first."""
        weak = [part.assign(weight=float(self._stride)) for part in self._sampled if len(part)]
        return pd.concat([pd.DataFrame(self._strong).assign(weight=1.0), *weak], ignore_index=True)

    def status_line(self) -> str:
        return ", ".join(f"{count:,} {status}" for status, count in self.statuses.most_common())


def digest(frames: Iterable[pd.DataFrame]) -> Digest:
    result = Digest()
    for frame in frames:
        result.add(frame)
    return result
