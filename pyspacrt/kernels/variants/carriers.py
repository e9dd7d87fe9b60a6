"""Loops over variants' carriers: maximum-likelihood effect sizes, and quadratic forms for relatives.

`carriers` is always the `ends`, `rows` and `values` of a `CarrierLists`, a CSR matrix of variants x genotyped samples.
A *genotype* here is a sample's difference from the variant's base value, so it can be negative, and the *carriers* are
the samples in which it is not 0. NaN is a missing call, and a variant's *fill* stands in for those.

The log-likelihoods here are sums of count terms, as in `kernels.tails.cgf`. A sample has one term, or two in a
proportional-odds model. A term has a variance v and a shape g. g is the fitted probability in a logistic model, 0 in a
Poisson one, and eta mu / (1 + eta mu) in a negative-binomial one with the mean mu and the dispersion eta. When a term's
linear predictor moves by u from the null fit, its score falls by K'(u), and its information becomes K''(u):

    K'(u) = v (e^u - 1) / D,    K''(u) = v e^u / D^2,    D = 1 + g (e^u - 1).

So a genotype a with the null score S has the likelihood equation sum a K'(b a) = S for its coefficient b. That is the
saddlepoint equation, and the same root finder solves it. docs/methods.md ("Effect sizes") describes the estimates.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import exp
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel
from pyspacrt.kernels.tails.cgf import ORDER, count_terms
from pyspacrt.kernels.tails.saddlepoint import find_root
from pyspacrt.kernels.tails.series import SERIES_LIMIT
from pyspacrt.kernels.tails.split import Sum, split

SEPARATION_PENALTY = 0.5 / 7**7
"""A coefficient b has the penalty SEPARATION_PENALTY b^8 / 8, which keeps it finite under separation. Its slope is
SEPARATION_PENALTY b^7: nothing for any usual effect, and half an event at b = 7."""
_WALL_ORDER = 8
WALL_CUMULANT = math.factorial(7) * SEPARATION_PENALTY
"""The penalty as a cumulant: kappa_8 b^8 / 8! with this kappa_8. Added to a series, it penalises the root finder."""
LARGEST_SHIFT = 200.0
"""A move of a linear predictor is capped at this, so that its exponential cannot overflow."""
_LARGEST_SHAPE = 1 - 1e-15
"""A shape is capped at this, which keeps D above 0 where a fitted probability is 1."""
_CONTINUITY_CORRECTION = 0.5
"""A score is kept this many events from each end of its range, where the estimate would be infinite."""
_LONG_SUM = 200
"""From this many terms on, the small ones enter the likelihood equation through their cumulants."""
_MOST_STEPS = 25
_LAST_DECREMENT = 1e-2
"""A Newton step whose squared length, in standard errors, is under this is the last."""
_RIDGE = 1e-9
"""The relative increase in one diagonal entry that keeps an information matrix invertible."""
_VARIANTS_AT_ONCE = 32
"""So many variants share one pass over C X, the `loadings` of `Relatives`."""
_ROWS_IN_CACHE = 512
"""That pass takes this many rows of C X at a time, which stay in the cache while each variant reads them."""


@kernel
def continuity_corrected(score: float, least: float, greatest: float) -> float:
    """The score with a continuity correction at the ends of its range, which is from `least` < 0 to `greatest` > 0.

    A score at an end, as when no carrier is a case, has no finite estimate. So it is kept half an event away from each
    end, or 1 / e of that end's distance from 0 if that is less.
    """
    low = least + min(_CONTINUITY_CORRECTION, -least / np.e)
    high = greatest - min(_CONTINUITY_CORRECTION, greatest / np.e)
    return min(max(score, low), high)


@kernel
def carriers_coefficients(carriers: tuple, curve: tuple, scores: np.ndarray) -> np.ndarray:
    """Each genotype's maximum-likelihood coefficient, with all other parameters held at the null fit.

    `curve` is the variances and shapes (genotyped samples x terms) and the sign of a
    `gwas.null_models.effect_model.Curve`. The sign is 1 or -1, and u is the move of the linear predictor times it.
    `carriers` must have no missing calls.

    Returns 2 x variants: the coefficients, and the `scores` after their continuity correction.
    """
    ends, rows, values = carriers
    out = np.empty((2, scores.size))
    for j in range(scores.size):
        first = ends[j]
        last = ends[j + 1]
        beta, corrected_score = _coefficient(rows[first:last], values[first:last], curve, scores[j])
        out[0, j] = beta
        out[1, j] = corrected_score
    return out


@vector_kernel
def _coefficient(rows: np.ndarray, values: np.ndarray, curve: tuple, score: float) -> tuple[float, float]:
    """`held_coefficient` for one variant. Its terms are the carriers' count terms, weighted by their genotypes."""
    variance, shape, sign = curve
    terms_a_sample = variance.shape[1]
    # One allocation holds the weights, the variances and the shapes.
    terms = np.empty((3, terms_a_sample, rows.size))
    for term in range(terms_a_sample):
        for k in range(rows.size):
            terms[0, term, k] = sign * values[k]
            terms[1, term, k] = variance[rows[k], term]
            terms[2, term, k] = shape[rows[k], term]
    weights = terms[0].ravel()
    variances = terms[1].ravel()
    shapes = terms[2].ravel()
    return held_coefficient(weights, variances, shapes, score)


