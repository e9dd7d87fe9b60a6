"""The one ladder: when a test climbs from the normal tail to the saddlepoint, and from there to the exact tail.

Every threshold of that choice stands here. The studies named beside them are run by `python -m validation`.

Three words recur. The *level* is the p-value under which a tail must be right, 0.01 by default. A sum's *skew* is its
Lyapunov ratio, sum E|X|^3 / sd^3, which is about one over the root of the number of events that decide it. A run
*is checking* under the tail "checked", which is the default, and under the stricter "auto" and "exact".
"""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from pyspacrt.kernels.tails.block_exact import envelope
from pyspacrt.kernels.tails.block_saddlepoint import jumps
from pyspacrt.kernels.tails.split import Sum
from pyspacrt.tails.approximate.sum_block import Saddlepoints, SumBlock, bounded_logs
from pyspacrt.tails.approximate.weighted_sum import Saddlepoint, WeightedSum
from pyspacrt.tails.laws.standard import Law, Normal, _CountLaw
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import TAILS, Result
from pyspacrt.tails.sides import ESTIMATE, LOWER, UPPER, exact_log_pvalues, normal_log_pvalues

NORMAL_BELOW = 2.0
"""Under this |z| a p-value stays normal unless it is in doubt. It is SPAtest's and SAIGE's cutoff."""
MARGIN = 1.25
"""A p-value within this factor of the level may be on its other side: twice the promised 10%, and a little more."""
LARGEST_DOUBT = 7.0
"""A skewed sum's saddlepoint is taken to be too large by no more than 1 + this. `checked` finds no small p-value that
this lets through."""
LOPSIDED = 0.5
"""Above this skew, the short side of a sum can end before |z| reaches 2: a Poisson count's ends at z = -1 / skew."""
FEW_EVENTS_SKEW = 0.7
"""A sum with more skew has under about four events, and is often exactly 0. Its saddlepoint is then poor everywhere."""
MANY_EVENTS_SKEW, LATTICE_BLUR = 0.4, 0.15
"""Large p-values too are within 5% of exact if the sum has at most this skew, and is no lattice: N like weights
with the squared coefficient of variation c leave steps of size exp(-2 pi^2 N c), so N c must reach the second."""
VARIED_BLUR = 0.3
"""From this N c up, weights of one sign may have the skew FEW_EVENTS_SKEW."""
SURELY_LARGE = 4.0
"""The few terms that decide a sum are as extreme this many times as often as the level. The others then lie near
their median, which halves that chance, so the p-value is still twice the level."""
SAFE_ERROR_SCALE = 0.1
"""Even on a lattice, its worst case, the saddlepoint is off by about half of the error scale, and so by 5% at most."""
SMOOTH_SKEW = 0.25
"""A *smooth* sum has at most this skew, which takes 16 events. `checked` finds the saddlepoint of such sums within 3%
of exact. At a skew of 0.3, heavy-tailed terms put it 5% off."""
SMOOTH_TILT = 3.0
"""Its skew must also stay that small under the tilt, unless no term's odds are tilted by over e to this power."""
SMOOTH_DAMPING = 7.0
"""And its characteristic function must be under e to minus this, where whole counts alone would make it 1."""
CHECKED_GAP = math.log(1.03)
"""A saddlepoint this close to the exact tail is kept, since steps too fine to resolve blur that tail about as much."""
WIDEST = 0.05
"""So an exact tail's bounds may be this far apart: half of the promised 10%."""
FAST_ERROR, STRICT_ERROR = 5e-3, 1e-7
"""What a fast route may estimate as its error in log p: half of the 1% that `checked` allows it, and a tenth of the
1e-6 that the other tails do. `checked` measures the true errors."""
MOMENTS_ERROR = 0.8 * FAST_ERROR
"""A route may inherit this much from an approximate mean and variance. With its own error that stays under 1%."""
CHI_SQUARES_ABOVE = 0.1
"""A sum of squares keeps its normal law's p-value above this. A long tail makes such p-values too large, if anything;
`variant_sets` finds the level kept at 0.1."""
AUTO_ERROR_SCALE, AUTO_SKEW, AUTO_ROUGHNESS = 0.05, 0.5, 0.02
"""`auto` checks every p-value, to 5%. These limits were fitted on half of the `auto` study, and hold on the rest."""

