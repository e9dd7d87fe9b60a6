"""Loops over variants' carriers, which are `ends`, `rows` and `values` as in `CarrierLists`."""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import exp
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel
from pyspacrt.kernels.tails.cgf import ORDER, count_terms
from pyspacrt.kernels.tails.saddlepoint import find_root
from pyspacrt.kernels.tails.series import SERIES_LIMIT
from pyspacrt.kernels.tails.split import Sum, split

WALL = 0.5 / 7**7
"""The penalty on a coefficient b has the slope WALL b^7: nothing for any usual effect, and half an event at 7."""
WALL_CUMULANT = math.factorial(7) * WALL
"""The eighth cumulant of a series whose K' is that slope."""
_LONG_SUM = 200
_SHARING, _STRETCH = 32, 512
"""Variants, and rows of the relatives' loadings."""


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


@vector_kernel
def _coefficient(rows: np.ndarray, values: np.ndarray, curve: tuple, score: float) -> tuple[float, float]:
    """The likelihood equation is K'(b) = score, for count terms whose weights are the genotypes."""
    variance, shape, sign = curve
    terms = np.empty((3, variance.shape[1], rows.size))
    for term in range(variance.shape[1]):
        for k in range(rows.size):
            terms[0, term, k] = sign * values[k]
            terms[1, term, k] = variance[rows[k], term]
            terms[2, term, k] = shape[rows[k], term]
    return held_coefficient(terms[0].ravel(), terms[1].ravel(), terms[2].ravel(), score)


@vector_kernel
def held_coefficient(a: np.ndarray, v: np.ndarray, g: np.ndarray, score: float) -> tuple[float, float]:
    """The root of K'(b) + WALL b^7 = score for these count terms, and the score once it is `within_reach`.

    In a long sum, the terms whose |b a| is small enter through their cumulants.
    """
    least = greatest = information = 0.0
    for i in range(a.size):
        down, up = -a[i] * v[i] / (1 - g[i]), a[i] * v[i] / g[i]
        is_used = (v[i] > 0) & (a[i] != 0)
        least += (down if down < up else up) if is_used else 0.0
        greatest += (up if down < up else down) if is_used else 0.0
        information += a[i] * a[i] * v[i]
    score = within_reach(score, least, greatest)
    if score == 0 or information == 0:
        return 0.0, score
    terms, start = count_terms(a, v, g), np.log1p(abs(score) / information)
    if a.size >= _LONG_SUM:
        parts = split(Sum(terms, np.empty((0, 0)), 1.0), SERIES_LIMIT / (2 * start), 0.0)
        parts.series[8] += WALL_CUMULANT
        root = find_root(parts.listed, parts.series, score, start)[0]
        if abs(root) <= 2 * start:
            return root, score
    penalty = np.zeros(ORDER + 1)
    penalty[8] = WALL_CUMULANT
    return find_root(terms, penalty, score, start)[0], score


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


class Relatives(NamedTuple):
    """The covariances C between relatives' scores, as CSR rows of those who have any."""

    place: np.ndarray
    """Each genotyped sample's row, or -1."""
    ends: np.ndarray
    columns: np.ndarray
    """Genotyped samples."""
    entries: np.ndarray
    loadings: np.ndarray
    """The same rows of C X, where X is the design."""