@vector_kernel
def held_coefficient(
    weights: np.ndarray, variances: np.ndarray, shapes: np.ndarray, score: float
) -> tuple[float, float]:
    """The coefficient b of one column, with all other parameters held at the null fit.

    The arrays have the column's value a, and the v and g, of each count term. b solves the penalised likelihood
    equation sum a K'(b a) + SEPARATION_PENALTY b^7 = score, once the score is `continuity_corrected`.
    Returns b and that score.
    """
    # The left side's range: K'(u) runs from -v / (1 - g) at u = -infinity to v / g at u = infinity.
    least = greatest = information = 0.0
    for i in range(weights.size):
        down, up = -weights[i] * variances[i] / (1 - shapes[i]), weights[i] * variances[i] / shapes[i]
        is_used = (variances[i] > 0) & (weights[i] != 0)
        least += (down if down < up else up) if is_used else 0.0
        greatest += (up if down < up else down) if is_used else 0.0
        information += weights[i] * weights[i] * variances[i]
    score = continuity_corrected(score, least, greatest)
    if score == 0 or information == 0:
        return 0.0, score

    terms = count_terms(weights, variances, shapes)
    # A guess at |b|, which is exact for a positive score, Poisson terms of the weight 1, and no penalty.
    start = np.log1p(abs(score) / information)
    if weights.size >= _LONG_SUM:
        # The terms whose |b a| is small enter through their cumulant series, which holds up to twice the start.
        series_holds_to = 2 * start
        no_tables = np.empty((0, 0))
        parts = split(Sum(terms, no_tables, 1.0), SERIES_LIMIT / series_holds_to, 0.0)
        parts.series[_WALL_ORDER] += WALL_CUMULANT
        root = find_root(parts.listed, parts.series, score, start)[0]
        if abs(root) <= series_holds_to:
            return root, score
    penalty = np.zeros(ORDER + 1)
    penalty[_WALL_ORDER] = WALL_CUMULANT
    root = find_root(terms, penalty, score, start)[0]
    return root, score


@vector_kernel
def refitted_coefficient(
    weights: np.ndarray, fits: np.ndarray, variances: np.ndarray, shapes: np.ndarray, score: float, start: float
) -> float:
    """The coefficient b of one column, with an intercept and one direction of the covariates refitted.

    The arrays have one entry for each count term. `weights` is the column a, and `fits` is the direction f: for a
    genotype, its fitted values from a regression on the covariates. A term's linear predictor moves by b a + c f + d.
    At the null fit, b has the given `score`, and c and d have the score 0. This is Newton's method from b = `start`,
    with the penalty SEPARATION_PENALTY on b. Returns NaN if it does not converge.
    """
    b = start
    c = d = 0.0
    for _ in range(_MOST_STEPS):
        # The scores of b, c and d, and the upper triangle of their information matrix.
        score_b = score - SEPARATION_PENALTY * b**7
        score_c = score_d = 0.0
        bb = 7 * SEPARATION_PENALTY * b**6
        bc = bd = cc = cd = dd = 0.0
        for i in range(weights.size):
            a = weights[i]
            f = fits[i]
            grown = exp(min(b * a + c * f + d, LARGEST_SHIFT))
            inverse = 1 / (1 + shapes[i] * (grown - 1))
            slope = variances[i] * (grown - 1) * inverse  # K'
            curvature = variances[i] * grown * inverse * inverse  # K''
            score_b -= slope * a
            score_c -= slope * f
            score_d -= slope
            bb += curvature * a * a
            bc += curvature * a * f
            bd += curvature * a
            cc += curvature * f * f
            cd += curvature * f
            dd += curvature

        # Gaussian elimination of d. Without covariates f is constant, and the ridge keeps c at 0.
        bb -= bd * bd / dd
        bc -= bd * cd / dd
        cc = cc * (1 + _RIDGE) - cd * cd / dd + 1e-300
        score_b -= bd * score_d / dd
        score_c -= cd * score_d / dd

        # Elimination of c, and back substitution.
        efficient_score = score_b - bc * score_c / cc
        efficient_information = bb - bc * bc / cc
        step_b = efficient_score / efficient_information
        step_c = (score_c - bc * step_b) / cc
        step_d = (score_d - bd * step_b - cd * step_c) / dd

        # Newton's decrement, score' information^-1 score. The scores of b and c have had d eliminated.
        decrement = score_b * step_b + score_c * step_c + score_d * score_d / dd
        if decrement < _LAST_DECREMENT:
            return b + step_b
        # Neither b nor d moves by over 1 in a step.
        damping = 1 / max(1.0, abs(step_b), abs(step_d))
        b += damping * step_b
        c += damping * step_c
        d += damping * step_d
    return np.nan


