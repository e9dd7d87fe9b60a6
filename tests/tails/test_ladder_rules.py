"""Each rule of the ladder, on both of its sides. The rungs are stand-ins whose p-values tell which one was reported."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pyspacrt import laws
from pyspacrt.kernels.tails.block_exact import EXACT
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.sum_block import Saddlepoints
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.result import TAILS, without_test

GREATER = TailOptions("greater")
PLAIN = (0.123, "exact")
"""What the plain engine gives by default."""


def saddlepoints(pvalue, error=0.0, skew=1.0, tilted_skew=0.1, largest_tilt=1.0, damping=50.0):
    return Saddlepoints(*np.array([[math.log(pvalue), error, skew, tilted_skew, largest_tilt, damping]]).T)


def block(found, exact=2e-4, error=0.0, atoms=0.0, **changes):
    tails = np.zeros(1, EXACT)
    tails["log_tail"], tails["error"], tails["atoms"] = math.log(exact), error, atoms
    fields = {"law": laws.Poisson(1), "saddlepoints": lambda *_: found, "upper_tails": lambda *_: tails}
    flags = dict.fromkeys(("is_conditional", "is_summary", "has_tables", "has_cumulant_errors"), False)
    return SimpleNamespace(**fields | flags | changes)


def climbed(z, sums=None, skew=0.0, options=GREATER, plain=PLAIN, **fields):
    """The p-value and the tail of one test, whose only route yields `sums`."""
    result = replace(without_test("ok", options.alternative), log_pvalue=math.log(plain[0]), tail=plain[1])
    routes = [] if sums is None else [lambda tests: [(tests, sums)]]
    found = ladder.climb(ladder.Scan(np.array([z]), np.array([skew]), lambda _: result, routes, **fields), options)
    return pytest.approx(math.exp(found.log_pvalue[0]), rel=1e-9, abs=0), TAILS[found.tail[0]]


def normal(z):
    return stats.norm.sf(z), "normal"


def test_a_small_z_stays_normal_except_under_the_strict_tails():
    assert climbed(1.9) == normal(1.9)
    assert climbed(2.1) == PLAIN
    assert climbed(0.5, options=TailOptions("greater", tail="auto")) == PLAIN


def test_a_small_z_climbs_if_its_pvalue_seems_small():
    assert climbed(1.9, options=TailOptions("greater", refine_below=0.05)) == PLAIN


def test_a_lopsided_sum_climbs_unless_its_pvalue_is_surely_large():
    assert climbed(0.5, skew=0.3) == normal(0.5)
    assert climbed(0.5, skew=0.8) == PLAIN
    assert climbed(0.5, skew=0.8, chance_as_extreme=lambda _: np.array([0.3])) == normal(0.5)


def test_a_sum_whose_core_is_not_extreme_is_not_masked():
    outward = TailOptions(two_sided="outward")
    assert climbed(0.5, skew=20.0, options=outward, core_z=np.array([3.0])) == PLAIN
    assert climbed(0.5, skew=20.0, options=outward, core_z=np.array([1.0])) == (2 * stats.norm.sf(0.5), "normal")


def test_a_large_z_stays_normal_only_within_one_percent():
    assert climbed(3.0, normal_error=0.005) == normal(3.0)
    assert climbed(3.0, normal_error=0.02) == PLAIN


def test_a_small_z_keeps_its_saddlepoint_only_under_the_level():
    assert climbed(0.5, skew=0.8, plain=(0.005, "saddlepoint")) == (0.005, "saddlepoint")
    assert climbed(0.5, skew=0.8, plain=(0.2, "saddlepoint")) == normal(0.5)


def test_a_routes_small_saddlepoint_stands_only_for_a_smooth_sum():
    for smooth in ({}, {"tilted_skew": 0.5}, {"largest_tilt": 6.0}):
        assert climbed(4.0, saddlepoints(1e-4, skew=0.1, **smooth)) == (1e-4, "saddlepoint")
    assert climbed(4.0, saddlepoints(1e-4, skew=0.4)) == PLAIN
    assert climbed(4.0, saddlepoints(1e-4, skew=0.1, tilted_skew=0.5, largest_tilt=6.0)) == PLAIN
    assert climbed(4.0, saddlepoints(1e-4, skew=0.1, damping=1.0)) == PLAIN


@pytest.mark.parametrize(("tail", "kept", "declined"), [("checked", 1e-3, 0.02), ("saddlepoint", 1e-8, 2e-6)])
def test_an_inaccurate_fast_saddlepoint_is_declined(tail, kept, declined):
    options = TailOptions("greater", tail=tail)
    assert climbed(4.0, block(saddlepoints(1e-4, kept, skew=0.1)), options=options) == (1e-4, "saddlepoint")
    assert climbed(4.0, block(saddlepoints(1e-4, declined, skew=0.1)), options=options) == PLAIN


def test_a_table_with_outliers_gets_no_saddlepoint():
    heavy = laws.Empirical(np.r_[np.linspace(-1, 1, 999), 100])
    assert climbed(4.0, block(saddlepoints(1e-4, skew=0.1), law=heavy)) == (2e-4, "exact")


def test_auto_leaves_its_checks_to_the_plain_engine():
    assert climbed(4.0, block(saddlepoints(1e-4)), options=TailOptions("greater", tail="auto")) == PLAIN


def test_a_failed_formula_is_left_to_the_fallback_that_was_asked_for():
    failed = block(saddlepoints(math.nan, skew=20.0))
    assert climbed(4.0, failed) == (2e-4, "exact")
    assert climbed(4.0, failed, options=TailOptions("greater", fallback="one")) == PLAIN


def test_a_routes_exact_tail_is_kept_only_if_it_is_accurate_enough():
    found = saddlepoints(1e-4)
    assert climbed(4.0, block(found, error=1e-3, atoms=0.01)) == (2e-4, "exact")
    assert climbed(4.0, block(found, error=0.02)) == PLAIN
    assert climbed(4.0, block(found, atoms=0.1)) == PLAIN
    assert climbed(4.0, block(found), options=TailOptions("greater", rtol=1e-4)) == PLAIN


def test_a_rough_tail_is_reported_as_bounded_if_it_is_large_or_the_last_resort():
    small, large = (block(saddlepoints(math.nan), exact, error=0.2) for exact in (2e-4, 0.3))
    assert climbed(4.0, small, settles_failures=True) == PLAIN
    assert climbed(4.0, large, settles_failures=True) == (0.3, "bounded")
    assert climbed(4.0, small, settles_failures=True, is_plain_too_slow=True) == (2e-4, "bounded")


def test_a_rough_tail_leaves_a_small_z_normal_only_if_it_is_surely_large():
    small, large = (block(saddlepoints(math.nan), exact, error=0.2, has_tables=True) for exact in (0.005, 0.3))
    assert climbed(0.5, large, skew=0.8) == normal(0.5)
    assert climbed(0.5, small, skew=0.8) == PLAIN


def test_a_summary_declines_a_close_call_between_the_two_tails():
    found = saddlepoints(1e-4)
    assert climbed(4.0, block(found, 1.031e-4, error=3e-3)) == (1.031e-4, "exact")
    assert climbed(4.0, block(found, 1.031e-4, error=3e-3, is_summary=True)) == PLAIN
    assert climbed(4.0, block(found, 1.1e-4, error=3e-3, is_summary=True)) == (1.1e-4, "exact")