Sums = SumBlock | Saddlepoints
"""Some tests' terms; or only their saddlepoints, where a route finds those by a way of its own."""
Route = Callable[[np.ndarray], Iterable[tuple[np.ndarray, Sums]]]
"""Given some tests, it yields any of them, a run at a time, with their sums."""


class Scan(NamedTuple):
    """What a caller knows of its tests on the lowest rung, and its ways to the higher ones."""

    z: np.ndarray
    skew: np.ndarray
    """At least about the sum's Lyapunov ratio."""
    plain: Callable[[int], Result]
    routes: Sequence[Route] = ()
    """In order of cost. What they all decline goes to `plain`."""
    chance_as_extreme: Callable[[np.ndarray], np.ndarray] | None = None
    """For these tests, the chance that the few terms that decide the sum are as extreme as they were observed."""
    normal_error: np.ndarray | float = math.inf
    """An estimate from above of the normal p-value's relative error."""
    sum_z: np.ndarray | None = None
    """The observed values in the routes' sums' own standard deviations, where those differ from `z`. A route may fill
    them in as it yields their sums."""
    core_z: np.ndarray | None = None
    """The observed values over a lower bound on the spread that the sums have without their rare, large terms."""
    is_plain_too_slow: bool = False
    """If so, a route that has every term, merged or not, must settle its tests as well as it can."""
    settles_failures: bool = False
    """Whether a route's exact tail may stand in where the saddlepoint formula fails, also for a law of counts."""


class Climbed(NamedTuple):
    log_pvalue: np.ndarray
    tail: np.ndarray
    """Positions in TAILS."""
    results: dict[int, Result]
    """Of the tests that the plain engine decided."""
    has_failed: np.ndarray
    """Whether a route's exact tail stands in for a failed formula."""


def climb(scan: Scan, options: TailOptions, normal_below: float | None = None) -> Climbed:
    """Every test's p-value, from the lowest rung that holds for it."""
    if normal_below is None:
        # These tails promise their accuracy for every p-value, and not only for the small ones.
        normal_below = 0.0 if options.tail in ("auto", "exact", "monte_carlo") else NORMAL_BELOW
    normal = normal_log_pvalues(scan.z, options.alternative)
    climbed = Climbed(
        normal.copy(), np.full(normal.size, TAILS.index("normal"), np.int8), {}, np.zeros(normal.size, bool)
    )
    is_large = np.abs(scan.z) >= normal_below
    pending = _beyond_normal(scan, normal, is_large, options, normal_below)
    sum_z = scan.z if scan.sum_z is None else scan.sum_z
    counts = [normal.size, pending.size]
    for route in scan.routes if options.uses_saddlepoint else ():
        is_settled = np.zeros(normal.size, dtype=bool)
        for tests, block in route(pending) if pending.size else ():
            if isinstance(block, Saddlepoints):
                found = np.where(_is_in_doubt(block, sum_z[tests], options), np.nan, block.log_pvalue)
                climbed.log_pvalue[tests], climbed.tail[tests] = found, TAILS.index(options.formula)
                is_settled[tests] = ~np.isnan(found)
                continue
            found, tail, least, has_failed = _upper_rungs(block, sum_z[tests], options, scan)
            climbed.has_failed[tests] = has_failed & ~np.isnan(found)
            # A tail too rough to report may still clear the doubt about a small |z|.
            is_rough = np.isnan(found) | (tail == TAILS.index("bounded"))
            is_cleared = is_rough & ~is_large[tests] & is_surely_large(np.exp(least), options)
            climbed.log_pvalue[tests] = np.where(is_cleared, normal[tests], found)
            climbed.tail[tests] = np.where(is_cleared, TAILS.index("normal"), tail)
            is_settled[tests] = is_cleared | ~np.isnan(found)
        pending = pending[~is_settled[pending]]
        counts.append(pending.size)
    for k in pending.tolist():
        result = climbed.results[k] = scan.plain(k)
        climbed.log_pvalue[k], climbed.tail[k] = result.log_pvalue, TAILS.index(result.tail)
    logging.getLogger("pyspacrt.ladder").debug("Tests left after each rung and route: %s", counts)
    # A small |z| keeps its normal p-value unless the doubt about it was borne out.
    is_borne_out = np.minimum(normal, climbed.log_pvalue) < math.log(options.level)
    is_kept = is_large | is_borne_out | (climbed.tail == TAILS.index("exact"))
    climbed.log_pvalue[~is_kept], climbed.tail[~is_kept] = normal[~is_kept], TAILS.index("normal")
    return climbed._replace(results={k: result for k, result in climbed.results.items() if is_kept[k]})


