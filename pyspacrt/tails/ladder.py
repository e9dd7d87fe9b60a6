"""The one ladder: when a test climbs from the normal tail to the saddlepoint, and from there to the exact tail.

A caller describes many tests in a `Scan`, and `climb` gives each the cheapest tail, or *rung*, that is accurate for it:

1. Normal: kept if |z| is small, and the p-value could not be under the level.
2. Saddlepoint (Lugannani and Rice 1980): kept unless the p-value could be both small and wrong.
3. Exact: computed for the rest, and reported where it differs from the saddlepoint.

The upper two rungs need each sum's terms. A *route* supplies those, or a summary of them, and *declines* a test whose
estimated error is too large. What every route declines goes to the plain engine, one test at a time.

`thresholds` has every limit of this choice, and defines level, skew and checking. `criteria` has the rules that the
plain engine shares. Scans reach both through this module. See "The checked tail" in docs/tails.md.
"""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyspacrt.tails.approximate.sum_block import Saddlepoints, SumBlock, bounded_logs
from pyspacrt.tails.criteria import (
    climbs_past_chi_squares,
    could_be_under,
    is_smooth_everywhere,
    is_surely_large,
    needs_exact,
    prefers_exact,
    reasons_to_check,
)
from pyspacrt.tails.laws.base import Law
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import TAILS, Result
from pyspacrt.tails.sides import ESTIMATE, LOWER, UPPER, exact_log_pvalues, normal_log_pvalues
from pyspacrt.tails.thresholds import (
    AUTO_ERROR_SCALE,
    AUTO_ROUGHNESS,
    AUTO_SKEW,
    CHECKED_GAP,
    FAST_ERROR,
    FEW_EVENTS_SKEW,
    LOPSIDED,
    MOMENTS_ERROR,
    NORMAL_BELOW,
    NORMAL_BELOW_IN_WINDOWS,
    SMOOTH_DAMPING,
    SMOOTH_SKEW,
    SMOOTH_TILT,
    STRICT_ERROR,
    WIDEST,
)

__all__ = [
    "AUTO_ERROR_SCALE",
    "AUTO_ROUGHNESS",
    "AUTO_SKEW",
    "FAST_ERROR",
    "FEW_EVENTS_SKEW",
    "MOMENTS_ERROR",
    "NORMAL_BELOW",
    "NORMAL_BELOW_IN_WINDOWS",
    "Climbed",
    "Route",
    "Scan",
    "Sums",
    "climb",
    "climbs_past_chi_squares",
    "could_be_under",
    "fast_saddlepoints",
    "is_smooth_everywhere",
    "skips_saddlepoint",
]

_NORMAL = TAILS.index("normal")
_EXACT = TAILS.index("exact")
_BOUNDED = TAILS.index("bounded")

Sums = SumBlock | Saddlepoints
"""Some tests' terms; or only their saddlepoints, where a route finds those itself."""
Route = Callable[[np.ndarray], Iterable[tuple[np.ndarray, Sums]]]
"""Given the indices of some tests, it yields any of them, a batch at a time, with their sums."""


class Scan(NamedTuple):
    """What a caller knows of its tests on the lowest rung, and how to reach the higher ones. Arrays are by test."""

    z: np.ndarray
    """The observed sums over their standard deviations."""
    skew: np.ndarray
    """At least about the sum's Lyapunov ratio."""
    plain: Callable[[int], Result]
    """Runs the test with this index through the plain engine."""
    routes: Sequence[Route] = ()
    """In order of cost. What they all decline goes to `plain`."""
    chance_as_extreme: Callable[[np.ndarray], np.ndarray] | None = None
    """For these tests, the chance that the few terms that decide the sum are as extreme as they were observed."""
    normal_error: np.ndarray | float = math.inf
    """An estimate from above of the normal p-value's relative error."""
    sum_z: np.ndarray | None = None
    """The observed values in the standard deviations of the routes' sums, where those differ from `z`. A route may fill
    them in as it yields their sums."""
    core_z: np.ndarray | None = None
    """The observed values over a lower bound on the spread that the sums have without their rare, large terms."""
    is_plain_too_slow: bool = False
    """If so, a route that has every term, merged or not, must settle its tests as well as it can."""
    settles_failures: bool = False
    """Whether a route's exact tail may stand in where the saddlepoint formula fails, also for a law of counts."""


