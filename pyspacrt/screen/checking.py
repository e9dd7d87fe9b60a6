"""From the kernels' saddlepoints to p-values that keep the checked tail's promise."""

import numpy as np

from pyspacrt.kernels.pair_sums import NONZERO
from pyspacrt.scan.outcomes import ScanOptions
from pyspacrt.screen.table import PairTable
from pyspacrt.tails import ladder
from pyspacrt.tails.laws import Bernoulli
from pyspacrt.tails.sides import normal_log_pvalues, sided
from pyspacrt.tails.sum_block import SumBlock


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
    table.is_masked[rows] = ladder.doubts(options, log_pvalue, z, skew)[1] & ~np.isnan(log_outer)
    return (np.isnan(log_outer) | ladder.needs_exact(options, log_pvalue, z, skew)) & (variance != 0)


def check_pair(
    table: PairTable, row: int, a: np.ndarray, chances: np.ndarray, treated_sum: float, options: ScanOptions
) -> bool:
    """Settle a pair whose saddlepoint is in doubt. False if it takes the plain engine."""
    out = table.outcomes
    is_without_counts = table.is_masked[row] and table.treated[row, NONZERO] == 0
    if is_without_counts and ladder.is_surely_large(_chance_without_counts(a, chances, treated_sum), options):
        return True
    if options.tail != "checked" or np.isnan(out.log_pvalue[row]):
        return False
    z = out.z[[row]]
    skew = out.error_scale[row] / (1 + np.abs(z))
    block = SumBlock(Bernoulli(chances), a)
    (log_pvalue,), (is_exact,), _ = ladder.checked(
        block, np.zeros(1, int), z, skew, out.log_pvalue[[row]], 0.0, options
    )
    if is_exact and not np.isnan(log_pvalue):
        out.log_pvalue[row] = log_pvalue
        out.mark_tail(row, "exact")
    return not np.isnan(log_pvalue)


def _chance_without_counts(a: np.ndarray, chances: np.ndarray, treated_sum: float) -> float:
    """That the cells without counts, which decide a pair whose treated cells have none, are as extreme as they are."""
    small = np.minimum(a, 0)
    weighted = small * chances
    spread = np.sqrt(weighted @ small - weighted @ weighted) or np.nan
    return float(np.exp(normal_log_pvalues(np.array([abs(treated_sum - weighted.sum()) / spread]), "greater")[0]))