def _beyond_normal(
    scan: Scan, normal: np.ndarray, is_large: np.ndarray, options: TailOptions, normal_below: float
) -> np.ndarray:
    """The tests that climb past the normal tail."""
    if options.tail == "normal":
        return np.empty(0, dtype=int)
    if normal_below == 0:
        return np.arange(normal.size)
    seems_small, masked = doubts(options, normal, scan.z, scan.skew)
    if options.is_checking and not options.is_outward:
        masked |= scan.skew > LOPSIDED
    elif scan.core_z is not None:
        # Adding independent terms can only spread a sum further (Anderson 1955), so it is no more extreme than this.
        masked &= np.abs(scan.core_z) >= NORMAL_BELOW
    climbs = is_large | seems_small
    unsure = np.flatnonzero(masked & ~climbs)
    if scan.chance_as_extreme and unsure.size:
        unsure = unsure[~is_surely_large(scan.chance_as_extreme(unsure), options)]
    climbs[unsure] = True
    if options.tail == "checked":
        # A normal tail that is within the 1% allowed to any fast route needs no more.
        climbs &= ~(np.asarray(scan.normal_error) <= 2 * FAST_ERROR)
    return np.flatnonzero(climbs)


def climbs_past_chi_squares(log_pvalue: float, options: TailOptions) -> bool:
    return options.tail != "normal" and log_pvalue < math.log(CHI_SQUARES_ABOVE)


def fast_saddlepoints(block: SumBlock, z: np.ndarray, options: TailOptions) -> tuple[np.ndarray, Saddlepoints]:
    """Log p-values, which are NaN where their errors are too large; and all that was found."""
    found = block.saddlepoints(z, options)
    allowed = FAST_ERROR if options.tail == "checked" else STRICT_ERROR
    return np.where(found.error <= allowed, found.log_pvalue, np.nan), found


class Rungs(NamedTuple):
    log_pvalue: np.ndarray
    """NaN where the block declines."""
    tail: np.ndarray
    least: np.ndarray
    """Where the formula failed, a lower bound on the log p-value. If that is large, no slower route need be tried."""
    has_failed: np.ndarray
    """Whether the saddlepoint formula gave no probability."""


def _is_in_doubt(found: Saddlepoints, z: np.ndarray, options: TailOptions) -> np.ndarray:
    """Whether each saddlepoint must be compared with the exact tail."""
    is_needed = needs_exact(options, found.log_pvalue, z, found.skew)
    if options.tail != "checked":
        return is_needed
    return is_needed & ~is_smooth(found.skew, found.tilted_skew, found.damping, found.largest_tilt)


