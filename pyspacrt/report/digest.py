"""A result table of any length, cut down to what a report shows."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from pyspacrt.scan.outcomes import plain_text

_STRONGEST, _SAMPLED = 20_000, 60_000
_WITH_A_FALLBACK = ("no_saddlepoint", "out_of_range")


@dataclass
class Digest:
    """Keeps the strongest rows, and every k-th of the others with weight k."""

    most_sampled: int = _SAMPLED
    statuses: Counter = field(default_factory=Counter)
    significant: int = 0
    refitted: int = 0
    _strong: pd.DataFrame | None = None
    _sampled: list[pd.DataFrame] = field(default_factory=list)
    _stride: int = 1
    _seen: int = 0
    _weakest: float = -np.inf

    def add(self, frame: pd.DataFrame) -> "Digest":
        self.statuses.update({status: count for status, count in frame["status"].value_counts().items() if count})
        self.significant += int(frame["significant"].sum()) if "significant" in frame else 0
        self.refitted += int((frame["gene_fit"] == "pair").sum()) if "gene_fit" in frame else 0
        strength = frame["neg_log_10_p_value"].to_numpy()
        # Most rows of a long table are weaker than all that are kept, and are only sampled.
        is_contender = (
            ~(strength <= self._weakest) & ~np.isnan(strength)
            if self._weakest > -np.inf
            else np.ones(strength.size, bool)
        )
        self._sample(frame, np.flatnonzero(~is_contender))
        pooled = pd.concat([part for part in (self._strong, plain_text(frame[is_contender])) if part is not None])
        order = np.argsort(-pooled["neg_log_10_p_value"].to_numpy(), kind="stable")
        self._strong = pooled.iloc[order[:_STRONGEST]]
        self._sample(pooled, order[_STRONGEST:])
        if len(self._strong) == _STRONGEST:
            self._weakest = np.nan_to_num(self._strong["neg_log_10_p_value"].iloc[-1], nan=-np.inf, neginf=-np.inf)
        return self

    def _sample(self, frame: pd.DataFrame, rows: np.ndarray) -> None:
        if (taken := rows[-self._seen % self._stride :: self._stride]).size:
            self._sampled.append(plain_text(frame.iloc[taken]))
        self._seen += rows.size
        while sum(map(len, self._sampled)) > self.most_sampled:
            self._sampled, self._stride = [pd.concat(self._sampled).iloc[::2]], 2 * self._stride

    @property
    def total(self) -> int:
        return sum(self.statuses.values())

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The strongest first. Ask once all have been added."""
        weak = [part.assign(weight=float(self._stride)) for part in self._sampled if len(part)]
        return pd.concat([pd.DataFrame(self._strong).assign(weight=1.0), *weak], ignore_index=True)

    def status_line(self) -> str:
        return status_line(self.statuses)


def status_line(counts: Mapping[str, int]) -> str:
    """As "90 ok, 10 degenerate". A test whose tail stood in for the saddlepoint has a p-value, and counts as ok."""
    shown: Counter[str] = Counter()
    for status, count in counts.items():
        shown["ok" if status in _WITH_A_FALLBACK else status] += count
    return ", ".join(f"{count:,} {status}" for status, count in shown.most_common() if count)


def digest(frames: Iterable[pd.DataFrame], most_sampled: int | None = None) -> Digest:
    result = Digest(most_sampled or _SAMPLED)
    for frame in frames:
        result.add(frame)
    return result
