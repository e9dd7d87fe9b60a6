"""Loops over one variant's carriers: `rows` of the genotype file, and `values`, with NaN where `fill` stands in."""

import numpy as np

from pyspacrt.kernels.cgf import ORDER, count_terms
from pyspacrt.kernels.jit import kernel
from pyspacrt.kernels.saddlepoint import find_root

WALL = 0.5 / 7**7
"""The penalty on a coefficient b has the slope WALL b^7: nothing for any usual effect, and half an event at 7."""


@kernel
def within_reach(score: float, least: float, greatest: float) -> float:
    """A score at the end of its range has no finite estimate, so it is moved in by half an event at most."""
    return min(max(score, least + min(0.5, -least / np.e)), greatest - min(0.5, greatest / np.e))


@kernel
def carriers_coefficient(
    rows: np.ndarray, values: np.ndarray, fill: float, curve: tuple, score: float
) -> tuple[float, float]:
    """The genotype's coefficient with all else held at the null fit, and the score that was used for it.

    `curve` is the variances and shapes (samples x terms) and the sign of `gwas.effects.Curve`. The likelihood
    equation is then K'(b) = score, for count terms whose weights are the genotypes.
    """
    variance, shape, sign = curve
    size = rows.size * variance.shape[1]
    a = np.empty(size)
    v = np.empty(size)
    g = np.empty(size)
    least = greatest = information = 0.0
    for k in range(rows.size):
        weight = sign * (fill if np.isnan(values[k]) else values[k])
        for term in range(variance.shape[1]):
            place = k * variance.shape[1] + term
            a[place], v[place], g[place] = weight, variance[rows[k], term], shape[rows[k], term]
            if v[place] > 0 and weight != 0:
                down = -weight * v[place] / (1 - g[place])
                up = weight * v[place] / g[place]
                least += min(down, up)
                greatest += max(down, up)
                information += weight * weight * v[place]
    score = within_reach(score, least, greatest)
    if score == 0 or information == 0:
        return 0.0, score
    penalty = np.zeros(ORDER + 1)
    penalty[8] = 5040 * WALL
    start = np.log1p(abs(score) / information)
    return find_root(count_terms(a, v, g), penalty, score, start)[0], score


@kernel
def cross_product(rows: np.ndarray, values: np.ndarray, fill: float, matrix: tuple, zeros: np.ndarray) -> float:
    """g' A g, for the three arrays of a CSR matrix A. `zeros` has one place a sample, and is left as it was."""
    ends, columns, entries = matrix
    for k in range(rows.size):
        zeros[rows[k]] = fill if np.isnan(values[k]) else values[k]
    total = 0.0
    for row in rows:
        partial = 0.0
        for k in range(ends[row], ends[row + 1]):
            partial += entries[np.uint64(k)] * zeros[np.uint64(columns[np.uint64(k)])]
        total += zeros[row] * partial
    for row in rows:
        zeros[row] = 0.0
    return total


@kernel
def genotypes_by_stratum(x: np.ndarray, a: np.ndarray, strata: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Strata x 17: how many of x round to each quarter from -2 to 2. And each stratum's sum of a^2."""
    tallies = np.zeros((count, 17), np.int64)
    squares = np.zeros(count)
    for i in range(x.size):
        own = np.uint64(strata[i])
        tallies[own, np.uint64(np.rint(4 * x[i] + 8))] += 1
        squares[own] += a[i] * a[i]
    return tallies, squares