def _upper_rungs(block: SumBlock, z: np.ndarray, options: TailOptions, scan: Scan) -> Rungs:
    """A block's p-values from the saddlepoint and the exact tail.

    The formula often fails where a few outliers decide a tail, and the exact tail may then stand in.
    """
    # For a tabulated law the plain engine's exact tail is very slow, so a failed formula is settled here.
    replaces_failures = block.has_tables or scan.settles_failures
    must_settle = _must_settle(block, scan)
    if skips_saddlepoint(block.law, options) or block.is_conditional:
        return _exact_rung(block, z, options, scan)
    log_pvalue, found = fast_saddlepoints(block, z, options)
    tail = np.full(z.size, TAILS.index(options.formula))
    least = np.full(z.size, -np.inf)
    is_needed = _is_in_doubt(found, z, options)
    if options.tail != "checked":
        return Rungs(np.where(is_needed, np.nan, log_pvalue), tail, least, np.zeros(z.size, dtype=bool))
    if options.fallback != "exact":  # The other fallbacks are the plain engine's.
        is_needed &= ~np.isnan(found.log_pvalue)
    has_failed = np.isnan(log_pvalue if must_settle else found.log_pvalue) & replaces_failures
    sums = np.flatnonzero(is_needed | has_failed)
    if sums.size:
        so_far = z[sums], found.skew[sums], found.log_pvalue[sums], found.error[sums]
        compared = compared_with_exact(block, sums, *so_far, options)
        log_pvalue[sums], least[sums] = compared.log_pvalue, compared.least
        tail[sums[compared.is_exact]] = TAILS.index("exact")
        is_bounded = _stays_rough(compared, block, options, scan)
        log_pvalue[sums[is_bounded]], tail[sums[is_bounded]] = compared.best[is_bounded], TAILS.index("bounded")
    return Rungs(log_pvalue, tail, np.where(has_failed | must_settle, least, -np.inf), has_failed)


def skips_saddlepoint(law: Law, options: TailOptions) -> bool:
    """A table with far outliers has an exact tail that is quicker than its saddlepoint, which is also often far off."""
    return options.tail == "checked" and law._clipped_transforms is not None


def _exact_rung(block: SumBlock, z: np.ndarray, options: TailOptions, scan: Scan) -> Rungs:
    unknown = np.full(z.size, np.nan)
    compared = compared_with_exact(block, np.arange(z.size), z, unknown, unknown, 0.0, options)
    is_bounded = _stays_rough(compared, block, options, scan)
    tail = np.where(is_bounded, TAILS.index("bounded"), TAILS.index("exact"))
    log_pvalue = np.where(is_bounded, compared.best, compared.log_pvalue)
    return Rungs(log_pvalue, tail, compared.least, np.zeros(z.size, bool))


class Compared(NamedTuple):
    """For each sum, after the exact check. All but the flags are logarithms."""

    log_pvalue: np.ndarray
    """NaN where the check cannot decide."""
    is_exact: np.ndarray
    least: np.ndarray
    is_rough: np.ndarray
    """Whether it missed its tolerance."""
    best: np.ndarray
    """The exact tail however rough, or else the saddlepoint's, or else 1."""


def _stays_rough(compared: Compared, block: SumBlock, options: TailOptions, scan: Scan) -> np.ndarray:
    """Whether each exact tail that missed its tolerance is reported as it is. Only one from every term can be.

    The plain engine would take up to a second to sharpen it, which a surely large p-value does not repay.
    """
    is_large = is_surely_large(np.exp(compared.least), options) & (scan.settles_failures and not block.has_doubts)
    return compared.is_rough & (is_large | _must_settle(block, scan))


def _must_settle(block: SumBlock, scan: Scan) -> bool:
    """Whether this block is its tests' last route: it has every term, and the plain engine is not to be asked."""
    return scan.is_plain_too_slow and not block.has_doubts


def compared_with_exact(
    block: SumBlock,
    sums: np.ndarray,
    z: np.ndarray,
    skew: np.ndarray,
    saddlepoint: np.ndarray,
    error: np.ndarray | float,
    options: TailOptions,
) -> Compared:
    """`saddlepoint` has these sums' log p-values so far, and `error` the errors of those."""

    def upper_tails(tests: np.ndarray, signs: np.ndarray, cutoffs: np.ndarray, floors: np.ndarray) -> np.ndarray:
        tails = block.upper_tails(sums[tests], signs, cutoffs, floors, WIDEST)
        # A tail has a numerical error, and may also have `atoms`: steps too fine for the inversion to see. Only the
        # lower bound allows for those, so the upper one shows the numerical error alone.
        return bounded_logs(tails, tails["error"] + tails["atoms"], tails["error"])

    logs = exact_log_pvalues(upper_tails, z, options)
    exact = logs[:, ESTIMATE]
    with np.errstate(invalid="ignore"):  # A tail may be exactly 0.
        exact_error = logs[:, UPPER] - exact
        from_atoms = exact - logs[:, LOWER] - exact_error
    seems_small, _ = doubts(options, saddlepoint, z, skew)
    is_exact = prefers_exact(options, saddlepoint, exact, seems_small) | np.isnan(saddlepoint)
    holds = (np.where(is_exact, exact_error, error) <= FAST_ERROR) & np.isfinite(exact)
    holds &= from_atoms <= WIDEST / 2
    is_rough, best = ~holds, np.where(np.isfinite(exact), exact, np.nan_to_num(saddlepoint))
    holds &= options.rtol >= FAST_ERROR
    if block.is_summary:
        # Near CHECKED_GAP the plain engine might choose the other tail, and be 3% from this route. So it declines.
        holds &= ~(np.abs(np.abs(exact - saddlepoint) - CHECKED_GAP) <= exact_error + error)
    return Compared(
        np.where(holds, np.where(is_exact, exact, saddlepoint), np.nan), is_exact, logs[:, LOWER], is_rough, best
    )


