"""The score test of a gene-by-environment interaction in a logistic model, and the interaction's coefficient.

With m the genotype and p its product with the environment, each less its fit on the covariates, the linear predictor is
the null fit's plus beta m + b p. The test fits beta at b = 0, and takes the efficient score for b:

    S = S_p - (I_mp / I_mm) S_m,    V = I_pp - I_mp^2 / I_mm.

Here S_m = sum m (y - mean) and I_mp = sum v m p, with v = mean (1 - mean); the others are formed in the same way. So a
sample's weight in S is a = p - (I_mp / I_mm) m.

A non-carrier's m and p are only minus those fits, which are small. So the non-carriers' log likelihood can be taken as
a quadratic in beta and b, and only the carriers need be visited. docs/methods.md describes the method, `spage`.
"""

import math
from typing import NamedTuple

import numpy as np

from pyspacrt.kernels.elementary import exp
from pyspacrt.kernels.jit import kernel, leaf_kernel, vector_kernel
from pyspacrt.kernels.variants.carriers import LARGEST_SHIFT, SEPARATION_PENALTY

# The columns of one variant's results. The first three are called its moments.
SCORE = 0
VARIANCE = 1
THIRD = 2
"""sum v |a|^3, which bounds the sum of the terms' third absolute moments."""
COEFFICIENT = 3
ERROR = 4
"""An estimate of the error in the log p-value that comes from the non-carriers' quadratic."""
RESULT_COUNT = 5

# The columns of `Cohort.facts`.
MEAN = 0
"""The null model's fitted probability. 0 marks a sample that lacks the trait."""
OUTCOME = 1
ENVIRONMENT = 2
"""Centred, and with the variance 1."""
LEVEL = 3
"""Of the design's widest factor."""
FACT_COUNT = 4

# The rows of the workspace in which a variant's carriers are listed.
_MAIN = 0
_PRODUCT = 1
_MEAN = 2
_OUTCOME = 3
_UNADJUSTED_MAIN = 4
_UNADJUSTED_PRODUCT = 5
_WORKSPACE_ROWS = 6

_SETTLED = 1e-3
"""A step in beta that changes no sample's log odds by more than about this changes the variance as little."""
_NEGLIGIBLE = 0.03
"""An error in b of this many standard errors is not worth iterating for, as in `gwas.scoring.effects`."""
_RARE = 0.02
"""A genotype of which the covariates explain less than this share hardly moves their slopes."""
_MOST_STEPS = 40
_SHORT_STEP = 0.3
"""Only after a step shorter than this is Newton's error estimated from the step's length."""
_NO_GAIN = 0.01
"""A step that is expected to raise twice the log likelihood by less than this is the last."""
_SEPARATED = 2.0
"""Beyond this beta, the carriers may all have the rarer outcome, and only a continuity correction then defines it."""
_LEAST_VARIANCE_SHARE = 0.01
"""V is a difference. If it is under this share of I_pp, the test is left to the pass over all samples."""


class Terms(NamedTuple):
    """The columns of the likelihood, with one entry for each sample that is listed."""

    main: np.ndarray
    """m"""
    product: np.ndarray
    """p"""
    mean: np.ndarray
    """The fitted probabilities at beta = b = 0."""
    y: np.ndarray


class Sums(NamedTuple):
    """The scores of beta and b, S_m and S_p; and their information matrix, I_mm, I_mp and I_pp."""

    main: float
    product: float
    main_main: float
    main_product: float
    product_product: float


@leaf_kernel
def _sums_at(terms: Terms, others: Sums, beta: float, b: float, slope: float) -> tuple[Sums, float]:
    """The scores and the information at these values of beta and b.

    The listed samples' `terms` are exact. The unlisted samples have the sums `others` at the null fit. Their scores
    fall linearly from there, and their information is constant.

    Also returns the listed samples' sum of v |p - slope m|^3.
    """
    main, product, mean, y = terms
    main_score = product_score = main_main = main_product = product_product = third = 0.0
    for i in range(main.size):
        m = main[i]
        p = product[i]
        # The null odds are mean : 1 - mean, and the shift multiplies them.
        odds = mean[i] * exp(min(beta * m + b * p, LARGEST_SHIFT))
        shifted_mean = odds / (1 - mean[i] + odds)
        v = shifted_mean * (1 - shifted_mean)
        a = p - slope * m
        residual = y[i] - shifted_mean
        main_score += m * residual
        product_score += p * residual
        main_main += v * m * m
        main_product += v * m * p
        product_product += v * p * p
        third += v * a * a * abs(a)
    main_score += others.main - beta * others.main_main - b * others.main_product
    product_score += others.product - beta * others.main_product - b * others.product_product
    sums = Sums(
        main_score,
        product_score,
        main_main + others.main_main,
        main_product + others.main_product,
        product_product + others.product_product,
    )
    return sums, third


