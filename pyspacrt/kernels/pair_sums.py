"""Sums of a gene's counts y and fitted means over a target's cells, for pair QC and fold changes."""

import numpy as np

from pyspacrt.kernels.jit import kernel, leaf_kernel, use_wide_vectors, vector_kernel

NONZERO, COUNT, MEAN = range(3)
TOTALS = 6
"""The totals of a set of cells are those three sums, and then those of y^2, y mean and mean^2."""
FOLD_SUMS = 9
"""The number of fields in `screen.fold_change.TreatedSums`."""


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
        own = cells[ends[targets[k]] : ends[targets[k] + 1]]
        for m in range(own.size):
            work[0, m], work[1, m] = y[np.uint64(own[m])], mean[np.uint64(own[m])]
        residuals_and_totals(work[0, : own.size], work[1, : own.size], work[2, : own.size], out[k])
    return out


@leaf_kernel
def sum_for_fold(y: np.ndarray, mean: np.ndarray, p: np.ndarray, out: np.ndarray) -> None:
    """The fields of `screen.fold_change.TreatedSums`, from one target's cells and their probabilities p."""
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


@kernel
def fold_sums(
    y: np.ndarray, mean: np.ndarray, ends: np.ndarray, cells: np.ndarray, chances: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Fields x targets of `sum_for_fold`. Target k has `cells[ends[k] : ends[k + 1]]`, with those `chances`."""
    out = np.empty((targets.size, FOLD_SUMS))
    for k in range(targets.size):
        first = ends[targets[k]]
        last = ends[targets[k] + 1]
        counts, fitted = np.empty(last - first), np.empty(last - first)
        for m in range(last - first):
            counts[m], fitted[m] = y[np.uint64(cells[first + m])], mean[np.uint64(cells[first + m])]
        sum_for_fold(counts, fitted, chances[first:last], out[k])
    return out.T
