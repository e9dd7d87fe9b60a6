"""Law + weights + statistic -> p-value: sides, choice of tail, and fallbacks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import Seed
from pyspacrt.kernels.saddlepoint import log_normal_tails
from pyspacrt.options.shared_docs import with_shared_docs
from pyspacrt.tails import trust
from pyspacrt.tails.coins import coins_tail
from pyspacrt.tails.laws import Law, Normal
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import Result, without_test
from pyspacrt.tails.sums import WeightedSum

_LOWER, _ESTIMATE, _UPPER = range(3)
"""The places of an exact tail's three logarithms."""
LOG_TWO = math.log(2)
NEGLIGIBLE_MIRROR = -25.0
"""An outward test's second tail is left out when its Chernoff bound is this far below the first, in logs."""


class Outcome(NamedTuple):
    log_pvalue: float
    tail: str
    status: str = "ok"
    log_bounds: tuple[float, float] | None = None


@with_shared_docs
def tail_probability(
    law: Law,
    weights: ArrayLike,
    statistic: float,
    *,
    alternative: str = "greater",
    two_sided: str = "double",
    tail: str = "checked",
    fallback: str = "exact",
    rtol: float = 0.01,
    n_resamples: int = 9999,
    rng: Seed = None,
) -> Result:
    """The probability that sum(weights * (W - E W)) is at least as extreme as `statistic`.

    Parameters
    ----------
    law
        The law of the independent W, from `pyspacrt.laws`.
    weights
        One fixed weight an observation.
    statistic
        The observed, centred sum.
    fallback
        What a failed saddlepoint gives: the "exact" tail, or "one".
    SHARED

    Returns
    -------
    Result
        The p-value, and how it was reached.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> ten_heads = ps.tail_probability(ps.laws.Bernoulli(0.5), [1] * 10, 5, tail="exact")
    >>> round(1 / ten_heads.pvalue)
    1024
    """
    options = TailOptions(alternative, two_sided, tail, fallback, rtol, n_resamples, rng)
    if not isinstance(law, Law):
        raise InputError(f"law must come from pyspacrt.laws, such as laws.Bernoulli(p); got {type(law).__name__}.")
    if fallback == "gcm":
        raise InputError("fallback='gcm' needs the observed terms, which only the tests have; use 'exact' or 'one'.")
    observed = _checks.finite("statistic", statistic)
    if observed.size != 1:
        raise InputError(f"statistic must be one number; its shape is {observed.shape}.")
    a = _checks.finite("weights", weights)
    a = np.full(law.mean.size, a) if a.ndim == 0 else _checks.vector("weights", a)
    return evaluate(WeightedSum(*law._independent_terms(a)), observed.item(), options)


def evaluate(
    total: WeightedSum,
    statistic: float,
    options: TailOptions,
    observed_terms: Callable[[], np.ndarray] | None = None,
    known: float = math.nan,
    exactly: bool = False,
) -> Result:
    """`tail_probability` on checked arguments. The GCM fallback needs `observed_terms`.

    `known` is the saddlepoint's log p-value, if a fast path has found it. `exactly` passes the saddlepoint over.
    """
    if not total.variance > 0:
        return without_test("degenerate", options.alternative, statistic)
    s = statistic / total.unit
    z = s / total.sd
    outcome = _exact(total, s, options) if exactly else _first_choice(total, s, options, known)
    if math.isnan(outcome.log_pvalue):
        if options.fallback == "exact":
            outcome = _exact(total, s, options)._replace(status=outcome.status)
        elif options.fallback == "gcm" and observed_terms and math.isfinite(gcm_z := studentised(observed_terms())):
            z = gcm_z
            outcome = Outcome(normal_log_pvalue(gcm_z, options.alternative), "gcm", outcome.status)
        else:
            outcome = Outcome(0.0, "one", outcome.status)
    return Result(
        statistic=statistic,
        z=z,
        pvalue=math.exp(outcome.log_pvalue),
        log_pvalue=outcome.log_pvalue,
        alternative=options.alternative,
        tail=outcome.tail,
        status=outcome.status,
        diagnostics=total.diagnostics(s),
        bounds=_plain_bounds(*outcome.log_bounds) if outcome.log_bounds else None,
    )


