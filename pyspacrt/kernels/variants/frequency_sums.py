"""Sums over all samples for SPAmix, in which each variant has a null distribution of its own.

Sample i's genotype is Binomial(2, f_i), at its individual allele frequency f_i. With r the trait's residuals, the score
S = sum r (g - 2 f) then has the variance 2 sum r^2 f (1 - f). See `gwas.scoring.admixture` and docs/methods.md.
"""

import numpy as np

from pyspacrt.kernels.jit import leaf_kernel, vector_kernel

# The columns of a variant's frequency sums. A *fit* is a linear estimate of a frequency, and f is it clipped to [0, 1].
OUTSIDE = 0
"""The number of fits that were clipped."""
CLIPPED_SCORE = 1
"""sum r (fit - f)"""
VARIANCE = 2
"""sum r^2 f (1 - f)"""
THIRD = 3
"""sum |r|^3 f (1 - f)"""
FREQUENCIES = 4
"""sum f"""
SQUARED_FREQUENCIES = 5
"""sum f^2"""
SUM_COUNT = 6

_LOW_DOSAGE = 0.5
"""A dosage under this rounds to no copy."""
_HIGH_DOSAGE = 1.5
"""A dosage over this rounds to two copies."""


@leaf_kernel
def add_frequency_sums(fits: np.ndarray, residuals: np.ndarray, out: np.ndarray) -> None:
    """Add these samples to each variant's frequency sums.

    `fits` is variants x samples, `residuals` has a value for each sample, and `out` is variants x SUM_COUNT.
    """
    for j in range(len(fits)):
        row = fits[j]
        outside = clipped_score = variance = third = frequencies = squared_frequencies = 0.0
        for i in range(row.size):
            fit = row[i]
            r = residuals[i]
            if fit < 0:
                f = 0.0
            elif fit > 1:
                f = 1.0
            else:
                f = fit
            term_variance = r * r * (f - f * f)
            outside += 1.0 if f != fit else 0.0
            clipped_score += r * (fit - f)
            variance += term_variance
            third += abs(r) * term_variance
            frequencies += f
            squared_frequencies += f * f
        out[j, OUTSIDE] += outside
        out[j, CLIPPED_SCORE] += clipped_score
        out[j, VARIANCE] += variance
        out[j, THIRD] += third
        out[j, FREQUENCIES] += frequencies
        out[j, SQUARED_FREQUENCIES] += squared_frequencies


@vector_kernel
def count_near_homozygous(carriers: tuple, bases: np.ndarray, variants: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Count the carriers whose dosages round to a homozygote, among the samples that `members` flags.

    `carriers` and `bases` are the arrays of a `CarrierLists`, and `variants` are places in it. Returns variants x 3:
    the members who are listed as carriers; and of those, how many have under half a copy, and how many over 1.5.
    """
    ends, rows, values = carriers
    out = np.empty((variants.size, 3))
    for j in range(variants.size):
        variant = variants[j]
        entries = slice(ends[variant], ends[variant + 1])
        samples = rows[entries]
        differences = values[entries]
        base = bases[variant]
        listed = low = high = 0
        for k in range(samples.size):
            is_member = members[samples[k]]
            dosage = base + differences[k]
            listed += is_member
            low += is_member & (dosage < _LOW_DOSAGE)
            high += is_member & (dosage > _HIGH_DOSAGE)
        out[j, 0] = listed
        out[j, 1] = low
        out[j, 2] = high
    return out