class Doubts(NamedTuple):
    """The two reasons to check an approximate p-value."""

    seems_small: np.ndarray
    """It is under the level, or within its possible error of it."""
    may_be_masked: np.ndarray
    """It is not, but a few outlying terms could make it far too large."""


def doubts(options: TailOptions, log_pvalue: Any, z: Any, skew: Any) -> Doubts:
    if not options.is_checking:
        return Doubts(np.zeros(np.shape(z), dtype=bool), np.zeros(np.shape(z), dtype=bool))
    error_scale = skew * (1 + np.abs(z))
    seems_small = np.asarray(log_pvalue < np.log(MARGIN * options.level * (1 + np.minimum(error_scale, LARGEST_DOUBT))))
    if options.tail != "checked":  # The stricter tails do not rely on LARGEST_DOUBT.
        seems_small |= log_pvalue - np.log1p(error_scale) <= math.log(options.level)
    return Doubts(seems_small, ~seems_small & _may_be_masked(options, z, skew))


def _may_be_masked(options: TailOptions, z: Any, skew: Any) -> np.ndarray:
    """Whether large, unlikely terms could hold so much of the variance that a modest z is extreme for the others.

    Events of total probability q that hold a share f of the variance make the skew at least f^1.5 / sqrt(q).
    """
    # Likelier events than this would themselves keep the p-value above the level.
    unlikely = min(2 * options.level, 1.0)
    share = np.cbrt(np.minimum(skew * skew * unlikely, 1.0))
    depth = {"two-sided": np.abs(z), "greater": z, "less": -z}[options.alternative]
    # When none of them happens, the sum's mean moves by up to sqrt(f q), and its spread shrinks to sqrt(1 - f).
    depth_without_them = depth + np.sqrt(share * unlikely)
    one_side = min(MARGIN * options.level / (2 if options.alternative == "two-sided" else 1), 0.999)
    extreme = -NormalDist().inv_cdf(one_side) * np.sqrt(1 - share)
    return np.asarray((depth_without_them >= extreme) | (share == 1))


def needs_exact(options: TailOptions, log_pvalue: Any, z: Any, skew: Any) -> np.ndarray:
    """Whether a saddlepoint p-value could be small, and wrong."""
    seems_small, masked = doubts(options, log_pvalue, z, skew)
    is_safe = (skew * (1 + np.abs(z)) <= SAFE_ERROR_SCALE) & (options.tail == "checked")
    return (seems_small | masked) & ~is_safe


def could_be_under(
    level: float, options: TailOptions, normal: np.ndarray, z: np.ndarray, skew: np.ndarray, are_counts: bool
) -> np.ndarray:
    """Whether a test with this normal log p-value could end with a p-value under `level`, on any rung.

    Beside the usual doubts, a tail can be shorter than a normal one. Where a Poisson count is 0, it is smaller by the
    factor exp(skew |z|^3 / 2). An outward test has the long side too, and its worst case is fair coins that all fall
    one way: exp(0.2 skew^2 z^4), or exp(0.2 z^2). A few draws of any other law can end anywhere.
    """
    with np.errstate(invalid="ignore"):
        shortening = (skew * z * z) ** 2 / 4 if options.is_outward else skew * np.abs(z) ** 3 / 2
        may_end = (skew > LOPSIDED) & (np.abs(z) >= NORMAL_BELOW * options.is_outward)
        if are_counts and options.is_outward:
            shortening, may_end = np.minimum(shortening, z * z / 4), np.zeros(z.size, dtype=bool)
        seems_small, masked = doubts(replace(options, tail="checked", refine_below=level), normal, z, skew)
        return seems_small | masked | may_end | (normal - shortening < math.log(MARGIN * level))