def _plain_bounds(log_low: float, log_high: float) -> tuple[float, float]:
    """An upper bound must not underflow to below the truth."""
    floor = math.ulp(0.0) if log_high > -math.inf else 0.0
    return math.exp(log_low), max(math.exp(log_high), floor)


def studentised(terms: np.ndarray) -> float:
    """The GCM statistic: the sum over sqrt(n) times the terms' standard deviation. NaN if they are all equal."""
    scaled = terms / (np.abs(terms).max() or 1.0)
    spread = float(scaled.std())
    return float(scaled.sum()) / (spread * math.sqrt(terms.size)) if spread > 1e-14 else math.nan


def normal_log_pvalues(z: np.ndarray, alternative: str) -> np.ndarray:
    if alternative == "two-sided":
        return np.minimum(log_normal_tails(np.abs(z)) + LOG_TWO, 0.0)
    return log_normal_tails(-z if alternative == "less" else +z)


def normal_log_pvalue(z: float, alternative: str) -> float:
    return float(normal_log_pvalues(np.array([z]), alternative)[0])


def sided(log_outer: Any, s: Any, alternative: str) -> Any:
    """A one-sided or doubled log p-value from a continuous law's tail away from zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        log_inner = np.where(log_outer < -LOG_TWO, np.log1p(-np.exp(log_outer)), np.log(-np.expm1(log_outer)))
    if alternative == "two-sided":
        return np.minimum(np.minimum(log_outer, log_inner) + LOG_TWO, 0.0)
    return np.where((s >= 0) == (alternative == "greater"), log_outer, log_inner)


def _first_choice(total: WeightedSum, s: float, options: TailOptions, known: float) -> Outcome:
    """The tail that was asked for. Its p-value is NaN if a fallback is needed."""
    if options.tail == "normal":
        return Outcome(normal_log_pvalue(s / total.sd, options.alternative), "normal")
    if options.tail == "monte_carlo":
        return _monte_carlo(total, s, options)
    if options.tail == "exact":
        return _exact(total, s, options)
    is_known = options.tail == "checked" and not math.isnan(known)
    outcome = Outcome(known, options.formula) if is_known else _saddlepoint(total, s, options)
    if math.isnan(outcome.log_pvalue):
        return _exact(total, s, options) if options.tail == "auto" else outcome
    return _checked(total, s, options, outcome) if options.tail == "checked" else outcome


def _checked(total: WeightedSum, s: float, options: TailOptions, saddlepoint: Outcome) -> Outcome:
    """The exact tail where the p-value could be small and the two disagree; otherwise the saddlepoint."""
    if isinstance(total.law, Normal) or total.diagnostics(s).error_scale <= trust.CHECKED_ERROR_SCALE:
        return saddlepoint
    z = s / total.sd
    seems_small = trust.seems_small(saddlepoint.log_pvalue, z, total.skew, options.level)
    if not (seems_small or trust.may_be_masked(z, total.skew, options.level, options.alternative)):
        return saddlepoint
    return _better(saddlepoint, _exact(total, s, options), bool(seems_small), options)


def _better(saddlepoint: Outcome, exact: Outcome, seems_small: bool, options: TailOptions) -> Outcome:
    """The exact tail, if the p-value matters and the two disagree."""
    matters = seems_small or exact.log_pvalue < math.log(trust.MARGIN * options.level)
    return exact if matters and abs(exact.log_pvalue - saddlepoint.log_pvalue) > trust.CHECKED_GAP else saddlepoint


def checked_coins(
    a: np.ndarray, p: np.ndarray, s: float, z: float, known: float, seems_small: bool, options: TailOptions
) -> Outcome | None:
    """What `evaluate` makes of a Bernoulli sum whose saddlepoint is `known` and in doubt; None if that is not quick."""
    is_outer = options.alternative == "two-sided" or (s > 0) == (options.alternative == "greater")
    if math.isnan(known) or z == 0 or not is_outer:
        return None
    outward = a if s > 0 else -a
    if (logs := coins_tail(outward, p, abs(s), s / z, options.rtol)) is None or logs[_UPPER] > -LOG_TWO:
        return None
    log_pvalue = logs[_ESTIMATE] + LOG_TWO * (options.alternative == "two-sided" and not options.is_outward)
    if options.is_outward:
        if (mirror := coins_tail(-outward, p, abs(s), s / z, options.rtol, _negligible(logs, options))) is None:
            return None
        log_pvalue = min(float(np.logaddexp(log_pvalue, mirror[_ESTIMATE])), 0.0)
    return _better(Outcome(known, options.formula), Outcome(log_pvalue, "exact"), seems_small, options)


def _negligible(logs: np.ndarray, options: TailOptions) -> float:
    """The log of a second tail that is too small to count beside this one."""
    return logs[_LOWER] + math.log(options.rtol / 20)


def _saddlepoint(total: WeightedSum, s: float, options: TailOptions) -> Outcome:
    """The p-value is NaN where the formula fails, or under "auto" is not to be trusted."""
    cutoffs = [s]
    if options.is_outward:
        tolerance = total.tolerance(s)
        if abs(s) <= tolerance:
            return Outcome(0.0, options.formula)
        # A mirror image beyond the support adds exactly nothing.
        if total.lowest - tolerance <= -s <= total.highest + tolerance:
            cutoffs.append(-s)
    roots = [total.saddlepoint(cutoff, options.tail == "barndorff_nielsen") for cutoff in cutoffs]
    if len(roots) == 2:
        observed, mirror = roots
        log_chernoff_bound = -(mirror.r**2) / 2
        if log_chernoff_bound < observed.log_tail + NEGLIGIBLE_MIRROR:
            del cutoffs[1], roots[1]
    for root in roots:
        if math.isnan(root.log_tail):
            return Outcome(math.nan, options.formula, "no_saddlepoint" if math.isnan(root.t) else "out_of_range")
    if options.is_outward:
        log_pvalue = min(float(np.logaddexp.reduce([root.log_tail for root in roots])), 0.0)
    else:
        log_pvalue = float(sided(roots[0].log_tail, s, options.alternative))
    if options.tail == "auto" and not all(trust.is_trusted(total, *own) for own in zip(cutoffs, roots, strict=True)):
        return Outcome(math.nan, options.formula)
    return Outcome(log_pvalue, options.formula)


def _monte_carlo(total: WeightedSum, s: float, options: TailOptions) -> Outcome:
    """The observed sum counts as one of the draws, so p is never 0."""
    from pyspacrt.tails.monte_carlo import count_beyond

    n = int(options.n_resamples)
    cutoffs = (abs(s), -abs(s)) if options.is_outward else (s, s)
    above, below = count_beyond(total, *cutoffs, n, np.random.default_rng(options.rng))
    if options.alternative != "two-sided":
        count = 1 + (above if options.alternative == "greater" else below)
    else:
        count = 1 + above + below if options.is_outward else 2 * (1 + min(above, below))
    return Outcome(math.log(min(count / (n + 1), 1.0)), "monte_carlo")


def _exact(total: WeightedSum, s: float, options: TailOptions) -> Outcome:
    """Each side is an upper tail: of the sum, or of its negative."""
    from pyspacrt.tails.exact import exact_tail

    def side(sign: float, cutoff: float, floor: float = -math.inf) -> np.ndarray:
        signed = total if sign > 0 else total.negated()
        return exact_tail(signed, sign * cutoff, options.rtol, options.tail == "checked", floor)

    outward = -1 if s < 0 else 1

    if options.alternative != "two-sided":
        logs = side(1 if options.alternative == "greater" else -1, s)
    elif options.is_outward and abs(s) <= total.tolerance(s):
        logs = np.zeros(3)
    elif options.is_outward:
        logs = side(outward, s)
        logs = np.logaddexp(logs, side(-outward, -s, _negligible(logs, options)))
    else:
        logs = side(outward, s)
        # The two tails sum to 1 or more, so one under a half is the smaller.
        if logs[_UPPER] > -LOG_TWO:
            logs = np.minimum(logs, side(-outward, s))
        logs = logs + LOG_TWO
    low, estimate, high = np.minimum(logs, 0.0).tolist()
    return Outcome(estimate, "exact", "ok", (low, high))
