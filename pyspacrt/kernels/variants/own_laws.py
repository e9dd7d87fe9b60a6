"""SPAmix's passes over everyone, since each variant has a null distribution of its own."""

import numpy as np

from pyspacrt.kernels.jit import leaf_kernel, vector_kernel

OUTSIDE, CLIPPED_SCORE, VARIANCE, THIRD, FREQUENCIES, SQUARED_FREQUENCIES = range(6)


@leaf_kernel
def add_frequency_sums(fits: np.ndarray, residuals: np.ndarray, out: np.ndarray) -> None:
    """`fits` is variants x people, and f is a fit kept within 0 and 1. With r the residuals, add to each row of `out`:

    the number of fits outside that range, and the sums of r (fit - f), r^2 f (1 - f), |r|^3 f (1 - f), f and f^2.
    """
    for j in range(len(fits)):
        row = fits[j]
        outside = clipped = variance = third = first = second = 0.0
        for i in range(row.size):
            fit, r = row[i], residuals[i]
            f = 0.0 if fit < 0 else (1.0 if fit > 1 else fit)
            term = r * r * (f - f * f)
            outside += 1.0 if f != fit else 0.0
            clipped += r * (fit - f)
            variance += term
            third += abs(r) * term
            first += f
            second += f * f
        for k, total in enumerate((outside, clipped, variance, third, first, second)):
            out[j, k] += total


@vector_kernel
def count_near_homozygous(carriers: tuple, bases: np.ndarray, variants: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Variants x 3: the members who are listed; and of those, how many have under half a copy, and over 1.5."""
    ends, rows, values = carriers
    out = np.empty((variants.size, 3))
    for j in range(variants.size):
        entries = slice(ends[variants[j]], ends[variants[j] + 1])
        own_rows, own_values, base = rows[entries], values[entries], bases[variants[j]]
        listed = low = high = 0
        for k in range(own_rows.size):
            is_member = members[own_rows[k]]
            listed += is_member
            low += is_member & (base + own_values[k] < 0.5)
            high += is_member & (base + own_values[k] > 1.5)
        out[j, 0], out[j, 1], out[j, 2] = listed, low, high
    return out