class Climbed(NamedTuple):
    """The outcome of a scan, with one entry of each array for each test."""

    log_pvalue: np.ndarray
    tail: np.ndarray
    """Positions in TAILS."""
    results: dict[int, Result]
    """Of the tests that the plain engine decided, by their index."""
    has_failed: np.ndarray
    """Whether a route's exact tail stands in for a failed formula."""


def climb(scan: Scan, options: TailOptions, normal_below: float | None = None) -> Climbed:
    """Every test's p-value, from the lowest rung that holds for it.

    A test whose |z| is under `normal_below` keeps its normal p-value unless that could be small. With 0, all climb.
    """
    if normal_below is None:
        # These tails promise their accuracy for every p-value, and not only for the small ones.
        normal_below = 0.0 if options.tail in ("auto", "exact", "monte_carlo") else NORMAL_BELOW
    progress = _Progress(scan, options, normal_below)
    pending = progress.beyond_normal()
    counts = [scan.z.size, pending.size]

    routes = scan.routes if options.uses_saddlepoint else ()
    for route in routes:
        if pending.size:
            pending = progress.try_route(route, pending)
        counts.append(pending.size)
    for test in pending.tolist():
        progress.take_plain_result(test)
    logging.getLogger("pyspacrt.ladder").debug("Tests left after each rung and route: %s", counts)
    return progress.finished()


