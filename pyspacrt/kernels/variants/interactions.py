"""The score test of a gene-by-environment interaction in a logistic model, and the interaction's coefficient.

With m the genotype and p its product with the environment, each less its fit on the covariates, the linear predictor is
the null fit's plus beta m + b p. The test fits beta at b = 0, and takes the efficient score for b:

    S = S_p - (I_mp / I_mm) S_m,    V = I_pp - I_mp^2 / I_mm.

A non-carrier's m and p are only those fits, which are small. So non-carriers can enter as a quadratic in beta and b.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import exp
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel
from pyspacrt.kernels.variants.carriers import WALL

SCORE, VARIANCE, THIRD, COEFFICIENT, ERROR = range(5)
"""One variant's results. THIRD is the score's third absolute moment, and ERROR estimates that in the log p-value."""
_SETTLED = 1e-3
"""A step in beta that changes no one's log odds by more than about this changes the variance as little."""
_NEGLIGIBLE = 0.03
"""A step in b of this many standard errors is the last, as in `gwas.scoring.effects`."""
_RARE = 0.02
"""A genotype of which the covariates explain less than this share hardly moves their slopes."""
_MOST_STEPS, _NO_GAIN = 40, 0.01
_SEPARATED = 2.0
"""Beyond this beta, the carriers may all have the rarer outcome, and only `carriers.within_reach` then defines it."""


class Terms(NamedTuple):
    """For each person who is listed."""

    main: np.ndarray
    product: np.ndarray
    mean: np.ndarray
    y: np.ndarray


class Sums(NamedTuple):
    """The scores of beta and b, and their information matrix."""

    main: float
    product: float
    main_main: float
    main_product: float
    product_product: float


@leaf_kernel
def _sums_at(terms: Terms, others: Sums, beta: float, b: float, slope: float) -> tuple[Sums, float]:
    """`others` are the unlisted people's sums at the null fit. Also returns the listed sum of v |p - slope m|^3."""
    main, product, mean, y = terms
    of_main = of_product = main_main = main_product = product_product = third = 0.0
    for i in range(main.size):
        m, p = main[i], product[i]
        odds = mean[i] * exp(min(beta * m + b * p, 200.0))
        shifted = odds / (1 - mean[i] + odds)
        v, a = shifted * (1 - shifted), p - slope * m
        of_main += m * (y[i] - shifted)
        of_product += p * (y[i] - shifted)
        main_main += v * m * m
        main_product += v * m * p
        product_product += v * p * p
        third += v * a * a * abs(a)
    of_main += others.main - beta * others.main_main - b * others.main_product
    of_product += others.product - beta * others.main_product - b * others.product_product
    information = main_main + others.main_main, main_product + others.main_product
    return Sums(of_main, of_product, *information, product_product + others.product_product), third


@kernel
def _maximum(terms: Terms, others: Sums, beta: float, b: float, unit: float) -> tuple[float, float]:
    """The maximum-likelihood beta and b, by Newton's method from these values. b `unit` has the penalty WALL."""
    for _ in range(_MOST_STEPS):
        sums, _ = _sums_at(terms, others, beta, b, 0.0)
        slope = sums.main_product / (sums.main_main + 1e-300)
        score = sums.product - WALL * unit * (b * unit) ** 7 - slope * sums.main
        variance = sums.product_product + 7 * WALL * unit**2 * (b * unit) ** 6 - slope * sums.main_product
        step, alone = score / variance, sums.main / (sums.main_main + 1e-300)
        longest = max(abs(step) * unit, abs(alone - slope * step))
        beta += (alone - slope * step) / max(longest, 1.0)
        b += step / max(longest, 1.0)
        # After a step d, Newton's method is off by about d^2 / 2. A separated fit ends when it gains no more.
        is_close = longest < 0.3 and longest**2 / 2 * math.sqrt(variance) / unit < _NEGLIGIBLE
        if is_close or step * score + alone * sums.main < _NO_GAIN:
            break
    return beta, b


@kernel
def coefficient(
    terms: Terms, others: Sums, carriers: Terms, beta: float, moments: np.ndarray, explained: float, unit: float
) -> float:
    """b, given the test's beta and `moments`. NaN if the intercept and the covariates move too far for this.

    `carriers` has the unadjusted columns. The covariates explain the share `explained` of the genotype.
    """
    step, spread = moments[SCORE] / moments[VARIANCE], math.sqrt(moments[VARIANCE])
    if step * step * moments[THIRD] / spread / 2 <= _NEGLIGIBLE and abs(step) * unit < 1:
        return step
    step /= max(abs(step) * unit, 1.0)
    if explained < _RARE:
        b = _maximum(carriers, Sums(0.0, 0.0, 0.0, 0.0, 0.0), beta, step, unit)[1]
        return b if b * step > 0 else step
    beta, b = _maximum(terms, others, beta, step, unit)
    # The covariates have moved only to first order.
    second_order = explained * max(abs(beta), abs(b) * unit) * abs(b) * max(spread, unit)
    return b if second_order <= _NEGLIGIBLE else np.nan


@vector_kernel
def fill_terms(terms: Terms, beta: float, least_share: float, out: np.ndarray) -> np.ndarray:
    """Fill the rows of `out` with everyone's weight and mean at this beta. Returns SCORE, VARIANCE and THIRD."""
    main, product, mean, y = terms
    weights, means = out[0], out[1]
    main_main = main_product = 0.0
    for i in range(main.size):
        odds = mean[i] * exp(beta * main[i])
        means[i] = shifted = odds / (1 - mean[i] + odds)
        v = shifted * (1 - shifted)
        main_main += v * main[i] * main[i]
        main_product += v * main[i] * product[i]
    slope = main_product / main_main if main_main > 0 else 0.0
    score = variance = third = left = whole = 0.0
    for i in range(main.size):
        weights[i] = a = product[i] - slope * main[i]
        term = means[i] * (1 - means[i]) * a * a
        score += a * (y[i] - means[i])
        variance += term
        third += term * abs(a)
        left += a * a
        whole += product[i] * product[i]
    # With one carrier, say, the product is a multiple of the genotype.
    return np.array([score, variance if left > least_share * whole else 0.0, third])


