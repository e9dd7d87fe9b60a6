"""SPAtest's conventions for turning a score into a two-sided p-value."""

import math
from dataclasses import replace

import numpy as np

from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import Result
from pyspacrt.tails.sides import LOG_TWO, sided

_NORMAL = TailOptions(tail="normal")


def carriers_for_shortcut(minor_counts: np.ndarray) -> np.ndarray | None:
    """Non-carriers become one normal term only when they are at least half of the sample."""
    carriers = np.flatnonzero(minor_counts)
    return carriers if 2 * carriers.size <= minor_counts.size else None


def spatest_result(total: WeightedSum, statistic: float, fallback: TailOptions, distrust: bool = True) -> Result:
    """Outward Barndorff-Nielsen. With `distrust`, a p-value under a thousandth of the normal one gives way to it."""
    normal = evaluate(total, statistic, _NORMAL)
    s = statistic / total.unit
    if normal.status != "ok":
        return normal
    log_tails = [total.saddlepoint(c, barndorff=True).log_tail for c in (s, -s) if c == s or total.is_interior(c)]
    if np.isnan(log_tails).any():
        return evaluate(total, statistic, replace(fallback, two_sided="outward", tail="barndorff_nielsen"))
    # At each cutoff SPAtest takes whichever tail is smaller, which near zero may be the inner one.
    log_pvalue = float(np.logaddexp.reduce(sided(np.array(log_tails), s, "two-sided") - LOG_TWO))
    pvalue = math.exp(log_pvalue)
    if distrust and 0 < 1000 * pvalue < normal.pvalue:
        return normal
    return replace(normal, pvalue=pvalue, log_pvalue=log_pvalue, tail="barndorff_nielsen")
