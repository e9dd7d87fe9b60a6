"""From one-sided tails to the p-value that was asked for. Everything is a logarithm."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyspacrt.kernels.tails.saddlepoint import log_normal_tails, normal_quantiles
from pyspacrt.tails.options import TailOptions

LOG_TWO = math.log(2)
LOWER, ESTIMATE, UPPER = range(3)
"""The places of an exact tail's three logarithms."""
NEGLIGIBLE_MIRROR = 25.0
"""An outward test's second tail is left out when its Chernoff bound is this far below the first: 1e-11 of it."""

UpperTails = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""(tests, signs, cutoffs, floors) -> tests x 3, for P(sign S >= cutoff). A tail under its floor may be only bounded."""


def normal_log_pvalues(z: np.ndarray, alternative: str) -> np.ndarray:
    if alternative == "two-sided":
        return np.minimum(log_normal_tails(np.abs(z)) + LOG_TWO, 0.0)
    return log_normal_tails(-z if alternative == "less" else +z)


def chi_square_log_tails(values: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Where the tail underflows, it is the first term of its continued fraction."""
    from scipy import special

    shape, x = freedom / 2, values / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        tails = special.gammaincc(shape, x)
        far = shape * np.log(x) - x - special.gammaln(shape) - np.log(x + 1 - shape)
        return np.where(tails > 1e-300, np.log(tails), far)


def normal_scores(log_pvalue: ArrayLike, alternative: str = "two-sided") -> np.ndarray:
    """The z that has each p-value, also where that underflows. It is positive towards the tail that is tested."""
    logs = np.clip(np.asarray(log_pvalue, dtype=float), -1e12, 0)
    if alternative == "two-sided":
        return normal_quantiles(logs.ravel() - LOG_TWO).reshape(logs.shape)
    is_small = logs < -LOG_TWO
    with np.errstate(divide="ignore"):
        outer = np.where(is_small, logs, np.maximum(np.log(-np.expm1(logs)), -1e12))
    return np.where(is_small, 1, -1) * normal_quantiles(outer.ravel()).reshape(logs.shape)


def sided(log_outer: Any, s: Any, alternative: str) -> Any:
    """A one-sided or doubled p-value from a continuous law's tail away from zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        # Of the two forms of log(1 - p), each keeps its digits on one side of a half.
        for_small = np.log1p(-np.exp(log_outer))
        for_large = np.log(-np.expm1(log_outer))
        log_inner = np.where(log_outer < -LOG_TWO, for_small, for_large)
    if alternative == "two-sided":
        return np.minimum(np.minimum(log_outer, log_inner) + LOG_TWO, 0.0)
    return np.where((s >= 0) == (alternative == "greater"), log_outer, log_inner)


def exact_log_pvalues(upper_tails: UpperTails, s: np.ndarray, options: TailOptions) -> np.ndarray:
    """Tests x 3. Each side is an upper tail: of the sum, or of its negative."""
    every = np.arange(s.size)
    no_floors = np.full(s.size, -np.inf)
    if options.alternative != "two-sided":
        signs = np.full(s.size, 1.0 if options.alternative == "greater" else -1.0)
        return np.minimum(upper_tails(every, signs, signs * s, no_floors), 0.0)
    signs = np.where(s < 0, -1.0, 1.0)
    logs = upper_tails(every, signs, np.abs(s), no_floors)
    if options.is_outward:
        negligible = logs[:, LOWER] + math.log(options.rtol / 20)
        mirror = upper_tails(every, -signs, np.abs(s), negligible)
        with np.errstate(invalid="ignore"):
            return np.minimum(np.logaddexp(logs, mirror), 0.0)
    # The two tails sum to 1 or more, so one under a half is the smaller.
    inner = np.flatnonzero(logs[:, UPPER] > -LOG_TWO)
    if inner.size:
        other_side = upper_tails(inner, -signs[inner], -np.abs(s[inner]), no_floors[inner])
        logs[inner] = np.minimum(logs[inner], other_side)
    return np.minimum(logs + LOG_TWO, 0.0)
