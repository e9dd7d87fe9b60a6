"""Law + weights + statistic -> p-value: sides, choice of tail, and fallbacks."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import Seed
from pyspacrt.options.shared_docs import with_shared_docs
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.laws.standard import Law, Normal
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import Outcome, Result, without_test
from pyspacrt.tails.sides import NEGLIGIBLE_MIRROR, exact_log_pvalues, normal_log_pvalues, sided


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


def normal_log_pvalue(z: float, alternative: str) -> float:
    return float(normal_log_pvalues(np.array([z]), alternative)[0])


def _first_choice(total: WeightedSum, s: float, options: TailOptions, known: float) -> Outcome:
    """The tail that was asked for. Its p-value is NaN if a fallback is needed."""
    if options.tail == "normal":
        return Outcome(normal_log_pvalue(s / total.sd, options.alternative), "normal")
    if options.tail == "monte_carlo":
        return _monte_carlo(total, s, options)
    if options.tail == "exact" or ladder.skips_saddlepoint(total.law, options):
        return _exact(total, s, options)
    is_known = options.tail == "checked" and not math.isnan(known)
    outcome = Outcome(known, options.formula) if is_known else _saddlepoint(total, s, options)
    if math.isnan(outcome.log_pvalue):
        return _exact(total, s, options) if options.tail == "auto" else outcome
    return _checked(total, s, options, outcome) if options.tail == "checked" else outcome


def _checked(total: WeightedSum, s: float, options: TailOptions, saddlepoint: Outcome) -> Outcome:
    """The exact tail where the p-value could be small and the two disagree; otherwise the saddlepoint."""
    z = s / total.sd
    if isinstance(total.law, Normal) or not ladder.needs_exact(options, saddlepoint.log_pvalue, z, total.skew):
        return saddlepoint
    exact = _exact(total, s, options)
    seems_small, _ = ladder.doubts(options, saddlepoint.log_pvalue, z, total.skew)
    is_preferred = ladder.prefers_exact(options, saddlepoint.log_pvalue, exact.log_pvalue, seems_small)
    return exact if is_preferred else saddlepoint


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
        if log_chernoff_bound < observed.log_tail - NEGLIGIBLE_MIRROR:
            del cutoffs[1], roots[1]
    for root in roots:
        if math.isnan(root.log_tail):
            return Outcome(math.nan, options.formula, "no_saddlepoint" if math.isnan(root.t) else "out_of_range")
    if options.is_outward:
        log_pvalue = min(float(np.logaddexp.reduce([root.log_tail for root in roots])), 0.0)
    else:
        log_pvalue = float(sided(roots[0].log_tail, s, options.alternative))
    if options.tail == "auto" and not all(map(partial(ladder.auto_trusts, total), cutoffs, roots)):
        return Outcome(math.nan, options.formula)
    return Outcome(log_pvalue, options.formula)


def _monte_carlo(total: WeightedSum, s: float, options: TailOptions) -> Outcome:
    """The observed sum counts as one of the draws, so p is never 0."""
    from pyspacrt.tails.approximate.monte_carlo import count_beyond

    n = int(options.n_resamples)
    cutoffs = (abs(s), -abs(s)) if options.is_outward else (s, s)
    above, below = count_beyond(total, *cutoffs, n, np.random.default_rng(options.rng))
    if options.alternative != "two-sided":
        count = 1 + (above if options.alternative == "greater" else below)
    else:
        count = 1 + above + below if options.is_outward else 2 * (1 + min(above, below))
    return Outcome(math.log(min(count / (n + 1), 1.0)), "monte_carlo")


def _exact(total: WeightedSum, s: float, options: TailOptions) -> Outcome:
    from pyspacrt.tails.exact.bounded_tail import exact_tail

    def upper_tails(_: np.ndarray, signs: np.ndarray, cutoffs: np.ndarray, floors: np.ndarray) -> np.ndarray:
        signed = total if signs[0] > 0 else total.negated()
        return exact_tail(signed, cutoffs[0], options.rtol, options.tail == "checked", floors[0])[None]

    if options.is_outward and abs(s) <= total.tolerance(s):
        return Outcome(0.0, "exact", "ok", (0.0, 0.0))
    low, estimate, high = exact_log_pvalues(upper_tails, np.array([s]), options)[0].tolist()
    has_met_tolerance = not high - low > 2 * math.log1p(max(options.rtol, ladder.WIDEST))
    return Outcome(estimate, "exact" if has_met_tolerance else "bounded", "ok", (low, high))