@vector_kernel
def curve_at(variance: np.ndarray, shape: np.ndarray, sign: float, shift: np.ndarray) -> np.ndarray:
    """Each sample's likelihood after its linear predictor has moved by `shift` from the null fit.

    The first three arguments are the fields of `gwas.null_models.effect_model.Curve`, whose arrays are samples x terms.
    Returns 2 x samples: the fall in the score, sign K'(sign shift), and the information, K''(sign shift). Both are
    summed over the sample's terms.
    """
    out = np.zeros((2, shift.size))
    fall = out[0]
    information = out[1]
    for term in range(variance.shape[1]):
        v = np.ascontiguousarray(variance[:, term])
        g = np.ascontiguousarray(shape[:, term])
        for i in range(shift.size):
            u = max(min(sign * shift[i], LARGEST_SHIFT), -LARGEST_SHIFT)
            grown = exp(u)
            inverse = 1 / (1 + min(g[i], _LARGEST_SHAPE) * (grown - 1))
            fall[i] += sign * v[i] * (grown - 1) * inverse
            information[i] += v[i] * grown * inverse * inverse
    return out


class Relatives(NamedTuple):
    """The covariances C between relatives' scores, as a CSR matrix with a row for each sample that has a relative."""

    place: np.ndarray
    """Each genotyped sample's row, or -1."""
    ends: np.ndarray
    """Row i has the `columns` and `entries` from ends[i] to ends[i + 1]."""
    columns: np.ndarray
    """Genotyped samples."""
    entries: np.ndarray
    loadings: np.ndarray
    """The same rows of C X, where X is the design."""


@vector_kernel
def relatives_sums(
    carriers: tuple, variants: np.ndarray, fills: np.ndarray, relatives: Relatives
) -> tuple[np.ndarray, np.ndarray]:
    """What relatives add to the variance of each variant's score, and to its covariances with the covariates' scores.

    Those are g' C g and g' C X, where g is the variant's vector of genotypes, and not a shape. `variants` are places
    in `carriers`, and `fills` has a value for each. The first result has one entry for each variant, and the second is
    variants x the columns of X. Only carriers who have a relative contribute.
    """
    ends, rows, values = carriers
    place, row_ends, columns, entries, loadings = relatives
    related_count = len(loadings)
    quadratic_forms = np.zeros(variants.size)
    totals = np.zeros((variants.size, loadings.shape[1]))

    # One variant's related carriers, and its genotypes as a dense vector that is cleared after each use.
    related = np.empty(related_count + 1, np.uint32)
    genotype = np.zeros(place.size)
    # A few variants each have a slot, which lists their related carriers' rows of C and genotypes.
    slot_rows = np.empty((_VARIANTS_AT_ONCE, related.size), np.uint32)
    slot_values = np.empty((_VARIANTS_AT_ONCE, related.size))
    done = np.empty(_VARIANTS_AT_ONCE, np.int64)
    counts = np.empty(_VARIANTS_AT_ONCE, np.int64)

    for first in range(0, variants.size, _VARIANTS_AT_ONCE):
        slots = min(_VARIANTS_AT_ONCE, variants.size - first)
        for slot in range(slots):
            j = first + slot
            listed = slice(ends[variants[j]], ends[variants[j] + 1])
            count = _list_related(rows[listed], values[listed], fills[j], place, related, slot_values[slot])
            done[slot] = 0
            counts[slot] = count
            for k in range(count):
                sample = related[k]
                slot_rows[slot, k] = place[sample]
                genotype[sample] = slot_values[slot, k]

            # g' C g is the sum over the carriers of g times their row of C g.
            for k in range(count):
                row = np.uint64(slot_rows[slot, k])
                row_start = np.uint64(row_ends[row])
                row_end = np.uint64(row_ends[row + np.uint64(1)])
                row_total = 0.0
                for entry in range(row_start, row_end):
                    row_total += entries[entry] * genotype[np.uint64(columns[entry])]
                quadratic_forms[j] += slot_values[slot, k] * row_total
            for k in range(count):
                genotype[related[k]] = 0.0

        # For g' C X, all the slots take each stretch of the loadings while it is in the cache.
        for limit in range(_ROWS_IN_CACHE, related_count + _ROWS_IN_CACHE, _ROWS_IN_CACHE):
            for slot in range(slots):
                left = slice(done[slot], counts[slot])
                added = _add_rows(slot_rows[slot, left], slot_values[slot, left], limit, loadings, totals[first + slot])
                done[slot] += added
    return quadratic_forms, totals