@kernel
def _maximum(terms: Terms, others: Sums, beta: float, b: float, unit: float) -> tuple[float, float]:
    """The maximum-likelihood beta and b, by Newton's method from these values.

    `unit` is the environment's standard deviation. The penalty SEPARATION_PENALTY is on b times that.
    """
    for _ in range(_MOST_STEPS):
        sums, _ = _sums_at(terms, others, beta, b, 0.0)
        main_information = sums.main_main + 1e-300
        slope = sums.main_product / main_information

        # Eliminating beta leaves the efficient score for b, and its variance.
        penalty_slope = SEPARATION_PENALTY * unit * (b * unit) ** 7
        penalty_curvature = 7 * SEPARATION_PENALTY * unit**2 * (b * unit) ** 6
        score = sums.product - penalty_slope - slope * sums.main
        variance = sums.product_product + penalty_curvature - slope * sums.main_product
        b_step = score / variance
        beta_step_alone = sums.main / main_information
        beta_step = beta_step_alone - slope * b_step

        # Neither coefficient moves by over 1 in a step.
        longest = max(abs(b_step) * unit, abs(beta_step))
        beta += beta_step / max(longest, 1.0)
        b += b_step / max(longest, 1.0)

        # After a step d, Newton's method is off by about d^2 / 2. A separated fit ends when it gains no more.
        error = longest**2 / 2 * math.sqrt(variance) / unit
        is_close = longest < _SHORT_STEP and error < _NEGLIGIBLE
        gain = b_step * score + beta_step_alone * sums.main
        if is_close or gain < _NO_GAIN:
            break
    return beta, b


@kernel
def coefficient(
    terms: Terms, others: Sums, carriers: Terms, beta: float, moments: np.ndarray, explained: float, unit: float
) -> float:
    """The interaction's coefficient b, or NaN if the intercept and the covariates move too far for this estimate.

    terms, others   as for `_sums_at`
    carriers        the carriers' terms, with the columns not adjusted for the covariates
    beta, moments   the test's main effect, and its SCORE, VARIANCE and THIRD
    explained       the share of the genotype's sum of squares that the covariates explain
    unit            the environment's standard deviation
    """
    # The one-step estimate S / V is off by up to about step^2 THIRD / (2 V), which is here in standard errors.
    step = moments[SCORE] / moments[VARIANCE]
    score_sd = math.sqrt(moments[VARIANCE])
    one_step_error = step * step * moments[THIRD] / score_sd / 2
    if one_step_error <= _NEGLIGIBLE and abs(step) * unit < 1:
        return step

    start = step / max(abs(step) * unit, 1.0)
    if explained < _RARE:
        # The covariates stay at the null fit, so only the carriers' likelihood changes.
        no_others = Sums(0.0, 0.0, 0.0, 0.0, 0.0)
        b = _maximum(carriers, no_others, beta, start, unit)[1]
        has_sign_of_score = b * start > 0
        return b if has_sign_of_score else start

    beta, b = _maximum(terms, others, beta, start, unit)
    # The covariates have moved only to first order.
    largest_effect = max(abs(beta), abs(b) * unit)
    second_order_error = explained * largest_effect * abs(b) * max(score_sd, unit)
    return b if second_order_error <= _NEGLIGIBLE else np.nan