class _Progress:
    """A scan's p-values so far, and the steps of `climb` that improve them. Every test starts on the normal rung."""

    def __init__(self, scan: Scan, options: TailOptions, normal_below: float) -> None:
        self._scan = scan
        self._options = options
        self._normal_below = normal_below
        self._sum_z = scan.z if scan.sum_z is None else scan.sum_z
        self._has_large_z = np.abs(scan.z) >= normal_below
        self._normal = normal_log_pvalues(scan.z, options.alternative)
        """The normal log p-values, to which a test with a small |z| may return."""

        # The fields of `Climbed`.
        self._log_pvalue = self._normal.copy()
        self._tail = np.full(self._normal.size, _NORMAL, np.int8)
        self._results: dict[int, Result] = {}
        self._has_failed = np.zeros(self._normal.size, bool)

    def beyond_normal(self) -> np.ndarray:
        """The indices of the tests that climb past the normal tail: |z| is large, or the p-value could be small."""
        scan = self._scan
        options = self._options
        if options.tail == "normal":
            return np.empty(0, dtype=int)
        if self._normal_below == 0:
            return np.arange(self._normal.size)

        seems_small, may_be_masked = reasons_to_check(options, self._normal, scan.z, scan.skew)
        if options.is_checking and not options.is_outward:
            # On the short side of a lopsided sum, even a small |z| can be extreme.
            may_be_masked |= scan.skew > LOPSIDED
        elif scan.core_z is not None:
            # Adding independent terms only spreads a sum further (Anderson 1955), so it is no more extreme than this.
            may_be_masked &= np.abs(scan.core_z) >= NORMAL_BELOW

        climbs = self._has_large_z | seems_small
        unsure = np.flatnonzero(may_be_masked & ~climbs)
        if scan.chance_as_extreme and unsure.size:
            is_cleared = is_surely_large(scan.chance_as_extreme(unsure), options)
            unsure = unsure[~is_cleared]
        climbs[unsure] = True
        if options.tail == "checked":
            # A normal tail that is within the 1% allowed to any fast route needs no more.
            is_nearly_normal = np.asarray(scan.normal_error) <= 2 * FAST_ERROR
            climbs &= ~is_nearly_normal
        return np.flatnonzero(climbs)

    def try_route(self, route: Route, pending: np.ndarray) -> np.ndarray:
        """Offer the `pending` tests to a route. Returns those that it declines, or does not yield."""
        is_settled = np.zeros(self._normal.size, dtype=bool)
        for tests, sums in route(pending):
            if isinstance(sums, Saddlepoints):
                is_settled[tests] = self._take_saddlepoints(tests, sums)
            else:
                is_settled[tests] = self._take_block(tests, sums)
        return pending[~is_settled[pending]]

    def _take_saddlepoints(self, tests: np.ndarray, found: Saddlepoints) -> np.ndarray:
        """Record a route's saddlepoints, except those that need the exact check. Returns whether each is settled."""
        needs_check = _needs_check(found, self._sum_z[tests], self._options)
        log_pvalue = np.where(needs_check, np.nan, found.log_pvalue)
        self._log_pvalue[tests] = log_pvalue
        self._tail[tests] = TAILS.index(self._options.formula)
        return ~np.isnan(log_pvalue)

    def _take_block(self, tests: np.ndarray, block: SumBlock) -> np.ndarray:
        """Record the saddlepoint or exact tails of a block of sums. Returns whether each test is settled."""
        rungs = _upper_rungs(block, self._sum_z[tests], self._options, self._scan)
        is_declined = np.isnan(rungs.log_pvalue)
        self._has_failed[tests] = rungs.has_failed & ~is_declined

        # A tail too rough to report may still show that a small |z| has a large p-value, which then stays normal.
        is_rough = is_declined | (rungs.tail == _BOUNDED)
        has_large_pvalue = is_surely_large(np.exp(rungs.lower_bound), self._options)
        stays_normal = is_rough & ~self._has_large_z[tests] & has_large_pvalue
        self._log_pvalue[tests] = np.where(stays_normal, self._normal[tests], rungs.log_pvalue)
        self._tail[tests] = np.where(stays_normal, _NORMAL, rungs.tail)
        return stays_normal | ~is_declined

    def take_plain_result(self, test: int) -> None:
        """Run one test through the plain engine, and record its result."""
        result = self._scan.plain(test)
        self._results[test] = result
        self._log_pvalue[test] = result.log_pvalue
        self._tail[test] = TAILS.index(result.tail)

    def finished(self) -> Climbed:
        """The outcome, once every test is settled.

        A test with a small |z| climbed only because its p-value could have been small. So it returns to its normal
        p-value, unless either p-value is under the level or its tail is exact.
        """
        log_level = math.log(self._options.level)
        is_small = np.minimum(self._normal, self._log_pvalue) < log_level
        is_kept = self._has_large_z | is_small | (self._tail == _EXACT)
        returns_to_normal = ~is_kept
        self._log_pvalue[returns_to_normal] = self._normal[returns_to_normal]
        self._tail[returns_to_normal] = _NORMAL
        results = {test: result for test, result in self._results.items() if is_kept[test]}
        return Climbed(self._log_pvalue, self._tail, results, self._has_failed)


def fast_saddlepoints(block: SumBlock, z: np.ndarray, options: TailOptions) -> tuple[np.ndarray, Saddlepoints]:
    """A block's saddlepoint log p-values at `z`, with NaN where the estimated error is too large; and all it found."""
    found = block.saddlepoints(z, options)
    allowed = FAST_ERROR if options.tail == "checked" else STRICT_ERROR
    return np.where(found.error <= allowed, found.log_pvalue, np.nan), found


def is_smooth(skew: Any, tilted_skew: Any, damping: Any, largest_tilt: Any = math.inf) -> Any:
    """Whether a scan may skip the exact check, which would keep the saddlepoint: many terms, and no lattice.

    `tilted_skew` is the Lyapunov ratio under the tilt to the saddlepoint, and `largest_tilt` the largest |t a|.
    `damping` is -log |phi| at the frequencies where a lattice would have |phi| = 1.
    """
    stays_smooth = (tilted_skew <= SMOOTH_SKEW) | (largest_tilt <= SMOOTH_TILT)
    return (skew <= SMOOTH_SKEW) & stays_smooth & (damping >= SMOOTH_DAMPING)


