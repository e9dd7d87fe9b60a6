"""Loops over variants' carriers, which are `ends`, `rows` and `values` as in `CarrierLists`."""

import math

import numpy as np

from pyspacrt.kernels.elementary import exp
from pyspacrt.kernels.jit import kernel, vector_kernel
from pyspacrt.kernels.tails.cgf import ORDER, count_terms
from pyspacrt.kernels.tails.saddlepoint import find_root

WALL = 0.5 / 7**7
"""The penalty on a coefficient b has the slope WALL b^7: nothing for any usual effect, and half an event at 7."""
WALL_CUMULANT = math.factorial(7) * WALL
"""The eighth cumulant of a series whose K' is that slope."""


@kernel
def within_reach(score: float, least: float, greatest: float) -> float:
    """A score at the end of its range has no finite estimate, so it is moved in by half an event at most."""
    low = least + min(0.5, -least / np.e)
    high = greatest - min(0.5, greatest / np.e)
    return min(max(score, low), high)


@kernel
def carriers_coefficients(carriers: tuple, curve: tuple, scores: np.ndarray) -> np.ndarray:
    """2 x variants: the genotype's coefficient with all else held at the null fit, and the score that was used for it.

    `curve` is the variances and shapes (samples x terms) and the sign of `gwas.scoring.effects.Curve`.
    """
    ends, rows, values = carriers
    out = np.empty((2, scores.size))
    for j in range(scores.size):
        first, last = ends[j], ends[j + 1]
        out[0, j], out[1, j] = _coefficient(rows[first:last], values[first:last], curve, scores[j])
    return out


@kernel
def _coefficient(rows: np.ndarray, values: np.ndarray, curve: tuple, score: float) -> tuple[float, float]:
    """The likelihood equation is K'(b) = score, for count terms whose weights are the genotypes."""
    variance, shape, sign = curve
    size = rows.size * variance.shape[1]
    a = np.empty(size)
    v = np.empty(size)
    g = np.empty(size)
    least = greatest = information = 0.0
    for k in range(rows.size):
        weight = sign * values[k]
        for term in range(variance.shape[1]):
            place = k * variance.shape[1] + term
            a[place] = weight
            v[place] = variance[rows[k], term]
            g[place] = shape[rows[k], term]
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
    penalty[8] = WALL_CUMULANT
    start = np.log1p(abs(score) / information)
    return find_root(count_terms(a, v, g), penalty, score, start)[0], score


@vector_kernel
def refitted_coefficient(a: np.ndarray, f: np.ndarray, v: np.ndarray, g: np.ndarray, score: float, b: float) -> float:
    """Newton's method from b, for the linear predictor b a + c f + d of count terms whose scores for c and d are 0.

    NaN if it does not settle.
    """
    c = d = 0.0
    for _ in range(25):
        # The scores, and the information matrix, of the columns a, f and 1.
        sa = score - WALL * b**7
        sf = s1 = 0.0
        aa = 7 * WALL * b**6
        af = a1 = ff = f1 = total = 0.0
        for i in range(a.size):
            grown = exp(min(b * a[i] + c * f[i] + d, 200.0))
            inverse = 1 / (1 + g[i] * (grown - 1))
            slope = v[i] * (grown - 1) * inverse
            curvature = v[i] * grown * inverse * inverse
            sa -= slope * a[i]
            sf -= slope * f[i]
            s1 -= slope
            aa += curvature * a[i] * a[i]
            af += curvature * a[i] * f[i]
            a1 += curvature * a[i]
            ff += curvature * f[i] * f[i]
            f1 += curvature * f[i]
            total += curvature
        # Gaussian elimination of d and then c. Without covariates f is constant, and c stays at 0.
        aa -= a1 * a1 / total
        af -= a1 * f1 / total
        ff = ff * (1 + 1e-9) - f1 * f1 / total + 1e-300
        sa -= a1 * s1 / total
        sf -= f1 * s1 / total
        step_b = (sa - af * sf / ff) / (aa - af * af / ff)
        step_c = (sf - af * step_b) / ff
        step_d = (s1 - a1 * step_b - f1 * step_c) / total
        decrement = sa * step_b + sf * step_c + s1 * s1 / total
        if decrement < 1e-2:
            return b + step_b
        damping = 1 / max(1.0, abs(step_b), abs(step_d))
        b += damping * step_b
        c += damping * step_c
        d += damping * step_d
    return np.nan


@kernel
def cross_products(carriers: tuple, matrix: tuple) -> np.ndarray:
    """Each variant's g' A g, for the three arrays of a CSR matrix A."""
    ends, rows, values = carriers
    row_ends, columns, entries = matrix
    genotype = np.zeros(row_ends.size - 1)
    out = np.zeros(ends.size - 1)
    for j in range(out.size):
        for k in range(ends[j], ends[j + 1]):
            genotype[rows[k]] = values[k]
        for row in rows[ends[j] : ends[j + 1]]:
            partial = 0.0
            for k in range(row_ends[row], row_ends[row + 1]):
                partial += entries[np.uint64(k)] * genotype[np.uint64(columns[np.uint64(k)])]
            out[j] += genotype[row] * partial
        for row in rows[ends[j] : ends[j + 1]]:
            genotype[row] = 0.0
    return out


@kernel
def signed_sums(carriers: tuple, pairs: np.ndarray) -> np.ndarray:
    """Variants x 2: the sums of `pairs` over those with a call, with a pair swapped where the value is negative."""
    ends, rows, values = carriers
    out = np.zeros((ends.size - 1, 2))
    for j in range(len(out)):
        for k in range(ends[j], ends[j + 1]):
            if not np.isnan(values[k]):
                swapped = 0 if values[k] > 0 else 1
                out[j, 0] += pairs[rows[k], swapped]
                out[j, 1] += pairs[rows[k], 1 - swapped]
    return out
