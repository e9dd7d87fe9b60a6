"""From one-sided tails to the p-value that was asked for; and the normal and chi-square tails. All are logarithms.

Both tails include the observed value s (see "The statistic" in docs/tails.md):

    greater:              P(S >= s)
    less:                 P(S <= s)
    two-sided, double:    2 min(P(S >= s), P(S <= s))
    two-sided, outward:   P(S >= |s|) + P(S <= -|s|)

The last two are capped at 1. The *outer* tail runs from s away from zero, and the *inner* one is the other. The
*mirror* tail is the outer tail of -s.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyspacrt.kernels.tails.saddlepoint import log_normal_tails, normal_quantiles
from pyspacrt.tails.options import TailOptions

LOG_TWO = math.log(2)
Z_95 = 1.959964
"""The standard normal's 97.5% quantile: a 95% interval reaches so many standard errors."""
LOWER, ESTIMATE, UPPER = range(3)
"""The places of an exact tail's three logarithms."""
NEGLIGIBLE_MIRROR = 25.0
"""An outward test's second tail is left out when its Chernoff bound is this far below the first: 1e-11 of it."""
_MIRROR_DIVISOR = 20
"""An exact mirror tail need only be bounded if it is under the first tail times `rtol` over this."""
_UNDERFLOW = 1e-300
"""A tail under this is near the smallest float."""
_LEAST_LOG_PVALUE = -1e12
"""This floor on a log p-value keeps the normal score of a p-value of 0, or of 1, finite."""

UpperTails = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""(tests, signs, cutoffs, floors) -> tests x 3: the logs of LOWER, ESTIMATE and UPPER for P(sign S >= cutoff).
Each argument has one entry for each of the indices `tests`. A log tail under its floor may be only bounded."""


def normal_log_pvalues(z: np.ndarray, alternative: str) -> np.ndarray:
    """The log p-value of each z under the standard normal. By symmetry, the two kinds of two-sided p-value agree."""
    if alternative == "two-sided":
        return np.minimum(log_normal_tails(np.abs(z)) + LOG_TWO, 0.0)
    # +z is a contiguous copy, as -z is, so the kernel is compiled for one layout.
    return log_normal_tails(-z if alternative == "less" else +z)


def chi_square_log_tails(values: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """log P(chi-square >= value), for each value and its degrees of `freedom`.

    That is the regularised upper incomplete gamma function Q(a, x), at a = freedom / 2 and x = value / 2. Where it
    underflows, it is the first term of its continued fraction, x^a e^-x / (Gamma(a) (x + 1 - a)).
    """
    from scipy import special

    a = freedom / 2
    x = values / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        tails = special.gammaincc(a, x)
        log_first_term = a * np.log(x) - x - special.gammaln(a) - np.log(x + 1 - a)
        return np.where(tails > _UNDERFLOW, np.log(tails), log_first_term)


def normal_scores(log_pvalue: ArrayLike, alternative: str = "two-sided") -> np.ndarray:
    """The z that has each p-value, also where that underflows. It is positive towards the tail that is tested.

    That is Phi^-1(1 - p / 2) for a two-sided p-value, and Phi^-1(1 - p) for a one-sided one. The shape is kept.
    """
    logs = np.clip(np.asarray(log_pvalue, dtype=float), _LEAST_LOG_PVALUE, 0)
    if alternative == "two-sided":
        return normal_quantiles(logs.ravel() - LOG_TWO).reshape(logs.shape)

    # The kernel inverts tails up to 1/2. A larger p has the score of 1 - p, negated.
    is_small = logs < -LOG_TWO
    with np.errstate(divide="ignore"):
        log_complement = np.maximum(np.log(-np.expm1(logs)), _LEAST_LOG_PVALUE)
    log_smaller_tail = np.where(is_small, logs, log_complement)
    sizes = normal_quantiles(log_smaller_tail.ravel()).reshape(logs.shape)
    return np.where(is_small, 1, -1) * sizes


def sided(log_outer: Any, s: Any, alternative: str) -> Any:
    """A one-sided or doubled log p-value, from a continuous distribution's log tail away from zero.

    It takes scalars or arrays. Only the sign of the observed `s` is used: at s >= 0 the outer tail is the upper one.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        # Of the two forms of log(1 - p), each keeps its digits on one side of a half.
        for_small = np.log1p(-np.exp(log_outer))
        for_large = np.log(-np.expm1(log_outer))
        log_inner = np.where(log_outer < -LOG_TWO, for_small, for_large)
    if alternative == "two-sided":
        log_smaller = np.minimum(log_outer, log_inner)
        return np.minimum(log_smaller + LOG_TWO, 0.0)
    tests_outer_tail = (s >= 0) == (alternative == "greater")
    return np.where(tests_outer_tail, log_outer, log_inner)


def exact_log_pvalues(upper_tails: UpperTails, s: np.ndarray, options: TailOptions) -> np.ndarray:
    """Tests x 3: the logs of a lower bound, an estimate and an upper bound of the p-value of each observed `s`.

    A discrete sum's two tails share the mass at s, so neither is 1 less the other. Each side is therefore computed as
    an upper tail: of the sum, or of its negative.
    """
    every_test = np.arange(s.size)
    no_floors = np.full(s.size, -np.inf)
    if options.alternative != "two-sided":
        signs = np.full(s.size, 1.0 if options.alternative == "greater" else -1.0)
        logs = upper_tails(every_test, signs, signs * s, no_floors)
        return np.minimum(logs, 0.0)

    # Both two-sided p-values start from the outer tail.
    signs = np.where(s < 0, -1.0, 1.0)
    logs = upper_tails(every_test, signs, np.abs(s), no_floors)
    if options.is_outward:
        negligible = logs[:, LOWER] + math.log(options.rtol / _MIRROR_DIVISOR)
        mirror = upper_tails(every_test, -signs, np.abs(s), negligible)
        with np.errstate(invalid="ignore"):
            return np.minimum(np.logaddexp(logs, mirror), 0.0)

    # The two tails sum to 1 or more, so one under a half is the smaller. Only the other tests need their inner tail.
    unsure = np.flatnonzero(logs[:, UPPER] > -LOG_TWO)
    if unsure.size:
        inner = upper_tails(unsure, -signs[unsure], -np.abs(s[unsure]), no_floors[unsure])
        logs[unsure] = np.minimum(logs[unsure], inner)
    return np.minimum(logs + LOG_TWO, 0.0)
