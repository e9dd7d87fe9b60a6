"""Sums of a gene's counts y and fitted means over a target's cells.

They are all that pair QC, the fold changes (`screen.pair_tests.fold_change`) and the observed statistic need from the
treated cells, so those cost one pass over a target's cells and none over the others.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.jit import kernel, leaf_kernel, use_wide_vectors, vector_kernel

TOTALS = 6
"""The number of totals of a set of cells: the sums of (y > 0), y, mean, y^2, y mean and mean^2, in that order."""
NONZERO, COUNT, MEAN = range(3)
"""The positions of the first three totals."""

FOLD_SUMS = 9
"""The number of fields in `screen.pair_tests.fold_change.TreatedSums`. A pair's sums begin with those."""
EXPRESSING = FOLD_SUMS
"""The position of the number of treated cells with y > 0."""
EXPRESSING_SHARED = FOLD_SUMS + 1
"""The position of the number of those that are shared cells."""
TESTED_SUM = FOLD_SUMS + 2
"""The position of sum a X, the total of the tested residuals over the treated cells."""
RAW_SUM = FOLD_SUMS + 3
"""The position of sum (y - mean) X, less the sum of p (y - mean) over the treated cells that are not shared.
Subtracting the same sum over the shared cells turns it into the statistic S of the raw counts."""
PAIR_SUMS = FOLD_SUMS + 4
"""The number of a pair's sums."""


class Entries(NamedTuple):
    """The treated cells of all targets, laid out as in a CSC matrix. An *entry* is one cell of one target."""

    ends: np.ndarray
    """Target k has the entries from `ends[k]` to `ends[k + 1]`."""
    rows: np.ndarray
    """Each entry's row among a gene's counts, means and residuals."""
    chances: np.ndarray
    """Each entry's fitted probability of having its target, in single precision, which serves the fold changes."""
    added_chances: np.ndarray
    """The same in double precision; but 0 in a shared cell, whose term is among the shared cells' already."""
    replaced_rows: np.ndarray
    """Empty, unless each entry stands in for a shared cell: then that cell's row."""
    replaced_chances: np.ndarray
    """Each replaced cell's probability of having the target, at the covariates that it has as a shared cell."""
    n_shared: int
    """The rows before this are the cells that every target is compared with."""


@vector_kernel
def residuals_and_totals(y: np.ndarray, mean: np.ndarray, a: np.ndarray, out: np.ndarray) -> None:
    """Set a = y - mean, and fill `out` with the TOTALS of these cells. The other arrays have a value for each cell."""
    nonzero = counts = means = y_y = y_mean = mean_mean = 0.0
    for i in range(y.size):
        a[i] = y[i] - mean[i]
        nonzero += 1.0 if y[i] > 0 else 0.0
        counts += y[i]
        means += mean[i]
        y_y += y[i] * y[i]
        y_mean += y[i] * mean[i]
        mean_mean += mean[i] * mean[i]
    totals = nonzero, counts, means, y_y, y_mean, mean_mean
    for k, total in enumerate(totals):
        out[k] = total


@kernel
def treated_totals(
    y: np.ndarray, mean: np.ndarray, ends: np.ndarray, cells: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """One gene's totals over the cells of each of these targets, as targets x TOTALS.

    `y` and `mean` have a value for each row, and target k has the rows `cells[ends[k] : ends[k + 1]]`.
    """
    out = np.empty((targets.size, TOTALS))
    work = np.empty((3, y.size))
    for k in range(targets.size):
        target = targets[k]
        treated = cells[ends[target] : ends[target + 1]]
        counts = work[0, : treated.size]
        fitted = work[1, : treated.size]
        residuals = work[2, : treated.size]
        for m in range(treated.size):
            cell = np.uint64(treated[m])
            counts[m], fitted[m] = y[cell], mean[cell]
        residuals_and_totals(counts, fitted, residuals, out[k])
    return out


@leaf_kernel
def sum_for_fold(y: np.ndarray, mean: np.ndarray, p: np.ndarray, out: np.ndarray) -> None:
    """Fill the first FOLD_SUMS places of `out` with the fields of `screen.pair_tests.fold_change.TreatedSums`.

    `y`, `mean` and the probability of treatment `p` have a value for each of one target's cells. A cell is weighted
    by 1 - p, which is its x - p in the statistic.
    """
    use_wide_vectors()
    observed = expected = y_y = y_mean = mean_mean = 0.0
    poisson_variance = control_poisson_variance = control_mean_mean = 0.0
    for i in range(y.size):
        weight = 1 - p[i]
        count = weight * y[i]
        fitted = weight * mean[i]
        observed += count
        expected += fitted
        y_y += count * count
        y_mean += count * fitted
        mean_mean += fitted * fitted
        poisson_variance += weight * fitted
        control_poisson_variance += p[i] * fitted
        control_mean_mean += p[i] * fitted * mean[i]
    sums = (
        float(y.size),
        observed,
        expected,
        y_y,
        y_mean,
        mean_mean,
        poisson_variance,
        control_poisson_variance,
        control_mean_mean,
    )
    for k in range(FOLD_SUMS):
        out[k] = sums[k]


@leaf_kernel
def _sum_treated(
    y: np.ndarray, mean: np.ndarray, chances: np.ndarray, rows: np.ndarray, n_shared: int, out: np.ndarray
) -> None:
    """Fill a pair's sums from EXPRESSING to RAW_SUM, taking y - mean as the tested residual.

    The first four arrays have a value for each of the target's cells.
    """
    expressing = expressing_shared = residual_sum = mean_over_added = 0.0
    for i in range(y.size):
        expressing += 1.0 if y[i] > 0 else 0.0
        expressing_shared += 1.0 if (y[i] > 0) & (rows[i] < n_shared) else 0.0
        residual_sum += y[i] - mean[i]
        mean_over_added += (y[i] - mean[i]) * chances[i] if rows[i] >= n_shared else 0.0
    out[EXPRESSING] = expressing
    out[EXPRESSING_SHARED] = expressing_shared
    out[TESTED_SUM] = residual_sum
    out[RAW_SUM] = residual_sum - mean_over_added


@leaf_kernel
def pair_sums(
    y: np.ndarray,
    mean: np.ndarray,
    a: np.ndarray,
    entries: Entries,
    targets: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` (targets x PAIR_SUMS) for one gene and each of these targets.

    `y`, `mean` and the tested residuals `a` have a value for each row, but `a` is empty if y - mean is tested.
    `work` is scratch space of 3 x the cells of the largest target.
    """
    for k in range(targets.size):
        first = entries.ends[targets[k]]
        last = entries.ends[targets[k] + 1]
        rows = entries.rows[first:last]
        stored_chances = entries.chances[first:last]

        # The target's values are gathered first, so that the sums run over contiguous arrays.
        counts = work[0, : rows.size]
        fitted = work[1, : rows.size]
        chances = work[2, : rows.size]
        for i in range(rows.size):
            row = np.uint64(rows[i])
            counts[i], fitted[i], chances[i] = y[row], mean[row], stored_chances[i]
        sum_for_fold(counts, fitted, chances, out[k])
        _sum_treated(counts, fitted, chances, rows, entries.n_shared, out[k])

        if a.size:
            tested_sum = 0.0
            for i in range(rows.size):
                tested_sum += a[np.uint64(rows[i])]
            out[k, TESTED_SUM] = tested_sum
