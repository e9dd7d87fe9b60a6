"""SPAtest's conventions for turning a score into a two-sided p-value: fastSPA (Dey et al. 2017).

The p-value is P(S >= |s|) + P(S <= -|s|), with each tail from Barndorff-Nielsen's formula,

    1 - Phi(r + log(u / r) / r),

where r and u are as in docs/tails.md. The "fast" part replaces the non-carriers' terms by one normal term.
"""

import math
from dataclasses import replace

import numpy as np

from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.engine import evaluate
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import Result
from pyspacrt.tails.sides import LOG_TWO, sided

_NORMAL = TailOptions(tail="normal")
_DISTRUSTED_RATIO = 1000
"""SPAtest reports the normal p-value when the saddlepoint's is over this many times smaller."""


def carriers_for_shortcut(minor_counts: np.ndarray) -> np.ndarray | None:
    """The rows that have a minor allele, or None if fastSPA's shortcut does not apply.

    Non-carriers become one normal term only when they are at least half of the sample.
    """
    carriers = np.flatnonzero(minor_counts)
    return carriers if 2 * carriers.size <= minor_counts.size else None


def spatest_result(total: WeightedSum, statistic: float, fallback: TailOptions, distrust: bool = True) -> Result:
    """The two-sided p-value of the score `statistic`, whose null distribution is `total`, as SPAtest gives it.

    Where the formula fails, the engine takes over with the options `fallback`. With `distrust`, a p-value under a
    thousandth of the normal one gives way to it.
    """
    normal = evaluate(total, statistic, _NORMAL)
    if normal.status != "ok":
        return normal

    s = statistic / total.unit
    log_tails = []
    for cutoff in (s, -s):
        # The mirror image is left out unless it lies inside the support.
        if cutoff == s or total.is_interior(cutoff):
            log_tails.append(total.saddlepoint(cutoff, barndorff=True).log_tail)
    if np.isnan(log_tails).any():
        options = replace(fallback, two_sided="outward", tail="barndorff_nielsen")
        return evaluate(total, statistic, options)

    # At each cutoff SPAtest takes whichever tail is smaller, which near zero may be the inner one.
    log_doubled_tails = sided(np.array(log_tails), s, "two-sided")
    log_smaller_tails = log_doubled_tails - LOG_TWO
    log_pvalue = float(np.logaddexp.reduce(log_smaller_tails))
    pvalue = math.exp(log_pvalue)
    if distrust and 0 < _DISTRUSTED_RATIO * pvalue < normal.pvalue:
        return normal
    return replace(normal, pvalue=pvalue, log_pvalue=log_pvalue, tail="barndorff_nielsen")
