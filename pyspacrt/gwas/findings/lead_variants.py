"""The lead variant of each locus."""

from bisect import bisect_left, insort
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pyspacrt.io.chromosomes import chromosomes_holding
from pyspacrt.scan.outcomes import plain_text

GENOME_WIDE = 5e-8
DISTANCE = 500_000


def lead_variants(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """From the strongest down, each significant variant that has no lead of its trait within DISTANCE.

    `n_significant` counts the significant variants that are nearest to a lead, itself included.
    """
    hits = pd.concat([plain_text(frame[frame["p_value"] < GENOME_WIDE]) for frame in frames], ignore_index=True)
    hits = hits.sort_values("neg_log_10_p_value", ascending=False, kind="stable", ignore_index=True)
    positions = hits["base_pair_location"].to_numpy()
    sizes = np.zeros(len(hits), dtype=int)
    whole = np.array([chromosomes_holding(str(name))[-1] for name in hits["chromosome"]], dtype=object)
    for rows in hits.groupby([hits["trait"], whole], sort=False).indices.values():
        leads: list[tuple[int, int]] = []
        for row in rows.tolist():
            if _nearest(leads, positions[row])[0] > DISTANCE:
                insort(leads, (positions[row], row))
        for row in rows.tolist():
            sizes[_nearest(leads, positions[row])[1]] += 1
    return hits.assign(n_significant=sizes)[sizes > 0].reset_index(drop=True)


def _nearest(leads: list[tuple[int, int]], position: int) -> tuple[float, int]:
    """Its distance and its row."""
    after = bisect_left(leads, (position, -1))
    around = leads[max(after - 1, 0) : after + 1]
    return min(((abs(place - position), row) for place, row in around), default=(np.inf, -1))
