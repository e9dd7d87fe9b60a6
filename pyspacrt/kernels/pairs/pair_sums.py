"""Sums of a gene's counts y and fitted means over a target's cells, for pair QC and fold changes."""

from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.jit import kernel, leaf_kernel, use_wide_vectors, vector_kernel

NONZERO, COUNT, MEAN = range(3)
TOTALS = 6
"""The totals of a set of cells are those three sums, and then those of y^2, y mean and mean^2."""
FOLD_SUMS = 9
"""The number of fields in `screen.pair_tests.fold_change.TreatedSums`."""
EXPRESSING, EXPRESSING_SHARED, TESTED_SUM, RAW_SUM, PAIR_SUMS = range(FOLD_SUMS, FOLD_SUMS + 5)
"""A pair's sums are those, and then: its treated cells with a count; the shared ones among them; the sum of their
tested residuals; and that of y - mean, less its mean in the cells that are not shared. Last, the number of sums."""


class Entries(NamedTuple):
    """Each target's cells, one target after the other. Target k has those from `ends[k]` to `ends[k + 1]`."""

    ends: np.ndarray
    rows: np.ndarray
    chances: np.ndarray
    """Each one's probability of having its target, in single precision, which serves the fold changes."""
    added_chances: np.ndarray
    """The same in double; but 0 in a shared cell, whose term is among the shared cells' already."""
    replaced_rows: np.ndarray
    replaced_chances: np.ndarray
    """Empty, unless each entry stands in for a shared cell: then that cell's row, and its probability as one."""
    n_shared: int
    """The rows before this are the cells that every target is compared with."""


@vector_kernel
def residuals_and_totals(y: np.ndarray, mean: np.ndarray, a: np.ndarray, out: np.ndarray) -> None:
    """Set a = y - mean, and fill `out` with the TOTALS of these cells."""
    nonzero = counts = means = y_y = y_mean = mean_mean = 0.0
    for i in range(y.size):
        a[i] = y[i] - mean[i]
        nonzero += 1.0 if y[i] > 0 else 0.0
        counts += y[i]
        means += mean[i]
        y_y += y[i] * y[i]
        y_mean += y[i] * mean[i]
        mean_mean += mean[i] * mean[i]
    for k, total in enumerate((nonzero, counts, means, y_y, y_mean, mean_mean)):
        out[k] = total


@kernel
def treated_totals(
    y: np.ndarray, mean: np.ndarray, ends: np.ndarray, cells: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Targets x TOTALS. Target k has the cells `cells[ends[k] : ends[k + 1]]`."""
    out = np.empty((targets.size, TOTALS))
    work = np.empty((3, y.size))
    for k in range(targets.size):
        treated = cells[ends[targets[k]] : ends[targets[k] + 1]]
        counts = work[0, : treated.size]
        fitted = work[1, : treated.size]
        for m in range(treated.size):
            cell = np.uint64(treated[m])
            counts[m], fitted[m] = y[cell], mean[cell]
        residuals_and_totals(counts, fitted, work[2, : treated.size], out[k])
    return out


@leaf_kernel
def sum_for_fold(y: np.ndarray, mean: np.ndarray, p: np.ndarray, out: np.ndarray) -> None:
    """The fields of `screen.pair_tests.fold_change.TreatedSums`, from one target's cells and their probabilities p."""
    use_wide_vectors()
    observed = expected = y_y = y_mean = mean_mean = noise = other_mean = other_mean_mean = 0.0
    for i in range(y.size):
        weight = 1 - p[i]
        count, fitted = weight * y[i], weight * mean[i]
        observed += count
        expected += fitted
        y_y += count * count
        y_mean += count * fitted
        mean_mean += fitted * fitted
        noise += weight * fitted
        other_mean += p[i] * fitted
        other_mean_mean += p[i] * fitted * mean[i]
    sums = float(y.size), observed, expected, y_y, y_mean, mean_mean, noise, other_mean, other_mean_mean
    for k in range(FOLD_SUMS):
        out[k] = sums[k]


@leaf_kernel
def _sum_treated(
    y: np.ndarray, mean: np.ndarray, chances: np.ndarray, rows: np.ndarray, n_shared: int, out: np.ndarray
) -> None:
    expressing = shared = total = added = 0.0
    for i in range(y.size):
        expressing += 1.0 if y[i] > 0 else 0.0
        shared += 1.0 if (y[i] > 0) & (rows[i] < n_shared) else 0.0
        total += y[i] - mean[i]
        added += (y[i] - mean[i]) * chances[i] if rows[i] >= n_shared else 0.0
    out[EXPRESSING] = expressing
    out[EXPRESSING_SHARED] = shared
    out[TESTED_SUM] = total
    out[RAW_SUM] = total - added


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
    """Fill targets x PAIR_SUMS for one gene. `a` is empty if y - mean is tested. `work` is space of 3 x rows."""
    for k in range(targets.size):
        first, last = entries.ends[targets[k]], entries.ends[targets[k] + 1]
        rows = entries.rows[first:last]
        counts, fitted, chances = work[0, : rows.size], work[1, : rows.size], work[2, : rows.size]
        stored = entries.chances[first:last]
        for i in range(rows.size):
            row = np.uint64(rows[i])
            counts[i], fitted[i], chances[i] = y[row], mean[row], stored[i]
        sum_for_fold(counts, fitted, chances, out[k])
        _sum_treated(counts, fitted, chances, rows, entries.n_shared, out[k])
        if a.size:
            total = 0.0
            for i in range(rows.size):
                total += a[np.uint64(rows[i])]
            out[k, TESTED_SUM] = total
