import math

import numpy as np
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt import laws
from pyspacrt.tails import criteria
from pyspacrt.tails.options import TailOptions

CHECKED = TailOptions()


def seems_small(pvalue, z, skew, options=CHECKED):
    return criteria.reasons_to_check(options, math.log(pvalue), z, skew).seems_small


def test_a_pvalue_within_its_possible_error_of_the_level_seems_small():
    assert seems_small(0.011, 2.5, 0.0) and not seems_small(0.02, 2.3, 0.0)
    assert seems_small(0.03, 2.0, 1.0) and not seems_small(0.3, 1.0, 10.0)


def test_the_strict_tails_have_a_higher_level_and_allow_for_any_overestimate():
    auto = TailOptions(tail="auto")
    assert seems_small(0.04, 2.0, 0.0, auto) and not seems_small(0.1, 1.6, 0.0, auto)
    assert seems_small(0.6, 0.5, 100.0, auto)
    assert not seems_small(0.6, 0.5, 100.0, TailOptions(refine_below=0.05))


@pytest.mark.parametrize(("alternative", "sign", "sides"), [("greater", 1, 1), ("less", -1, 1), ("two-sided", -1, 2)])
def test_a_sum_may_be_masked_if_it_is_extreme_without_its_unlikely_event(alternative, sign, sides):
    # A Poisson event of rate 0.02 holds 90% of a unit variance, and does not happen. The rest of the sum is normal.
    rate = 0.02
    jump = math.sqrt(0.9 / rate)
    options = TailOptions(alternative)
    for pvalue_of_the_rest, is_masked in ((0.01, True), (0.02, False)):
        depth = stats.norm.isf(pvalue_of_the_rest / sides, loc=-rate * jump, scale=math.sqrt(0.1))
        log_normal = math.log(sides * stats.norm.sf(depth))
        assert criteria.reasons_to_check(options, log_normal, sign * depth, rate * jump**3) == (False, is_masked)


def test_any_z_may_be_masked_if_unlikely_events_could_hold_all_the_variance():
    reasons = criteria.reasons_to_check(TailOptions("greater"), math.log(0.7), -0.5, np.array([2.0, 100.0]))
    assert reasons.may_be_masked.tolist() == [False, True]


def test_only_a_small_error_scale_spares_a_small_pvalue_the_check():
    assert criteria.needs_exact(CHECKED, math.log(1e-4), 4.0, np.array([0.01, 0.05])).tolist() == [False, True]


def test_the_exact_tail_is_preferred_where_it_is_small_and_differs():
    saddlepoint, exact = np.log([[0.3, 0.3, 0.00101, 0.0011], [0.005, 0.1, 0.001, 0.001]])
    assert criteria.prefers_exact(CHECKED, saddlepoint, exact, False).tolist() == [True, False, False, True]


def test_a_chance_near_the_level_is_not_surely_large():
    assert criteria.is_surely_large(np.array([0.015, 0.2]), CHECKED).tolist() == [False, True]


def test_only_a_large_pvalue_stays_with_its_chi_square_mixture():
    assert criteria.climbs_past_chi_squares(math.log(0.05), CHECKED)
    assert not criteria.climbs_past_chi_squares(math.log(0.3), CHECKED)


def could_be_under(level, count, mean):
    """For the lower tail of a Poisson count."""
    z = np.array([(count - mean) / math.sqrt(mean)])
    skew = np.array([mean**-0.5])
    return criteria.could_be_under(level, TailOptions("less"), stats.norm.logcdf(z), z, skew, True)[0]


def test_a_tail_shorter_than_a_normal_one_could_be_under_the_level():
    assert stats.poisson.cdf(0, 25) < 1e-10 < stats.norm.cdf(-5) / 1000
    assert could_be_under(1e-10, 0, 25) and not could_be_under(1e-10, 15, 25)


def test_a_lopsided_sum_could_end_at_a_small_z():
    assert could_be_under(1e-6, -0.2, 1)  # No count is negative, so the p-value is 0.


@pytest.mark.parametrize(
    ("weights", "events", "is_smooth"),
    [
        ([1, 2, 3], 30, True),
        ([1, 2, 3], 0.5, False),  # Too few events.
        ([1], 30, False),  # A lattice.
        ([1], 4, False),
        ([0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 1], 12, True),  # Few events, but of one sign and varied.
        ([0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, -1], 12, False),
        ([0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 1], 4, False),
    ],
)
def test_a_sum_is_smooth_everywhere_with_many_events_or_varied_ones_of_one_sign(weights, events, is_smooth):
    a = np.array(weights, dtype=float)
    variance, third, fourth = (events * np.mean(a**k) for k in (2, 3, 4))
    skew = events * np.mean(np.abs(a) ** 3) / variance**1.5
    assert criteria.is_smooth_everywhere(skew, variance, third, fourth) == is_smooth


def test_auto_distrusts_an_outlying_weight_that_the_tilt_hides():
    a = np.random.default_rng(0).normal(size=500)
    for outlier, tail in ((-1, "saddlepoint"), (-40, "exact")):
        law = laws.Bernoulli(np.r_[np.full(500, 0.2), 0.02])
        assert ps.tail_probability(law, np.r_[a, outlier], 25, tail="auto").tail == tail


def test_auto_distrusts_a_negative_binomial_sum_that_it_would_trust_as_poisson():
    a = np.random.default_rng(1).normal(size=500)
    for dispersion, tail in ((0, "saddlepoint"), (0.1, "exact")):
        assert ps.tail_probability(laws.NegativeBinomial(0.5, dispersion), a, 40, tail="auto").tail == tail