@vector_kernel
def fill_terms(terms: Terms, beta: float, least_share: float, out: np.ndarray) -> np.ndarray:
    """The test from all samples' `terms`, at the main effect beta. Returns its SCORE, VARIANCE and THIRD.

    `out` is 2 x samples, and receives their weights a and their means. The variance is given as 0 unless sum a^2 is
    over `least_share` of sum p^2.
    """
    main, product, mean, y = terms
    weights = out[0]
    means = out[1]

    # The means at beta, and the weighted regression of p on m under them.
    main_main = main_product = 0.0
    for i in range(main.size):
        odds = mean[i] * exp(beta * main[i])
        shifted_mean = odds / (1 - mean[i] + odds)
        means[i] = shifted_mean
        v = shifted_mean * (1 - shifted_mean)
        main_main += v * main[i] * main[i]
        main_product += v * main[i] * product[i]
    slope = main_product / main_main if main_main > 0 else 0.0

    score = variance = third = weight_squares = product_squares = 0.0
    for i in range(main.size):
        a = product[i] - slope * main[i]
        weights[i] = a
        term_variance = means[i] * (1 - means[i]) * a * a
        score += a * (y[i] - means[i])
        variance += term_variance
        third += term_variance * abs(a)
        weight_squares += a * a
        product_squares += product[i] * product[i]
    # With one carrier, say, the product is a multiple of the genotype, and the weights are only rounding.
    is_testable = weight_squares > least_share * product_squares
    return np.array([score, variance if is_testable else 0.0, third])


class Cohort(NamedTuple):
    """What the test from the carriers reads: arrays in single precision, with a row for each genotyped sample."""

    facts: np.ndarray
    """Its columns are MEAN, OUTCOME, ENVIRONMENT and LEVEL."""
    columns: np.ndarray
    """The design's columns other than the levels."""
    prevalence: float


@leaf_kernel
def _list_terms(
    rows: np.ndarray, values: np.ndarray, fill: float, cohort: Cohort, fits: np.ndarray, out: np.ndarray
) -> tuple[np.int64, float, float]:
    """List one variant's carriers who have the trait in the workspace `out`, a column for each.

    `fill` stands in for a missing call. `fits` is 2 x coefficients, for the regressions of the genotype and of the
    product on the design: first an intercept for each level, and then a slope for each of the other columns.

    Returns the carriers' number, their sum of v g^2 times the environment, and their largest |fit| of the genotype.
    """
    width = cohort.columns.shape[1]
    main_slopes = fits[0, -width:]
    product_slopes = fits[1, -width:]
    count = np.uint64(0)
    cross_product = 0.0
    largest_fit = 0.0
    for k in range(rows.size):
        facts = cohort.facts[rows[k]]
        covariates = cohort.columns[rows[k]]
        mean = facts[MEAN]
        y = facts[OUTCOME]
        environment = facts[ENVIRONMENT]
        level = np.uint64(facts[LEVEL])

        main_fit = fits[0, level]
        product_fit = fits[1, level]
        for column in range(width):
            main_fit += covariates[column] * main_slopes[column]
            product_fit += covariates[column] * product_slopes[column]

        g = fill if np.isnan(values[k]) else values[k]
        out[_MAIN, count] = g - main_fit
        out[_PRODUCT, count] = g * environment - product_fit
        out[_MEAN, count] = mean
        out[_OUTCOME, count] = y
        out[_UNADJUSTED_MAIN, count] = g
        out[_UNADJUSTED_PRODUCT, count] = g * environment

        # A carrier who lacks the trait adds 0 to each of these, and so the next one overwrites its column.
        has_trait = mean > 0
        cross_product += mean * (1 - mean) * g * g * environment
        largest_fit = max(largest_fit, abs(main_fit) * has_trait)
        count += np.uint64(has_trait)
    return np.int64(count), cross_product, largest_fit