class People(NamedTuple):
    """Each has a row for every genotyped sample."""

    facts: np.ndarray
    """The mean, the outcome, the environment with variance 1, and the design's level. Mean 0 marks a missing trait."""
    columns: np.ndarray
    """The design's others."""
    prevalence: float


@leaf_kernel
def _list_terms(
    rows: np.ndarray, values: np.ndarray, fill: float, people: People, fits: np.ndarray, out: np.ndarray
) -> tuple[np.int64, float, float]:
    """Fill `out` with the carriers' `Terms`, and then their unadjusted columns. `fits` has both columns' coefficients.

    Returns their number, the sum of v g^2 times the environment, and the largest fit of a genotype.
    """
    width = people.columns.shape[1]
    of_main, of_product = fits[0, -width:], fits[1, -width:]
    count, cross, largest = np.uint64(0), 0.0, 0.0
    for k in range(rows.size):
        facts, row = people.facts[rows[k]], people.columns[rows[k]]
        mean, y, environment, level = facts[0], facts[1], facts[2], np.uint64(facts[3])
        main_fit, product_fit = fits[0, level], fits[1, level]
        for column in range(width):
            main_fit += row[column] * of_main[column]
            product_fit += row[column] * of_product[column]
        g = fill if np.isnan(values[k]) else values[k]
        out[0, count], out[1, count] = g - main_fit, g * environment - product_fit
        out[2, count], out[3, count] = mean, y
        out[4, count], out[5, count] = g, g * environment
        cross += mean * (1 - mean) * g * g * environment
        largest = max(largest, abs(main_fit) * (mean > 0))
        count += np.uint64(mean > 0)
    return np.int64(count), cross, largest


@kernel
def _from_carriers(
    terms: Terms, carriers: Terms, null: Sums, explained: float, largest_fit: float, people: People, out: np.ndarray
) -> None:
    """`null` are everyone's sums at the null fit."""
    listed, _ = _sums_at(terms, Sums(0.0, 0.0, 0.0, 0.0, 0.0), 0.0, 0.0, 0.0)
    others = Sums(
        null[0] - listed[0], null[1] - listed[1], null[2] - listed[2], null[3] - listed[3], null[4] - listed[4]
    )
    sums, beta, third, step = null, 0.0, 0.0, 0.0
    for repeat in range(_MOST_STEPS):
        step = (sums.main - WALL * beta**7) / (sums.main_main + 7 * WALL * beta**6)
        if repeat and abs(step) < _SETTLED:
            break
        beta += step / max(abs(step), 1.0)
        sums, third = _sums_at(terms, others, beta, 0.0, sums.main_product / sums.main_main)
    slope = sums.main_product / sums.main_main
    score, variance = sums.product - slope * sums.main, sums.product_product - slope * sums.main_product
    of_others = abs(others.product_product - 2 * slope * others.main_product + slope**2 * others.main_main)
    out[SCORE], out[VARIANCE] = score, variance
    out[THIRD] = third + of_others * largest_fit
    # The quadratic leaves out that the others' variances change by the factor exp(beta m), and their means with them.
    change, z = abs(beta) * largest_fit, abs(score) / math.sqrt(variance)
    in_variance = change * of_others / variance + abs(step)
    in_score = change * abs(beta) * math.sqrt(abs(others.main_main) * of_others / variance) / 2
    out[ERROR] = (in_score + z * in_variance / 2) * (1 + z)
    if beta * (1 - 2 * people.prevalence) > _SEPARATED or not variance > 0.01 * sums.product_product:
        out[ERROR] = np.inf
        return
    b = out[COEFFICIENT] = coefficient(terms, others, carriers, beta, out, explained, 1.0)
    if not (explained < _RARE or b * b * largest_fit * math.sqrt(of_others) / 2 <= _NEGLIGIBLE):  # also for NaN
        out[ERROR] = np.inf


@kernel
def tests_from_carriers(
    carriers: tuple, variants: np.ndarray, fills: np.ndarray, people: People, fits: np.ndarray, nulls: np.ndarray
) -> np.ndarray:
    """Variants x 5 results. `fits` is variants x 2 x coefficients.

    `nulls` has each one's `Sums` at the null fit, but that `main_product` lacks the sum of v g^2 times the environment;
    and then the share of its genotype that the covariates explain.
    """
    ends, rows, values = carriers
    out, space = np.full((variants.size, 5), np.nan), np.empty((6, len(people.facts) + 1))
    for j in range(variants.size):
        entries, null = slice(ends[variants[j]], ends[variants[j] + 1]), nulls[j]
        count, cross, largest_fit = _list_terms(rows[entries], values[entries], fills[j], people, fits[j], space)
        terms = Terms(space[0, :count], space[1, :count], space[2, :count], space[3, :count])
        unadjusted = Terms(space[4, :count], space[5, :count], terms.mean, terms.y)
        at_null = Sums(null[0], null[1], null[2], null[3] + cross, null[4])
        _from_carriers(terms, unadjusted, at_null, null[5], largest_fit, people, out[j])
    return out


@kernel
def times_sample(carriers: tuple, factors: np.ndarray) -> None:
    """Multiply each value by its sample's factor."""
    _, rows, values = carriers
    for k in range(rows.size):
        values[k] *= factors[rows[k]]
