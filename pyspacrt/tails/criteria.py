"""The criteria for checking an approximate p-value against the exact tail, which the engine and the ladder share.

The saddlepoint's relative error is of the order of the error scale, skew (1 + |z|), where the skew is the Lyapunov
ratio (Theorem 1 of Niu et al.). A p-value is checked if it could be under the level and the error could matter.
`thresholds` defines these terms, and has the limits. See "The checked tail" and "auto" in docs/tails.md.

Arguments typed `Any` are scalars, or arrays with one entry for each test.
"""

import math
from dataclasses import replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from pyspacrt.kernels.tails.block_exact import envelope
from pyspacrt.kernels.tails.block_saddlepoint import jumps
from pyspacrt.kernels.tails.split import Sum
from pyspacrt.tails.approximate.weighted_sum import Saddlepoint, WeightedSum
from pyspacrt.tails.laws.base import _CountLaw
from pyspacrt.tails.laws.standard import Normal
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.thresholds import (
    AUTO_ERROR_SCALE,
    AUTO_ROUGHNESS,
    AUTO_SKEW,
    CHECKED_GAP,
    CHI_SQUARES_ABOVE,
    FEW_EVENTS_SKEW,
    LARGEST_OVERESTIMATE,
    LATTICE_BLUR,
    LOPSIDED,
    MANY_EVENTS_SKEW,
    MARGIN,
    NORMAL_BELOW,
    ONE_SIGN_SHARE,
    SAFE_ERROR_SCALE,
    SURELY_LARGE,
    VARIED_BLUR,
)

_LARGEST_ONE_SIDED_LEVEL = 0.999
"""This cap on a one-sided level keeps its normal quantile finite."""
_CENTRAL_LOBE_END = 4
"""The frequency, in 1 / sd, by which the central lobe of a characteristic function has ended."""
_FREQUENCIES_PER_DEPTH = 400
"""The roughness is summed up to this times 1 + |t| sd, in the same units, and no further than `_MOST_FREQUENCIES`."""
_MOST_FREQUENCIES = 1 << 11
_ENVELOPE_GRID = 1 << 14
_ROOT_TWO_PI = 2.5
"""This is sqrt(2 pi), roughly."""


class ReasonsToCheck(NamedTuple):
    """The two reasons to check an approximate p-value."""

    seems_small: np.ndarray
    """It is under the level, or within its possible error of it."""
    may_be_masked: np.ndarray
    """It is not, but a few outlying terms could make it far too large."""


def reasons_to_check(options: TailOptions, log_pvalue: Any, z: Any, skew: Any) -> ReasonsToCheck:
    """Whether the exact p-value could be under the level, given a normal or a saddlepoint one.

    The approximation is taken to be too large by the factor 1 + the error scale at most. A run that is not checking has
    no reasons.
    """
    if not options.is_checking:
        shape = np.shape(z)
        return ReasonsToCheck(np.zeros(shape, dtype=bool), np.zeros(shape, dtype=bool))
    error_scale = skew * (1 + np.abs(z))
    overestimate = 1 + np.minimum(error_scale, LARGEST_OVERESTIMATE)
    seems_small = np.asarray(log_pvalue < np.log(MARGIN * options.level * overestimate))
    if options.tail != "checked":  # The stricter tails do not rely on LARGEST_OVERESTIMATE.
        least_log_pvalue = log_pvalue - np.log1p(error_scale)
        seems_small |= least_log_pvalue <= math.log(options.level)
    may_be_masked = ~seems_small & _may_be_masked(options, z, skew)
    return ReasonsToCheck(seems_small, may_be_masked)