@kernel
def _from_carriers(
    terms: Terms, carriers: Terms, null: Sums, explained: float, largest_fit: float, cohort: Cohort, out: np.ndarray
) -> None:
    """Write one variant's results to `out`. An infinite ERROR means that it needs the pass over all samples.

    terms, carriers   the carriers' terms, with the columns adjusted for the covariates and not
    null              all samples' sums at the null fit
    explained         the share of the genotype's sum of squares that the covariates explain
    largest_fit       the carriers' largest |fit| of the genotype, which stands for the size of a non-carrier's m and a
    """
    # The non-carriers' sums are what the carriers leave of the whole.
    listed, _ = _sums_at(terms, Sums(0.0, 0.0, 0.0, 0.0, 0.0), 0.0, 0.0, 0.0)
    others = Sums(
        null.main - listed.main,
        null.product - listed.product,
        null.main_main - listed.main_main,
        null.main_product - listed.main_product,
        null.product_product - listed.product_product,
    )

    # Fit the main effect at b = 0 by Newton's method, with the penalty SEPARATION_PENALTY and with steps of at most 1.
    sums = null
    beta = third = step = 0.0
    for iteration in range(_MOST_STEPS):
        main_score = sums.main - SEPARATION_PENALTY * beta**7
        main_information = sums.main_main + 7 * SEPARATION_PENALTY * beta**6
        step = main_score / main_information
        if iteration > 0 and abs(step) < _SETTLED:
            break
        beta += step / max(abs(step), 1.0)
        sums, third = _sums_at(terms, others, beta, 0.0, sums.main_product / sums.main_main)

    # The efficient score for b. The non-carriers' part of its variance is their sum of v (p - slope m)^2.
    slope = sums.main_product / sums.main_main
    score = sums.product - slope * sums.main
    variance = sums.product_product - slope * sums.main_product
    others_variance = abs(others.product_product - 2 * slope * others.main_product + slope**2 * others.main_main)
    out[SCORE] = score
    out[VARIANCE] = variance
    out[THIRD] = third + others_variance * largest_fit

    # The quadratic leaves out that the others' variances change by the factor exp(beta m), and their means with them.
    # The variance's error is relative and the score's is in standard deviations. log p moves 1 + |z| times as far as z.
    change = abs(beta) * largest_fit
    z = abs(score) / math.sqrt(variance)
    variance_error = change * others_variance / variance + abs(step)
    score_error = change * abs(beta) * math.sqrt(abs(others.main_main) * others_variance / variance) / 2
    z_error = score_error + z * variance_error / 2
    out[ERROR] = z_error * (1 + z)

    may_be_separated = beta * (1 - 2 * cohort.prevalence) > _SEPARATED
    keeps_variance = variance > _LEAST_VARIANCE_SHARE * sums.product_product
    if may_be_separated or not keeps_variance:
        out[ERROR] = np.inf
        return

    # Unless b came from the carriers alone, the quadratic must also hold at b. A b of NaN fails this check too.
    b = coefficient(terms, others, carriers, beta, out, explained, 1.0)
    out[COEFFICIENT] = b
    quadratic_error = b * b * largest_fit * math.sqrt(others_variance) / 2
    if not (explained < _RARE or quadratic_error <= _NEGLIGIBLE):
        out[ERROR] = np.inf


@kernel
def tests_from_carriers(
    carriers: tuple, variants: np.ndarray, fills: np.ndarray, cohort: Cohort, fits: np.ndarray, nulls: np.ndarray
) -> np.ndarray:
    """Test each of these variants at the cost of its carriers. Returns variants x RESULT_COUNT.

    carriers   the arrays of a `CarrierLists`, in which `variants` are places
    fills      for each variant, what stands in for a missing call
    fits       variants x 2 x coefficients, as for `_list_terms`
    nulls      variants x 6. First come the five `Sums` at the null fit, except that `main_product` lacks the sum of
               v g^2 times the environment. Last is the share of the genotype that the covariates explain.
    """
    ends, rows, values = carriers
    out = np.full((variants.size, RESULT_COUNT), np.nan)
    space = np.empty((_WORKSPACE_ROWS, len(cohort.facts) + 1))
    for j in range(variants.size):
        entries = slice(ends[variants[j]], ends[variants[j] + 1])
        count, cross_product, largest_fit = _list_terms(
            rows[entries], values[entries], fills[j], cohort, fits[j], space
        )
        mean = space[_MEAN, :count]
        y = space[_OUTCOME, :count]
        terms = Terms(space[_MAIN, :count], space[_PRODUCT, :count], mean, y)
        unadjusted = Terms(space[_UNADJUSTED_MAIN, :count], space[_UNADJUSTED_PRODUCT, :count], mean, y)

        main, product, main_main, main_product, product_product, explained = nulls[j]
        null = Sums(main, product, main_main, main_product + cross_product, product_product)
        _from_carriers(terms, unadjusted, null, explained, largest_fit, cohort, out[j])
    return out


@kernel
def times_sample(carriers: tuple, factors: np.ndarray) -> None:
    """Multiply each carrier's value, in place, by its sample's entry in `factors`."""
    _, rows, values = carriers
    for k in range(rows.size):
        values[k] *= factors[rows[k]]