@vector_kernel
def relatives_sums(
    carriers: tuple, variants: np.ndarray, fills: np.ndarray, relatives: Relatives
) -> tuple[np.ndarray, np.ndarray]:
    """For these variants, g' C g and g' C X. Each one's fill stands in for its missing calls."""
    ends, rows, values = carriers
    place, row_ends, columns, entries, loadings = relatives
    genotype = np.zeros(place.size)
    related = np.empty(len(loadings) + 1, np.uint32)
    products, totals = np.zeros(variants.size), np.zeros((variants.size, loadings.shape[1]))
    # A few variants' related carriers are listed, and then take each stretch of the loadings while it is in the cache.
    own_rows, own_values = np.empty((_SHARING, related.size), np.uint32), np.empty((_SHARING, related.size))
    done, counts = np.empty(_SHARING, np.int64), np.empty(_SHARING, np.int64)
    for first in range(0, variants.size, _SHARING):
        sharing = min(_SHARING, variants.size - first)
        for slot in range(sharing):
            j = first + slot
            listed = slice(ends[variants[j]], ends[variants[j] + 1])
            count = _list_related(rows[listed], values[listed], fills[j], place, related, own_values[slot])
            done[slot], counts[slot] = 0, count
            for k in range(count):
                genotype[related[k]], own_rows[slot, k] = own_values[slot, k], place[related[k]]
            for k in range(count):
                row, partial = np.uint64(own_rows[slot, k]), 0.0
                for entry in range(np.uint64(row_ends[row]), np.uint64(row_ends[row + np.uint64(1)])):
                    partial += entries[entry] * genotype[np.uint64(columns[entry])]
                products[j] += own_values[slot, k] * partial
            for k in range(count):
                genotype[related[k]] = 0.0
        for limit in range(_STRETCH, len(loadings) + _STRETCH, _STRETCH):
            for slot in range(sharing):
                left = slice(done[slot], counts[slot])
                done[slot] += _add_rows(
                    own_rows[slot, left], own_values[slot, left], limit, loadings, totals[first + slot]
                )
    return products, totals


@leaf_kernel
def _list_related(
    rows: np.ndarray, values: np.ndarray, fill: float, place: np.ndarray, samples: np.ndarray, genotypes: np.ndarray
) -> np.int64:
    count = np.uint64(0)
    for k in range(rows.size):
        samples[count], genotypes[count] = rows[k], fill if np.isnan(values[k]) else values[k]
        count += np.uint64(place[rows[k]] >= 0)
    return np.int64(count)


@leaf_kernel
def _add_rows(rows: np.ndarray, values: np.ndarray, limit: int, matrix: np.ndarray, out: np.ndarray) -> int:
    """Add each value times its row of the matrix, up to the row `limit`. Returns how many that is."""
    count = 0
    while count + 4 <= rows.size and rows[count + 3] < limit:
        a, b, c, d = matrix[rows[count]], matrix[rows[count + 1]], matrix[rows[count + 2]], matrix[rows[count + 3]]
        of_a, of_b, of_c, of_d = values[count], values[count + 1], values[count + 2], values[count + 3]
        for column in range(out.size):
            out[column] += of_a * a[column] + of_b * b[column] + of_c * c[column] + of_d * d[column]
        count += 4
    while count < rows.size and rows[count] < limit:
        row, value = matrix[rows[count]], values[count]
        for column in range(out.size):
            out[column] += value * row[column]
        count += 1
    return count


@kernel
def subtract_genotypes(carriers: tuple, variants: np.ndarray, fills: np.ndarray, out: np.ndarray) -> None:
    """From each row of `out`, which has a value for each genotyped sample, subtract one of these variants."""
    ends, rows, values = carriers
    for j in range(variants.size):
        entries, row = slice(ends[variants[j]], ends[variants[j] + 1]), out[j]
        own_rows, own_values, fill = rows[entries], values[entries], fills[j]
        for k in range(own_rows.size):
            row[own_rows[k]] -= fill if np.isnan(own_values[k]) else own_values[k]


@vector_kernel
def curve_at(variance: np.ndarray, shape: np.ndarray, sign: float, shift: np.ndarray) -> np.ndarray:
    """2 x people: how far each one's score falls as the linear predictor moves by `shift`, and its information there.

    The first three are the fields of `gwas.null_models.effect_model.Curve`.
    """
    out = np.zeros((2, shift.size))
    fall, information = out[0], out[1]
    for term in range(variance.shape[1]):
        v, g = np.ascontiguousarray(variance[:, term]), np.ascontiguousarray(shape[:, term])
        for i in range(shift.size):
            grown = exp(max(min(sign * shift[i], 200.0), -200.0))
            inverse = 1 / (1 + min(g[i], 1 - 1e-15) * (grown - 1))
            fall[i] += sign * v[i] * (grown - 1) * inverse
            information[i] += v[i] * grown * inverse * inverse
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