def _may_be_masked(options: TailOptions, z: Any, skew: Any) -> np.ndarray:
    """Whether large, unlikely terms could hold so much of the variance that a modest z is extreme for the others.

    Events of total probability q that hold a share f of the variance make the skew at least f^1.5 / sqrt(q).
    So f is at most (skew^2 q)^(1/3).
    """
    # Likelier events than this would themselves keep the p-value above the level.
    unlikely = min(2 * options.level, 1.0)
    share = np.cbrt(np.minimum(skew * skew * unlikely, 1.0))

    # How far z lies towards the tail that is tested, and that tail's level.
    one_sided_level = MARGIN * options.level
    if options.alternative == "two-sided":
        depth = np.abs(z)
        one_sided_level /= 2
    elif options.alternative == "greater":
        depth = z
    else:
        depth = -z
    critical_z = -NormalDist().inv_cdf(min(one_sided_level, _LARGEST_ONE_SIDED_LEVEL))

    # When none of the events happens, the sum's mean moves by up to sqrt(f q), and its spread shrinks to sqrt(1 - f).
    depth_without_them = depth + np.sqrt(share * unlikely)
    critical_depth = critical_z * np.sqrt(1 - share)
    return np.asarray((depth_without_them >= critical_depth) | (share == 1))


def needs_exact(options: TailOptions, log_pvalue: Any, z: Any, skew: Any) -> np.ndarray:
    """Whether a saddlepoint p-value could be small, and wrong. Under "checked", a small error scale rules that out."""
    seems_small, may_be_masked = reasons_to_check(options, log_pvalue, z, skew)
    error_scale = skew * (1 + np.abs(z))
    is_safe = (error_scale <= SAFE_ERROR_SCALE) & (options.tail == "checked")
    return (seems_small | may_be_masked) & ~is_safe


def prefers_exact(options: TailOptions, saddlepoint: Any, exact: Any, seems_small: Any) -> Any:
    """Whether to report the exact tail: either log p-value is small, and the two differ by over CHECKED_GAP."""
    matters = seems_small | (exact < math.log(MARGIN * options.level))
    with np.errstate(invalid="ignore"):
        disagrees = np.abs(exact - saddlepoint) > CHECKED_GAP
    return matters & disagrees


def is_surely_large(chance_as_extreme: Any, options: TailOptions) -> Any:
    """Whether a p-value is well over the level, given the chance that its decisive terms are as extreme as observed.

    A rough lower bound on the p-value itself serves too.
    """
    return chance_as_extreme > SURELY_LARGE * options.level


def climbs_past_chi_squares(log_pvalue: float, options: TailOptions) -> bool:
    """Whether a sum of squared scores, with this log p-value as a chi-square mixture, needs its resampling tail."""
    return options.tail != "normal" and log_pvalue < math.log(CHI_SQUARES_ABOVE)


def could_be_under(
    level: float, options: TailOptions, normal: np.ndarray, z: np.ndarray, skew: np.ndarray, are_counts: bool
) -> np.ndarray:
    """Whether a test with this `normal` log p-value could end with a p-value under `level`, on any rung.

    Beside the usual reasons to check, a tail can be shorter than a normal one. Where a Poisson count is 0, it is
    smaller by the factor exp(skew |z|^3 / 2). An outward test has the long side too, and its worst case is fair coins
    that all fall one way: exp(0.2 skew^2 z^4), or exp(0.2 z^2). A few draws of any other law can end anywhere.

    The arrays have one entry for each test. `are_counts` says that the terms are drawn from a law of counts.
    """
    with np.errstate(invalid="ignore"):
        # `shortening` is the logarithm of that factor, with 0.2 rounded up to 1/4.
        # `may_end` is whether the support may end near the observed sum.
        if not options.is_outward:
            shortening = skew * np.abs(z) ** 3 / 2
            may_end = (skew > LOPSIDED) & ~np.isnan(z)
        elif are_counts:
            shortening = np.minimum((skew * z * z) ** 2 / 4, z * z / 4)
            may_end = np.zeros(z.size, dtype=bool)
        else:
            shortening = (skew * z * z) ** 2 / 4
            may_end = (skew > LOPSIDED) & (np.abs(z) >= NORMAL_BELOW)
        may_be_short = normal - shortening < math.log(MARGIN * level)

        at_this_level = replace(options, tail="checked", refine_below=level)
        seems_small, may_be_masked = reasons_to_check(at_this_level, normal, z, skew)
        return seems_small | may_be_masked | may_end | may_be_short


