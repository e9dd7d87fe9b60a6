"""Studies' scores, found again from their p-values, and their joint effect (after Dey et al. 2019).

A study's score is taken to be that of a model without covariates: three binomial terms, for the people with 0, 1 and
2 copies, at one chance of being a case. `people` and `weights` are variants x studies x 3, and `chance` is variants x
studies. BLUR keeps a score that lies on a step of that law from falling to either side of it by rounding.
"""

import math

import numpy as np

from pyspacrt.kernels.jit import kernel
from pyspacrt.kernels.tails.cgf import ORDER, Terms, count_terms
from pyspacrt.kernels.tails.saddlepoint import find_root, log_normal_tails, outer_tail
from pyspacrt.kernels.variants.carriers import WALL_CUMULANT, within_reach

BLUR = 0.15
"""The spread, in cases, of a normal term that is added to the law."""
_FEW_CASES, _FEW_CARRIERS = 30.0, 0.01
"""The score's steps show when this few cases are expected among the carriers, and they are this small a share."""


@kernel
def _terms(people: np.ndarray, weights: np.ndarray, chances: np.ndarray) -> Terms:
    """Binomial(people, chances) terms, from three vectors."""
    variances = np.empty(people.size)
    for k in range(people.size):
        variances[k] = people[k] * chances[k] * (1 - chances[k])
    return count_terms(weights.copy(), variances, chances)


@kernel
def _log_sum(first: float, second: float) -> float:
    top = max(first, second)
    return top if top == -np.inf else top + math.log1p(math.exp(min(first, second) - top))


@kernel
def _stepped_log_pvalue(s: float, carriers: int, step: float, chance: float, spread: float) -> float:
    """log P(|S| >= s) when S is `step` times a centred binomial, plus a normal term."""
    mean = carriers * chance
    # More cases than this among the carriers add nothing.
    last = min(carriers, int(mean + abs(s / step) + 12 * math.sqrt(mean) + 12))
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
            log_mass += math.log((carriers - k) / (k + 1) * chance / (1 - chance))
    return total


@kernel
def _log_pvalue(s: float, people: np.ndarray, weights: np.ndarray, chance: float) -> float:
    """log P(|S| >= s) for one study's score."""
    terms = _terms(people, weights, np.full(3, chance))
    variances = terms.first[0] * weights * weights
    series = np.zeros(ORDER + 1)
    carriers = people[1] + people[2]
    rarer = min(chance, 1 - chance)
    if carriers * rarer < _FEW_CASES and carriers < _FEW_CARRIERS * people[0]:
        spread = math.sqrt(BLUR**2 + variances[0] + variances[2])
        return _stepped_log_pvalue(s, int(people[1]), weights[1], rarer, spread)
    series[2] = BLUR**2
    start = s / (variances[0] + variances[1] + variances[2] + BLUR**2)
    total = -np.inf
    for sign in (1.0, -1.0):
        log_tail = outer_tail(terms, series, sign * s, sign * start, 2.0, True)[0]
        if not math.isnan(log_tail):
            total = _log_sum(total, log_tail)
    return total


@kernel
def _score_size(log_pvalue: float, start: float, people: np.ndarray, weights: np.ndarray, chance: float) -> float:
    """The |S| at which one study's two-sided p-value is this. The root of -log p is nearly straight in S."""
    target = math.sqrt(-log_pvalue)
    low, high = 0.0, np.inf
    previous, previous_gap = 0.0, -target
    s = start
    for step in range(80):
        gap = math.sqrt(max(-_log_pvalue(s, people, weights, chance), 0.0)) - target
        low, high = (s, high) if gap < 0 else (low, s)
        if abs(gap) < 1e-7 or high - low < 1e-6 * low:
            break
        secant = s - gap * (s - previous) / (gap - previous_gap)
        previous, previous_gap = s, gap
        # A stepped law has flat stretches, on which secants stall.
        is_usable = low < secant < min(high, 2 * s) and (step < 6 or step % 2 == 0)
        s = secant if is_usable else min((low + high) / 2, 2 * s)
    return s


@kernel
def score_sizes(
    log_pvalues: np.ndarray, starts: np.ndarray, people: np.ndarray, weights: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """For each row: one study's result for one variant."""
    sizes = np.empty(starts.size)
    for k in range(sizes.size):
        sizes[k] = _score_size(log_pvalues[k], starts[k], people[k], weights[k], chances[k])
    return sizes


@kernel
def joint_effects(
    scores: np.ndarray, people: np.ndarray, weights: np.ndarray, chance: np.ndarray, normal_variance: np.ndarray
) -> np.ndarray:
    """For each variant, the log odds ratio b with K'(b) = score. As for one study, it is kept finite."""
    effects = np.zeros(scores.size)
    for j in range(scores.size):
        chances = np.empty(3 * chance.shape[1])
        for k in range(chances.size):
            chances[k] = chance[j, k // 3]
        terms = _terms(people[j].ravel(), weights[j].ravel(), chances)
        series = np.zeros(ORDER + 1)
        series[2], series[8] = normal_variance[j], WALL_CUMULANT
        least = 0.0
        greatest = 0.0
        information = normal_variance[j]
        for k in range(chances.size):
            study, copies = divmod(k, 3)
            size = people[j, study, copies]
            weight = terms.weights[k]
            information += terms.first[0, k] * weight * weight
            if copies:  # The non-carriers are so many that they hardly move.
                as_control = -weight * chances[k]
                as_case = weight * (1 - chances[k])
                least += size * min(as_control, as_case)
                greatest += size * max(as_control, as_case)
        is_bounded = normal_variance[j] == 0 and greatest - least < 1000
        score = within_reach(scores[j], least, greatest) if is_bounded else scores[j]
        if score != 0:
            effects[j] = find_root(terms, series, score, math.log1p(abs(score) / information))[0]
    return effects
