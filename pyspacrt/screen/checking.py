"""From the kernels' saddlepoints to p-values that keep the checked tail's promise."""

import numpy as np

from pyspacrt.kernels.pair_sums import NONZERO
from pyspacrt.scan.outcomes import ScanOptions
from pyspacrt.screen.table import PairTable
from pyspacrt.tails import trust
from pyspacrt.tails.engine import checked_coins, sided


def record_outcomes(table: PairTable, rows: np.ndarray, outcomes: np.ndarray, options: ScanOptions) -> np.ndarray:
    """Store OUTCOME records. Returns which of the pairs need more."""
    s = outcomes["statistic"]
    variance = outcomes["variance"]
    log_outer = outcomes["log_tail"]
    out = table.outcomes
    with np.errstate(divide="ignore", invalid="ignore"):
        sd = np.sqrt(variance)
        z = s / sd
        skew = outcomes["third"] / (variance * sd)
        log_pvalue = sided(log_outer, s, options.alternative)
        error_scale = skew * (1 + np.abs(z))
    out.statistic[rows], out.z[rows], out.error_scale[rows], out.log_pvalue[rows] = s, z, error_scale, log_pvalue
    out.mark_tail(rows, options.formula)
    out.skip(rows[variance == 0], "degenerate")
    small, masked = options.in_doubt(log_pvalue, z, skew)
    table.is_masked[rows] = masked & ~np.isnan(log_outer)
    is_safe = (error_scale < 0.99 * trust.CHECKED_ERROR_SCALE) & (options.tail == "checked")
    return (np.isnan(log_outer) | (small | masked) & ~is_safe) & (variance != 0)


def check_pair(
    table: PairTable, row: int, a: np.ndarray, chances: np.ndarray, treated_sum: float, options: ScanOptions
) -> bool:
    """Settle a pair whose saddlepoint is in doubt. False if it takes the plain engine."""
    out = table.outcomes
    if table.is_masked[row] and table.treated[row, NONZERO] == 0 and _is_ordinary(a, chances, treated_sum):
        return True
    if options.tail != "checked" or out.error_scale[row] <= trust.CHECKED_ERROR_SCALE:
        return False
    checked = checked_coins(
        a, chances, out.statistic[row], out.z[row], out.log_pvalue[row], not table.is_masked[row], options
    )
    if checked:
        out.log_pvalue[row] = checked.log_pvalue
        out.mark_tail(row, checked.tail)
    return checked is not None


def _is_ordinary(a: np.ndarray, chances: np.ndarray, treated_sum: float) -> bool:
    """Whether the cells without counts, which decide a pair whose treated cells have none, have a modest z."""
    small = np.minimum(a, 0)
    weighted = small * chances
    return (treated_sum - weighted.sum()) ** 2 < 2.25 * (weighted @ small - weighted @ weighted)