def is_surely_large(chance_as_extreme: Any, options: TailOptions) -> Any:
    return chance_as_extreme > SURELY_LARGE * options.level


def is_smooth_everywhere(skew: np.ndarray, variance: np.ndarray, third: np.ndarray, fourth: np.ndarray) -> np.ndarray:
    """Whether a sum of rare events, with these cumulants, has a good saddlepoint at its centre too.

    It has about N = 1 / skew^2 events, and their weights have c = k2 k4 / k3^2 - 1. Weights of one sign and many sizes
    come from many more events than N, so they may have more skew.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        blur = (variance * fourth / third**2 - 1) / skew**2
    has_one_sign = np.abs(third) >= 0.8 * skew * variance**1.5
    is_varied = has_one_sign & (blur >= VARIED_BLUR) & (skew <= FEW_EVENTS_SKEW)
    return is_varied | ((skew <= MANY_EVENTS_SKEW) & (blur >= LATTICE_BLUR))


def is_smooth(skew: Any, tilted_skew: Any, damping: Any, largest_tilt: Any = math.inf) -> Any:
    """Whether a scan may skip the exact check, which would keep the saddlepoint."""
    stays_smooth = (tilted_skew <= SMOOTH_SKEW) | (largest_tilt <= SMOOTH_TILT)
    return (skew <= SMOOTH_SKEW) & stays_smooth & (damping >= SMOOTH_DAMPING)


def _kernel_form(total: WeightedSum) -> Sum:
    law = total.law
    return Sum(law._terms(total.weights, None, 0.0)[0], law._table_cumulants, law._reach)


def prefers_exact(options: TailOptions, saddlepoint: Any, exact: Any, seems_small: Any) -> Any:
    """Whether the p-value matters, and its two logarithms disagree."""
    matters = seems_small | (exact < math.log(MARGIN * options.level))
    with np.errstate(invalid="ignore"):
        return matters & (np.abs(exact - saddlepoint) > CHECKED_GAP)


def auto_trusts(total: WeightedSum, s: float, root: Saddlepoint) -> bool:
    diagnostics = total.diagnostics(s)
    if isinstance(total.law, Normal) or diagnostics.error_scale <= AUTO_ERROR_SCALE:
        return True
    # A tilt can hide an outlying weight that still shapes the tail, so the untilted sum must pass too.
    if diagnostics.error_scale / (1 + diagnostics.Z) > AUTO_SKEW:
        return False
    skew, roughness = _tilted_shape(total, root)
    return skew <= AUTO_SKEW and roughness <= AUTO_ROUGHNESS


def _tilted_shape(total: WeightedSum, root: Saddlepoint) -> tuple[float, float]:
    """The tilted sum's Lyapunov ratio, and the share of the tail that its fine structure could move.

    The saddlepoint sees only the central lobe of the characteristic function, and `envelope` bounds the rest.
    """
    law = total.law
    if not isinstance(law, _CountLaw) or law._shape.min() < 0:  # `envelope` is no bound for a negative binomial.
        return math.inf, math.inf
    sd = math.sqrt(root.curvature)
    depth = abs(root.t) * sd
    sizes, rates = jumps(_kernel_form(total), root.t)
    # In units of 1 / sd. The central lobe ends by 4, and each frequency weighs less the further out it is.
    frequencies = np.arange(4, min(1 << 11, int(400 * (1 + depth))))
    bounds = envelope(sizes, rates, math.inf, sd, 1 << 14)[frequencies]
    beyond_the_lobe = bounds @ (1 / np.hypot(depth, frequencies)) / np.pi
    tilted_tail = 1 / (2 + 2.5 * depth)  # About a normal law's: 1/2 at the centre, and Mills's ratio far out.
    return float(np.abs(sizes) ** 3 @ rates) / sd**3, float(beyond_the_lobe / tilted_tail)
