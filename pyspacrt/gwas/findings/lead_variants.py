"""The lead variant of each locus, by greedy clumping on distance. Linkage disequilibrium is not used."""

from bisect import bisect_left, insort
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pyspacrt.io.chromosomes import chromosomes_holding
from pyspacrt.scan.outcomes import plain_text

GENOME_WIDE = 5e-8
"""The conventional level of genome-wide significance."""
DISTANCE = 500_000
"""In bases. Two leads of one trait are further apart than this."""

Lead = tuple[int, int]
"""A lead variant's position, and its row among the significant variants."""


def lead_variants(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """From the strongest down, each significant variant that has no lead of its trait within DISTANCE.

    `frames` are the parts of a table of results. The added column `n_significant` counts the significant variants that
    are nearest to a lead, itself included.
    """
    significant = [plain_text(frame[frame["p_value"] < GENOME_WIDE]) for frame in frames]
    hits = pd.concat(significant, ignore_index=True)
    del significant
    hits = hits.sort_values("neg_log_10_p_value", ascending=False, kind="stable", ignore_index=True)
    positions = hits["base_pair_location"].to_numpy()

    # The pseudoautosomal regions count as part of X.
    whole_chromosomes = [chromosomes_holding(str(name))[-1] for name in hits["chromosome"]]
    groups = hits.groupby([hits["trait"], np.array(whole_chromosomes, dtype=object)], sort=False)

    n_significant = np.zeros(len(hits), dtype=int)
    for group in groups.indices.values():
        rows = group.tolist()
        leads = _leads_among(rows, positions)
        for row in rows:
            _, lead_row = _nearest(leads, positions[row])
            n_significant[lead_row] += 1
    is_lead = n_significant > 0
    return hits.assign(n_significant=n_significant)[is_lead].reset_index(drop=True)


def _leads_among(rows: list[int], positions: np.ndarray) -> list[Lead]:
    """The leads in order of position. `rows` are one trait's hits on one chromosome, from the strongest down."""
    leads: list[Lead] = []
    for row in rows:
        distance, _ = _nearest(leads, positions[row])
        if distance > DISTANCE:
            insort(leads, (positions[row], row))
    return leads


def _nearest(leads: list[Lead], position: int) -> tuple[float, int]:
    """The distance to the nearest of these sorted leads, and its row. A tie goes to the stronger lead."""
    if not leads:
        return np.inf, -1
    after = bisect_left(leads, (position, -1))
    before = max(after - 1, 0)
    neighbours = leads[before : after + 1]
    return min((abs(lead_position - position), row) for lead_position, row in neighbours)
