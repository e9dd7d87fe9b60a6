"""The size of a target's effect on all genes: the root mean square of its true log fold changes.

That is the root of TRADE's transcriptome-wide impact (Nadig et al. 2025), estimated here by the method of moments. If b
estimates a log fold change beta without bias, and v is its variance, then b^2 - v estimates beta^2. So

    theta = sum w (b^2 - v) / sum w

estimates the weighted mean of beta^2, whatever the number of cells. A gene's weight w is the square of its reliability
in one cell, 1 / (1 + CV^2). That does not depend on the cells either, and is nearly even from a few counts a cell up.

Each block of pairs gives its targets' sums, and `effect_sizes` turns their totals into estimates.
"""

from typing import NamedTuple

import numpy as np

from pyspacrt.screen.pair_tests.fold_change import Fold
from pyspacrt.tails.sides import Z_95

_LEAST_EXPECTED_COUNT = 5
"""b and v are unbiased to second order, which takes about this many counts. Pairs that expect fewer are left out."""
_MOST_ESCAPE_ODDS = 4
"""With the odds o that a cell escapes, Var e = o / cells. The cap is for targets without an effect."""
_LARGEST_SQUARED_EXCESS = 1.0
"""That is a control guide with twice the squared error that its variances explain."""


class EffectSums(NamedTuple):
    """For each target, sums over its pairs. Each is described by its term."""

    weight: np.ndarray
    """w"""
    squares: np.ndarray
    """w (b^2 - v)"""
    variance: np.ndarray
    """w v"""
    extra: np.ndarray
    """w times the part of v that is due to random effects"""
    squared_variance: np.ndarray
    """w^2 v^2"""
    variance_at_effects: np.ndarray
    """w^2 b^2 v"""
    sensitivity: np.ndarray
    """w (b (f - 1) / f - v): how far theta moves, over twice the relative error in the share of cells that respond"""
    excess: np.ndarray
    """u x, where x is the cells' variance beyond the model's, m, on the scale of d = (f - 1) / max(f, 1)"""
    changes: np.ndarray
    """u d^2, where u = w d^2 / m^2 is the weight of a regression of x on d^2"""


def effect_sums(fold: Fold, extra: np.ndarray, cells: np.ndarray, target: np.ndarray, n_targets: int) -> EffectSums:
    """Of some pairs, each with its `target`, that target's number of `cells`, and the `extra` variance of its log f.

    With the total O and its sandwich variance V, an event has the size e = V / O. Then b = log(O + e / 2), less the
    same for the baseline, and v = e / (O + e / 2), plus the baseline's. Both are right to second order for Poisson and
    for gamma totals.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        event = np.where(fold.total > 0, fold.sandwich / fold.total, fold.one_count)
        shifted = fold.total + event / 2
        of_baseline = 1 / (fold.baseline_counts + 0.5) + fold.baseline_overdispersion
        log_fold = np.log(shifted) - of_baseline / 2
        variance = event / shifted + of_baseline + extra
        squared_cv = cells * (fold.one_count + fold.overdispersion)

        scale = np.maximum(shifted, 1)
        by_model = fold.total * (fold.one_count + fold.total * fold.overdispersion) / scale**2
        excess = fold.sandwich / scale**2 - by_model
        squared_change = ((shifted - 1) / scale) ** 2

        weight = (1 + squared_cv) ** -2.0
        in_regression = weight * squared_change / (by_model + (fold.one_count / scale) ** 2) ** 2
        terms = EffectSums(
            weight=weight,
            squares=weight * (log_fold**2 - variance),
            variance=weight * variance,
            extra=weight * extra,
            squared_variance=(weight * variance) ** 2,
            variance_at_effects=(weight * log_fold) ** 2 * variance,
            sensitivity=weight * (log_fold * (1 - 1 / shifted) - variance),
            excess=in_regression * excess,
            changes=in_regression * squared_change,
        )
    is_used = np.isfinite(log_fold + variance) & (fold.one_count * _LEAST_EXPECTED_COUNT <= 1)
    used_target = target[is_used]
    return EffectSums(*(np.bincount(used_target, term[is_used], n_targets) for term in terms))


class TargetFacts(NamedTuple):
    """What the intervals need to know of each target."""

    n_trt: np.ndarray
    is_control: np.ndarray
    mean_squared_correlation: np.ndarray
    """rho^2, of the genes in a cell."""
    share_along: np.ndarray
    """s: the share of the cells' variance that lies along the target's effect."""


def effect_sizes(sums: EffectSums, facts: TargetFacts) -> np.ndarray:
    """3 x targets: the root of theta in log2 units, and the limits of its 95% interval.

    The estimate has the variance V0 + V1 theta + V2. The interval has each theta that is within 1.96 of its own
    standard errors. The lower limit also allows for a chi-square's skew, by the Cornish-Fisher expansion.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = np.maximum(sums.squares / sums.weight, 0)
        variance = sums.variance / sums.weight
        relative_null_variance = _relative_null_variance(sums, facts)
        constant = variance**2 * relative_null_variance + _variance_from_escape(sums, facts.n_trt)
        # V1 is 4 v s, and at least what independent genes would give.
        if_independent = sums.variance_at_effects / sums.weight / (sums.squares + sums.variance)
        slope = 4 * np.fmax(if_independent, variance * facts.share_along)
        skewness = 2 * np.sqrt(relative_null_variance)

    def limit(z: np.ndarray | float) -> np.ndarray:
        """A root of (estimate - theta)^2 = z^2 (constant + slope theta)."""
        middle = estimate + z**2 * slope / 2
        return middle + np.sign(z) * np.sqrt(middle**2 - estimate**2 + z**2 * constant)

    lower = np.maximum(limit(-Z_95 - (Z_95**2 - 1) * skewness / 6), 0)
    return np.sqrt([estimate, lower, limit(Z_95)]) / np.log(2)


def _relative_null_variance(sums: EffectSums, facts: TargetFacts) -> np.ndarray:
    """V0 over the squared mean v: the larger of what the genes' correlation implies, and what the control guides show.

    The first is 2 rho^2. To it is added the squared share of the random effects in v, which lets a target's guides be
    noisier than the controls, as in `TargetNoise.of_chi_squares`.
    """
    if_independent = sums.squared_variance / sums.variance**2
    implied = 2 * np.fmax(if_independent, facts.mean_squared_correlation) + (sums.extra / sums.variance) ** 2
    of_controls = (sums.squares / sums.variance)[facts.is_control & (sums.weight > 0)]
    if of_controls.size == 0:
        return implied
    # An outlying control guide counts for no more than this, so that its real effects do not widen every interval.
    return np.maximum(implied, np.mean(np.minimum(of_controls**2, _LARGEST_SQUARED_EXCESS)))


def _variance_from_escape(sums: EffectSums, cells: np.ndarray) -> np.ndarray:
    """V2. If by chance the cells respond more, by the share e, then f - 1 grows by that share in every gene at once.

    That adds (f - 1)^2 Var e to each gene's variance, so a regression of the genes' excess variances estimates Var e.
    """
    of_share = np.fmin(np.fmax(sums.excess / sums.changes, 0), _MOST_ESCAPE_ODDS / cells)
    return (2 * sums.sensitivity / sums.weight) ** 2 * of_share
