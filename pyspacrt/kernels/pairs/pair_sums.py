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
    s0 = s1 = s2 = s3 = s4 = s5 = 0.0
    for i in range(y.size):
        a[i] = y[i] - mean[i]
        s0 += 1.0 if y[i] > 0 else 0.0
        s1 += y[i]
        s2 += mean[i]
        s3 += y[i] * y[i]
        s4 += y[i] * mean[i]
        s5 += mean[i] * mean[i]
    for k, total in enumerate((s0, s1, s2, s3, s4, s5)):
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
        for m in range(treated.size):
            work[0, m], work[1, m] = y[np.uint64(treated[m])], mean[np.uint64(treated[m])]
        residuals_and_totals(work[0, : treated.size], work[1, : treated.size], work[2, : treated.size], out[k])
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
    out[0], out[1], out[2], out[3], out[4] = y.size, observed, expected, y_y, y_mean
    out[5], out[6], out[7], out[8] = mean_mean, noise, other_mean, other_mean_mean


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
    out[EXPRESSING], out[EXPRESSING_SHARED], out[TESTED_SUM], out[RAW_SUM] = expressing, shared, total, total - added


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
            counts[i], fitted[i], chances[i] = y[np.uint64(rows[i])], mean[np.uint64(rows[i])], stored[i]
        sum_for_fold(counts, fitted, chances, out[k])
        _sum_treated(counts, fitted, chances, rows, entries.n_shared, out[k])
        if a.size:
            total = 0.0
            for i in range(rows.size):
                total += a[np.uint64(rows[i])]
            out[k, TESTED_SUM] = total
