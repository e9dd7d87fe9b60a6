"""The plain engine: one resampling p-value, from a law, weights and an observed statistic.

The null distribution is that of S = sum a_i (W_i - E W_i), for fixed weights a and independent W_i from the law: the
plug-in resampling of Niu et al. With K the CGF of S, and t the saddlepoint that solves K'(t) = s, the default tail is
Lugannani and Rice's (1980),

    P(S >= s) ~ 1 - Phi(r) + phi(r) (1 / u - 1 / r),    r = sign(t) sqrt(2 (t s - K(t))),    u = t sqrt(K''(t)),

which is replaced by the exact tail where it could be small and wrong. This module chooses the tail, combines its sides,
and falls back where the formula fails. See docs/tails.md.

In the private functions, `total` is S, and s is the observed statistic in multiples of `total.unit`.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import Seed
from pyspacrt.options.shared_docs import with_shared_docs
from pyspacrt.tails import criteria, ladder
from pyspacrt.tails.approximate.weighted_sum import Saddlepoint, WeightedSum
from pyspacrt.tails.laws.base import Law
from pyspacrt.tails.laws.standard import Normal
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import Outcome, Result, without_test
from pyspacrt.tails.sides import NEGLIGIBLE_MIRROR, exact_log_pvalues, normal_log_pvalues, sided
from pyspacrt.tails.thresholds import WIDEST

_LEAST_SPREAD = 1e-14
"""Terms whose standard deviation is no more than this share of the largest are equal, up to rounding."""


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
    independent_law, independent_weights = law._independent_terms(a)
    total = WeightedSum(independent_law, independent_weights)
    return evaluate(total, observed.item(), options)


def evaluate(
    total: WeightedSum,
    statistic: float,
    options: TailOptions,
    observed_terms: Callable[[], np.ndarray] | None = None,
    known: float = math.nan,
    exactly: bool = False,
) -> Result:
    """`tail_probability` on checked arguments: the p-value of `statistic` under the null distribution `total`.

    `observed_terms` gives the terms whose sum is the statistic, which only the GCM fallback needs. `known` is the
    saddlepoint's log p-value, if a fast route has found it. `exactly` asks for the exact tail, whatever `options.tail`.
    """
    if not total.variance > 0:
        return without_test("degenerate", options.alternative, statistic)
    s = statistic / total.unit
    z = s / total.sd
    outcome = _exact(total, s, options) if exactly else _first_choice(total, s, options, known)
    if math.isnan(outcome.log_pvalue):
        fallback, z = _fallback(total, s, options, observed_terms)
        # The status still says why the first choice failed.
        outcome = fallback._replace(status=outcome.status)
    return Result(
        statistic=statistic,
        z=z,
        pvalue=math.exp(outcome.log_pvalue),
        log_pvalue=outcome.log_pvalue,
        alternative=options.alternative,
        tail=outcome.tail,
        status=outcome.status,
        diagnostics=total.diagnostics(s),
        bounds=_plain_bounds(outcome.log_bounds),
    )


def _fallback(
    total: WeightedSum, s: float, options: TailOptions, observed_terms: Callable[[], np.ndarray] | None
) -> tuple[Outcome, float]:
    """What stands in for a failed saddlepoint, and the z to report with it. Where GCM is not defined, p is 1."""
    z = s / total.sd
    if options.fallback == "exact":
        return _exact(total, s, options), z
    if options.fallback == "gcm" and observed_terms:
        gcm_z = studentised(observed_terms())
        if math.isfinite(gcm_z):
            return Outcome(normal_log_pvalue(gcm_z, options.alternative), "gcm"), gcm_z
    return Outcome(0.0, "one"), z


def _plain_bounds(log_bounds: tuple[float, float] | None) -> tuple[float, float] | None:
    """The bounds as probabilities. A positive upper bound must not underflow to 0, which is below the truth."""
    if log_bounds is None:
        return None
    log_low, log_high = log_bounds
    floor = math.ulp(0.0) if log_high > -math.inf else 0.0
    return math.exp(log_low), max(math.exp(log_high), floor)


def studentised(terms: np.ndarray) -> float:
    """The GCM statistic (Shah and Peters 2020): sum(terms) / (sqrt(n) sd(terms)). NaN if the n terms are all equal."""
    # The ratio does not depend on the scale, and this one keeps the squares finite.
    largest = np.abs(terms).max()
    scaled = terms / (largest or 1.0)
    spread = float(scaled.std())
    if not spread > _LEAST_SPREAD:
        return math.nan
    return float(scaled.sum()) / (spread * math.sqrt(terms.size))


def normal_log_pvalue(z: float, alternative: str) -> float:
    """`normal_log_pvalues` for a single z."""
    return float(normal_log_pvalues(np.array([z]), alternative)[0])


def _first_choice(total: WeightedSum, s: float, options: TailOptions, known: float) -> Outcome:
    """The tail that was asked for. Its p-value is NaN if a fallback is needed."""
    if options.tail == "normal":
        return Outcome(normal_log_pvalue(s / total.sd, options.alternative), "normal")
    if options.tail == "monte_carlo":
        return _monte_carlo(total, s, options)
    if options.tail == "exact" or ladder.skips_saddlepoint(total.law, options):
        return _exact(total, s, options)

    if options.tail == "checked" and not math.isnan(known):
        saddlepoint = Outcome(known, options.formula)
    else:
        saddlepoint = _saddlepoint(total, s, options)
    has_pvalue = not math.isnan(saddlepoint.log_pvalue)
    if options.tail == "auto" and not has_pvalue:
        return _exact(total, s, options)
    if options.tail == "checked" and has_pvalue:
        return _checked(total, s, options, saddlepoint)
    return saddlepoint


def _checked(total: WeightedSum, s: float, options: TailOptions, saddlepoint: Outcome) -> Outcome:
    """The exact tail where the p-value could be small and the two disagree; otherwise the saddlepoint."""
    if isinstance(total.law, Normal):  # Its saddlepoint is exact.
        return saddlepoint
    z = s / total.sd
    approximate = saddlepoint.log_pvalue
    if not criteria.needs_exact(options, approximate, z, total.skew):
        return saddlepoint
    exact = _exact(total, s, options)
    seems_small = criteria.reasons_to_check(options, approximate, z, total.skew).seems_small
    is_preferred = criteria.prefers_exact(options, approximate, exact.log_pvalue, seems_small)
    return exact if is_preferred else saddlepoint


def _saddlepoint(total: WeightedSum, s: float, options: TailOptions) -> Outcome:
    """The saddlepoint p-value. It is NaN where the formula fails, or under "auto" is not to be trusted.

    The status of a failure is "no_saddlepoint" if K'(t) = s has no root, and "out_of_range" if the formula gives no
    probability.
    """
    if _is_outward_from_zero(total, s, options):
        return Outcome(0.0, options.formula)
    roots = _roots(total, s, options)
    for _, root in roots:
        if math.isnan(root.log_tail):
            status = "no_saddlepoint" if math.isnan(root.t) else "out_of_range"
            return Outcome(math.nan, options.formula, status)

    if options.tail == "auto":
        is_trusted = all(criteria.auto_trusts(total, cutoff, root) for cutoff, root in roots)
        if not is_trusted:
            return Outcome(math.nan, options.formula)

    log_outer_tails = [root.log_tail for _, root in roots]
    if options.is_outward:
        log_sum = float(np.logaddexp.reduce(log_outer_tails))
        log_pvalue = min(log_sum, 0.0)
    else:
        log_pvalue = float(sided(log_outer_tails[0], s, options.alternative))
    return Outcome(log_pvalue, options.formula)


def _is_outward_from_zero(total: WeightedSum, s: float, options: TailOptions) -> bool:
    """Whether this is an outward test of a sum that is 0 up to rounding. Its p-value is P(|S| >= 0) = 1."""
    return options.is_outward and abs(s) <= total.tolerance(s)


def _roots(total: WeightedSum, s: float, options: TailOptions) -> list[tuple[float, Saddlepoint]]:
    """The cutoffs whose tails make up the p-value, with their saddlepoints: s, and in an outward test perhaps -s."""
    is_barndorff = options.tail == "barndorff_nielsen"
    observed = total.saddlepoint(s, is_barndorff)
    roots = [(s, observed)]
    if not options.is_outward:
        return roots

    # A mirror image beyond the support adds exactly nothing.
    tolerance = total.tolerance(s)
    if not total.lowest - tolerance <= -s <= total.highest + tolerance:
        return roots
    mirror = total.saddlepoint(-s, is_barndorff)
    # Chernoff's bound holds even where the formula fails, so a negligible mirror image causes no fallback.
    log_chernoff_bound = -(mirror.r**2) / 2
    if log_chernoff_bound < observed.log_tail - NEGLIGIBLE_MIRROR:
        return roots
    return [*roots, (-s, mirror)]


def _monte_carlo(total: WeightedSum, s: float, options: TailOptions) -> Outcome:
    """(1 + the resamples that are as extreme) / (1 + n_resamples). The observed sum counts as one, so p is never 0."""
    from pyspacrt.tails.approximate.monte_carlo import count_beyond

    n_resamples = int(options.n_resamples)
    upper_cutoff = abs(s) if options.is_outward else s
    lower_cutoff = -abs(s) if options.is_outward else s
    rng = np.random.default_rng(options.rng)
    above, below = count_beyond(total, upper_cutoff, lower_cutoff, n_resamples, rng)

    if options.alternative == "greater":
        count = 1 + above
    elif options.alternative == "less":
        count = 1 + below
    elif options.is_outward:
        count = 1 + above + below
    else:
        count = 2 * (1 + min(above, below))
    pvalue = min(count / (n_resamples + 1), 1.0)
    return Outcome(math.log(pvalue), "monte_carlo")


def _exact(total: WeightedSum, s: float, options: TailOptions) -> Outcome:
    """The p-value of infinitely many resamples, with bounds. Its tail is "bounded" if those stay far apart."""
    from pyspacrt.tails.exact.bounded_tail import exact_tail

    def upper_tails(_: np.ndarray, signs: np.ndarray, cutoffs: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """`sides.UpperTails` for this one test."""
        signed = total if signs[0] > 0 else total.negated()
        logs = exact_tail(signed, cutoffs[0], options.rtol, quick=options.tail == "checked", floor=floors[0])
        return logs[None]

    if _is_outward_from_zero(total, s, options):
        return Outcome(0.0, "exact", log_bounds=(0.0, 0.0))
    (logs,) = exact_log_pvalues(upper_tails, np.array([s]), options)
    low, estimate, high = logs.tolist()
    # A p-value of exactly 0 has a width of NaN, and so counts as exact.
    is_too_wide = high - low > 2 * math.log1p(max(options.rtol, WIDEST))
    tail = "bounded" if is_too_wide else "exact"
    return Outcome(estimate, tail, log_bounds=(low, high))