@leaf_kernel
def _list_related(
    rows: np.ndarray, values: np.ndarray, fill: float, place: np.ndarray, samples: np.ndarray, genotypes: np.ndarray
) -> np.int64:
    """Write the carriers who have a relative to `samples` and `genotypes`, and return their number."""
    count = np.uint64(0)
    for k in range(rows.size):
        # Every carrier is written, and the next overwrites it unless it counts. That needs no branch.
        sample = rows[k]
        genotypes[count] = fill if np.isnan(values[k]) else values[k]
        samples[count] = sample
        count += np.uint64(place[sample] >= 0)
    return np.int64(count)


@leaf_kernel
def _add_rows(rows: np.ndarray, values: np.ndarray, limit: int, matrix: np.ndarray, out: np.ndarray) -> int:
    """Add values[k] times matrix[rows[k]] to `out`, for the rising `rows` under `limit`. Returns how many those are."""
    count = 0
    # Four rows share each pass over `out`.
    while count + 4 <= rows.size and rows[count + 3] < limit:
        a = matrix[rows[count]]
        b = matrix[rows[count + 1]]
        c = matrix[rows[count + 2]]
        d = matrix[rows[count + 3]]
        of_a = values[count]
        of_b = values[count + 1]
        of_c = values[count + 2]
        of_d = values[count + 3]
        for column in range(out.size):
            out[column] += of_a * a[column] + of_b * b[column] + of_c * c[column] + of_d * d[column]
        count += 4
    while count < rows.size and rows[count] < limit:
        row = matrix[rows[count]]
        value = values[count]
        for column in range(out.size):
            out[column] += value * row[column]
        count += 1
    return count


@kernel
def subtract_genotypes(carriers: tuple, variants: np.ndarray, fills: np.ndarray, out: np.ndarray) -> None:
    """Subtract each of these variants' genotypes from its row of `out`, which is variants x genotyped samples."""
    ends, rows, values = carriers
    for j in range(variants.size):
        variant = variants[j]
        entries = slice(ends[variant], ends[variant + 1])
        samples = rows[entries]
        genotypes = values[entries]
        fill = fills[j]
        row = out[j]
        for k in range(samples.size):
            row[samples[k]] -= fill if np.isnan(genotypes[k]) else genotypes[k]


@kernel
def signed_sums(carriers: tuple, pairs: np.ndarray) -> np.ndarray:
    """Sum the rows of `pairs`, which is genotyped samples x 2, over each variant's carriers with a call.

    A pair is for a sample's lower and upper tail, such as the log probabilities of a residual as low as its own, and as
    high. A negative genotype reverses the sample's term in the score, so its pair is swapped. Returns variants x 2.
    """
    ends, rows, values = carriers
    out = np.zeros((ends.size - 1, 2))
    for j in range(len(out)):
        for k in range(ends[j], ends[j + 1]):
            if not np.isnan(values[k]):
                sample = rows[k]
                swapped = 0 if values[k] > 0 else 1
                out[j, 0] += pairs[sample, swapped]
                out[j, 1] += pairs[sample, 1 - swapped]
    return out