def skips_saddlepoint(law: Law, options: TailOptions) -> bool:
    """Whether this law's tests go straight to the exact tail.

    A table with far outliers has an exact tail that is quicker than its saddlepoint, which is also often far off.
    """
    return options.tail == "checked" and law._clipped_transforms is not None


def _needs_check(found: Saddlepoints, z: np.ndarray, options: TailOptions) -> np.ndarray:
    """Whether each saddlepoint must be compared with the exact tail. Only "checked" exempts smooth sums."""
    is_needed = needs_exact(options, found.log_pvalue, z, found.skew)
    if options.tail != "checked":
        return is_needed
    return is_needed & ~is_smooth(found.skew, found.tilted_skew, found.damping, found.largest_tilt)


class Rungs(NamedTuple):
    """What the upper two rungs give, for each sum of a block."""

    log_pvalue: np.ndarray
    """NaN where the block declines."""
    tail: np.ndarray
    """Positions in TAILS."""
    lower_bound: np.ndarray
    """On the log p-value, where only the exact tail can settle the test, as when the formula failed; otherwise minus
    infinity. If it is large, no slower route need be tried."""
    has_failed: np.ndarray
    """Whether the saddlepoint formula gave no probability."""


def _upper_rungs(block: SumBlock, z: np.ndarray, options: TailOptions, scan: Scan) -> Rungs:
    """A block's p-values from the saddlepoint and the exact tail. `z` has each sum's observed value.

    The formula often fails where a few outliers decide a tail, and the exact tail may then stand in.
    """
    if skips_saddlepoint(block.law, options) or block.is_conditional:
        return _exact_rung(block, z, options, scan)

    log_pvalue, found = fast_saddlepoints(block, z, options)
    tail = np.full(z.size, TAILS.index(options.formula))
    lower_bound = np.full(z.size, -np.inf)
    needs_check = _needs_check(found, z, options)
    if options.tail != "checked":
        # The other tails leave their checks to the plain engine.
        log_pvalue = np.where(needs_check, np.nan, log_pvalue)
        return Rungs(log_pvalue, tail, lower_bound, has_failed=np.zeros(z.size, dtype=bool))
    if options.fallback != "exact":  # The other fallbacks are the plain engine's.
        needs_check &= ~np.isnan(found.log_pvalue)

    # On the last route, a saddlepoint that is too inaccurate counts as failed too.
    must_settle = _must_settle(block, scan)
    lacks_saddlepoint = np.isnan(log_pvalue if must_settle else found.log_pvalue)
    # For a tabulated law the plain engine's exact tail is very slow, so a failed formula is settled here.
    replaces_failures = block.has_tables or scan.settles_failures
    has_failed = lacks_saddlepoint & replaces_failures

    sums = np.flatnonzero(needs_check | has_failed)
    if sums.size:
        compared = compared_with_exact(
            block, sums, z[sums], found.skew[sums], found.log_pvalue[sums], found.error[sums], options
        )
        log_pvalue[sums] = compared.log_pvalue
        lower_bound[sums] = compared.lower_bound
        tail[sums[compared.is_exact]] = _EXACT
        is_bounded = _stays_rough(compared, block, options, scan)
        log_pvalue[sums[is_bounded]] = compared.best[is_bounded]
        tail[sums[is_bounded]] = _BOUNDED
    lower_bound = np.where(has_failed | must_settle, lower_bound, -np.inf)
    return Rungs(log_pvalue, tail, lower_bound, has_failed)


def _exact_rung(block: SumBlock, z: np.ndarray, options: TailOptions, scan: Scan) -> Rungs:
    """As `_upper_rungs`, for a block that gets no saddlepoint."""
    every_sum = np.arange(z.size)
    unknown = np.full(z.size, np.nan)  # For both the skew and the saddlepoint.
    compared = compared_with_exact(block, every_sum, z, unknown, unknown, 0.0, options)
    is_bounded = _stays_rough(compared, block, options, scan)
    tail = np.where(is_bounded, _BOUNDED, _EXACT)
    log_pvalue = np.where(is_bounded, compared.best, compared.log_pvalue)
    return Rungs(log_pvalue, tail, compared.lower_bound, has_failed=np.zeros(z.size, bool))