def is_smooth_everywhere(skew: np.ndarray, variance: np.ndarray, third: np.ndarray, fourth: np.ndarray) -> np.ndarray:
    """Whether each sum of rare events, with these cumulants k2, k3 and k4, has a good saddlepoint at its centre too.

    It has about N = 1 / skew^2 events, and their weights have the squared coefficient of variation
    c = k2 k4 / k3^2 - 1. Weights of one sign and many sizes come from many more events than N, so they may have more
    skew.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        squared_variation = variance * fourth / third**2 - 1
        blur = squared_variation / skew**2
    # skew * variance^1.5 is sum E|X|^3.
    has_one_sign = np.abs(third) >= ONE_SIGN_SHARE * skew * variance**1.5
    is_varied = has_one_sign & (blur >= VARIED_BLUR) & (skew <= FEW_EVENTS_SKEW)
    has_many_events = (skew <= MANY_EVENTS_SKEW) & (blur >= LATTICE_BLUR)
    return is_varied | has_many_events


def auto_trusts(total: WeightedSum, s: float, root: Saddlepoint) -> bool:
    """Whether the tail "auto" keeps the saddlepoint `root`, which was found for the cutoff s."""
    diagnostics = total.diagnostics(s)
    if isinstance(total.law, Normal) or diagnostics.error_scale <= AUTO_ERROR_SCALE:
        return True
    # A tilt can hide an outlying weight that still shapes the tail, so the untilted sum must pass too.
    untilted_skew = diagnostics.error_scale / (1 + diagnostics.Z)
    if untilted_skew > AUTO_SKEW:
        return False
    tilted_skew, roughness = _tilted_shape(total, root)
    return tilted_skew <= AUTO_SKEW and roughness <= AUTO_ROUGHNESS


def _tilted_shape(total: WeightedSum, root: Saddlepoint) -> tuple[float, float]:
    """The tilted sum's Lyapunov ratio, and its *roughness*: the share of the tail that its fine structure could move.

    The saddlepoint sees only the central lobe of the characteristic function phi, and `envelope` bounds the rest.
    By the inversion formula, that rest adds to the tilted tail at most

        (1 / pi) integral |phi(w)| / sqrt(t^2 + w^2) dw.

    Both results are infinite unless the terms are binomial or Poisson.
    """
    law = total.law
    if not isinstance(law, _CountLaw) or law._shape.min() < 0:  # `envelope` is no bound for a negative binomial.
        return math.inf, math.inf
    sd = math.sqrt(root.curvature)
    depth = abs(root.t) * sd
    terms = law._terms(total.weights, None, 0.0).terms
    # For these laws, the sizes are the weights, and the rates are the tilted variances.
    sizes, rates = jumps(Sum(terms, law._table_cumulants, law._reach), root.t)
    skew = float(np.abs(sizes) ** 3 @ rates) / sd**3

    # The integral as a sum, in steps of 1 / sd.
    last_frequency = min(_MOST_FREQUENCIES, int(_FREQUENCIES_PER_DEPTH * (1 + depth)))
    frequencies = np.arange(_CENTRAL_LOBE_END, last_frequency)
    bounds = envelope(sizes, rates, math.inf, sd, _ENVELOPE_GRID)[frequencies]
    beyond_the_lobe = bounds @ (1 / np.hypot(depth, frequencies)) / np.pi
    # About a normal sum's: 1/2 at the centre, and Mills's ratio far out.
    tilted_tail = 1 / (2 + _ROOT_TWO_PI * depth)
    return skew, float(beyond_the_lobe / tilted_tail)
