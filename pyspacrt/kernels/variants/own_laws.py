"""Passes over everyone, for the methods in which each variant has a null distribution of its own."""

import numpy as np

from pyspacrt.kernels.elementary import exp
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel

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


@vector_kernel
def interaction_terms(
    main: np.ndarray,
    product: np.ndarray,
    beta: float,
    mean: np.ndarray,
    y: np.ndarray,
    least_share: float,
    out: np.ndarray,
) -> np.ndarray:
    """Fill the rows of `out` with the interaction's weights, and the means and variances with the main effect beta.

    `main` and `product` are the genotype and its product with the environment, each less its fit on the covariates.
    Returns the score, its variance, its third absolute moment, and its third and fourth cumulants.
    """
    weights, means, variances = out[0], out[1], out[2]
    main_main = main_product = 0.0
    for i in range(main.size):
        odds = mean[i] * exp(beta * main[i])
        means[i] = shifted = odds / (1 - mean[i] + odds)
        variances[i] = v = shifted * (1 - shifted)
        main_main += v * main[i] * main[i]
        main_product += v * main[i] * product[i]
    slope = main_product / main_main if main_main > 0 else 0.0
    score = variance = absolute = third = fourth = left = whole = 0.0
    for i in range(main.size):
        weights[i] = a = product[i] - slope * main[i]
        term = variances[i] * a * a
        score += a * (y[i] - means[i])
        variance += term
        absolute += term * abs(a)
        third += term * a * (1 - 2 * means[i])
        fourth += term * a * a
        left += a * a
        whole += product[i] * product[i]
    # With one carrier, say, the product is a multiple of the genotype.
    return np.array([score, variance if left > least_share * whole else 0.0, absolute, third, fourth])


@kernel
def times_sample(carriers: tuple, factors: np.ndarray) -> None:
    """Multiply each value by its sample's factor."""
    _, rows, values = carriers
    for k in range(rows.size):
        values[k] *= factors[rows[k]]
