"""Binary traits: studies' scores recovered from their p-values, and their joint effect (after Dey et al. 2019).

A study's score is taken to be that of a logistic model without covariates:

    S = sum_g a_g (Y_g - n_g p),    Y_g ~ Binomial(n_g, p),    for g = 0, 1 and 2 copies of the minor allele

`class_sizes` holds the numbers of samples n_g, `weights` the centred genotypes a_g, and `chance` the probability p of
being a case. S is discrete, so a small normal term is added to it. That keeps a score which lies on an atom from
falling to either side of it by rounding.
"""

import math

import numpy as np

from pyspacrt.kernels.jit import kernel
from pyspacrt.kernels.tails.cgf import ORDER, Terms, count_terms
from pyspacrt.kernels.tails.saddlepoint import find_root, log_normal_tails, outer_tail
from pyspacrt.kernels.variants.carriers import WALL_CUMULANT, continuity_corrected

BLUR = 0.15
"""The normal term that smooths the score has this standard deviation, in cases."""
_FEW_CASES = 30.0
"""The score's discreteness shows when fewer cases than this are expected among the carriers, and they are few."""
_FEW_CARRIERS = 0.01
"""Carriers are few when they are under this share of the non-carriers."""
_N_CLASSES = 3
_LARGEST_WEIGHT = 2.0
"""No centred genotype is larger than this in size."""
_MARGIN = 12
"""A binomial count adds nothing when it is past the observed one by this many standard deviations, plus this many."""
_MOST_STEPS = 80
_SECANT_STEPS = 6
"""After so many steps of the root search, every other step is a bisection."""
_GAP_TOLERANCE = 1e-7
"""The search for a score ends when its sqrt(-log p) is within this of the study's."""
_BRACKET_TOLERANCE = 1e-6
"""It also ends when its bracket is narrower than this share of the score, as at a step of the distribution."""
_WIDEST_RANGE = 1000
"""A score is kept from the ends of its range only if that range is narrower than this."""


@kernel
def _terms(class_sizes: np.ndarray, weights: np.ndarray, chances: np.ndarray) -> Terms:
    """The terms a (Y - n p) with Y ~ Binomial(n, p), from vectors of n, a and p."""
    variances = np.empty(class_sizes.size)
    for k in range(class_sizes.size):
        variances[k] = class_sizes[k] * chances[k] * (1 - chances[k])
    return count_terms(weights.copy(), variances, chances)


@kernel
def _log_sum(first: float, second: float) -> float:
    """log(exp(first) + exp(second)), without overflow."""
    larger = max(first, second)
    if larger == -np.inf:
        return larger
    smaller = min(first, second)
    return larger + math.log1p(math.exp(smaller - larger))


@kernel
def _stepped_log_pvalue(s: float, carriers: int, step: float, chance: float, spread: float) -> float:
    """log P(|S| >= s) for S = step (Y - E Y) + Normal(0, spread^2), where Y ~ Binomial(carriers, chance).

    It is the sum over k of P(Y = k) times the two normal tails that are left at Y = k.
    """
    mean = carriers * chance
    # More cases than this among the carriers add nothing.
    last = min(carriers, int(mean + abs(s / step) + _MARGIN * math.sqrt(mean) + _MARGIN))
    # For each k, the z-scores of the upper tail and of the lower one.
    distances = np.empty(2 * last + 2)
    for k in range(last + 1):
        centred = step * (k - mean)
        distances[2 * k] = (s - centred) / spread
        distances[2 * k + 1] = (s + centred) / spread
    tails = log_normal_tails(distances)

    total = -np.inf
    log_mass = carriers * math.log1p(-chance)
    for k in range(last + 1):
        both_sides = _log_sum(tails[2 * k], tails[2 * k + 1])
        total = _log_sum(total, log_mass + both_sides)
        if k < carriers:
            # From P(Y = k) to P(Y = k + 1).
            log_mass += math.log((carriers - k) / (k + 1) * chance / (1 - chance))
    return total