class Compared(NamedTuple):
    """For each sum, after the exact check. All but the flags are logarithms of p-values."""

    log_pvalue: np.ndarray
    """NaN where the check cannot decide."""
    is_exact: np.ndarray
    """Whether the exact tail was chosen over the saddlepoint."""
    lower_bound: np.ndarray
    is_rough: np.ndarray
    """Whether it missed its tolerance."""
    best: np.ndarray
    """The exact tail however rough, or else the saddlepoint's, or else 1."""


def _stays_rough(compared: Compared, block: SumBlock, options: TailOptions, scan: Scan) -> np.ndarray:
    """Whether each exact tail that missed its tolerance is reported as it is. Only one from every term can be.

    The plain engine would take up to a second to sharpen it, which a surely large p-value does not repay.
    """
    may_stand_in = scan.settles_failures and not block.has_cumulant_errors
    is_large = is_surely_large(np.exp(compared.lower_bound), options) & may_stand_in
    return compared.is_rough & (is_large | _must_settle(block, scan))


def _must_settle(block: SumBlock, scan: Scan) -> bool:
    """Whether this block is its tests' last route: it has every term, and the plain engine is not to be asked."""
    return scan.is_plain_too_slow and not block.has_cumulant_errors


def compared_with_exact(
    block: SumBlock,
    sums: np.ndarray,
    z: np.ndarray,
    skew: np.ndarray,
    saddlepoint: np.ndarray,
    error: np.ndarray | float,
    options: TailOptions,
) -> Compared:
    """Find the exact tails of the block's `sums`, and choose between each and its saddlepoint as the plain engine does.

    The other arrays have one entry for each of `sums`. `saddlepoint` has their log p-values so far, with NaN where
    there is none, and `error` the estimated errors of those.
    """

    def upper_tails(tests: np.ndarray, signs: np.ndarray, cutoffs: np.ndarray, floors: np.ndarray) -> np.ndarray:
        tails = block.upper_tails(sums[tests], signs, cutoffs, floors, WIDEST)
        # A tail has a numerical error, and may also have `atoms`: steps too fine for the inversion to see. Only the
        # lower bound allows for those, so the upper one shows the numerical error alone.
        return bounded_logs(tails, tails["error"] + tails["atoms"], tails["error"])

    logs = exact_log_pvalues(upper_tails, z, options)
    exact = logs[:, ESTIMATE]
    lower_bound = logs[:, LOWER]
    with np.errstate(invalid="ignore"):  # A tail may be exactly 0.
        exact_error = logs[:, UPPER] - exact
        from_atoms = exact - lower_bound - exact_error

    seems_small = reasons_to_check(options, saddlepoint, z, skew).seems_small
    is_exact = prefers_exact(options, saddlepoint, exact, seems_small) | np.isnan(saddlepoint)
    chosen = np.where(is_exact, exact, saddlepoint)
    chosen_error = np.where(is_exact, exact_error, error)
    is_accurate = (chosen_error <= FAST_ERROR) & np.isfinite(exact) & (from_atoms <= WIDEST / 2)

    # A stricter tolerance than a route's is left to the plain engine.
    is_decided = is_accurate & (options.rtol >= FAST_ERROR)
    if block.is_summary:
        # Near CHECKED_GAP the plain engine might choose the other tail, and be 3% from this route. So it declines.
        from_the_gap = np.abs(np.abs(exact - saddlepoint) - CHECKED_GAP)
        is_close_call = from_the_gap <= exact_error + error
        is_decided &= ~is_close_call
    return Compared(
        log_pvalue=np.where(is_decided, chosen, np.nan),
        is_exact=is_exact,
        lower_bound=lower_bound,
        is_rough=~is_accurate,
        best=np.where(np.isfinite(exact), exact, np.nan_to_num(saddlepoint)),
    )