@kernel
def _log_pvalue(s: float, class_sizes: np.ndarray, weights: np.ndarray, chance: float) -> float:
    """log P(|S| >= s) for one study's score. The two vectors have an entry for each genotype.

    For a rare variant, the heterozygotes' cases are summed over exactly, and the other two terms are taken as normal.
    Otherwise each side is Barndorff-Nielsen's saddlepoint approximation.
    """
    terms = _terms(class_sizes, weights, np.full(_N_CLASSES, chance))
    variances = terms.first[0] * weights * weights
    carriers = class_sizes[1] + class_sizes[2]
    # |S| has the same distribution if cases and controls change places.
    rarer = min(chance, 1 - chance)
    if carriers * rarer < _FEW_CASES and carriers < _FEW_CARRIERS * class_sizes[0]:
        spread = math.sqrt(BLUR**2 + variances[0] + variances[2])
        return _stepped_log_pvalue(s, int(class_sizes[1]), weights[1], rarer, spread)

    cumulants = np.zeros(ORDER + 1)  # Of the normal term.
    cumulants[2] = BLUR**2
    start = s / (variances[0] + variances[1] + variances[2] + BLUR**2)
    total = -np.inf
    for sign in (1.0, -1.0):
        log_tail = outer_tail(terms, cumulants, sign * s, sign * start, _LARGEST_WEIGHT, True)[0]
        if not math.isnan(log_tail):
            total = _log_sum(total, log_tail)
    return total


@kernel
def _score_size(log_pvalue: float, start: float, class_sizes: np.ndarray, weights: np.ndarray, chance: float) -> float:
    """The |S| at which one study has this two-sided p-value, by a bracketed secant search from `start`.

    The search is on sqrt(-log p), which is nearly linear in S. A step at most doubles S.
    """
    target = math.sqrt(-log_pvalue)
    low = 0.0
    high = np.inf
    # The first secant is from S = 0, where p = 1.
    previous = 0.0
    previous_gap = -target
    s = start
    for step in range(_MOST_STEPS):
        log_p = _log_pvalue(s, class_sizes, weights, chance)
        gap = math.sqrt(max(-log_p, 0.0)) - target
        if gap < 0:
            low = s
        else:
            high = s
        if abs(gap) < _GAP_TOLERANCE or high - low < _BRACKET_TOLERANCE * low:
            break

        secant = s - gap * (s - previous) / (gap - previous_gap)
        previous = s
        previous_gap = gap
        # A discrete distribution has flat stretches, on which secants stall.
        is_secants_turn = step < _SECANT_STEPS or step % 2 == 0
        is_usable = low < secant < min(high, 2 * s) and is_secants_turn
        s = secant if is_usable else min((low + high) / 2, 2 * s)
    return s


@kernel
def score_sizes(
    log_pvalues: np.ndarray, starts: np.ndarray, class_sizes: np.ndarray, weights: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """The |S| that gives each two-sided p-value. A row is one study's result for one variant.

    `starts` has a guess at each. `class_sizes` and `weights` are rows x 3, and the other arguments are vectors.
    """
    sizes = np.empty(starts.size)
    for k in range(sizes.size):
        sizes[k] = _score_size(log_pvalues[k], starts[k], class_sizes[k], weights[k], chances[k])
    return sizes


@kernel
def joint_effects(
    scores: np.ndarray, class_sizes: np.ndarray, weights: np.ndarray, chance: np.ndarray, normal_variance: np.ndarray
) -> np.ndarray:
    """For each variant, the log odds ratio b with K'(b) = score, where K is the CGF of the studies' summed scores.

    That is the maximum-likelihood estimate with each study's intercept held fixed. As for one study, it is kept finite.
    `class_sizes` and `weights` are variants x studies x 3, and `chance` is variants x studies. `normal_variance` has
    each variant's variance from the studies without counts.
    """
    effects = np.zeros(scores.size)
    for j in range(scores.size):
        chances = np.empty(_N_CLASSES * chance.shape[1])
        for k in range(chances.size):
            chances[k] = chance[j, k // _N_CLASSES]
        terms = _terms(class_sizes[j].ravel(), weights[j].ravel(), chances)
        cumulants = np.zeros(ORDER + 1)
        cumulants[2] = normal_variance[j]
        # This adds a multiple of b^7 to K', so that there is always a root.
        cumulants[8] = WALL_CUMULANT

        # The score's variance, and its range.
        information = normal_variance[j]
        least = 0.0
        greatest = 0.0
        for k in range(chances.size):
            study, copies = divmod(k, _N_CLASSES)
            size = class_sizes[j, study, copies]
            weight = terms.weights[k]
            information += terms.first[0, k] * weight * weight
            if copies:  # The non-carriers are so many that they hardly move.
                as_control = -weight * chances[k]
                as_case = weight * (1 - chances[k])
                least += size * min(as_control, as_case)
                greatest += size * max(as_control, as_case)

        # A score at an end of its range has no finite estimate, so it is moved inwards.
        is_bounded = normal_variance[j] == 0 and greatest - least < _WIDEST_RANGE
        score = continuity_corrected(scores[j], least, greatest) if is_bounded else scores[j]
        if score != 0:
            start = math.log1p(abs(score) / information)
            effects[j] = find_root(terms, cumulants, score, start)[0]
    return effects
