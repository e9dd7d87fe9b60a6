import math

import numpy as np
import pytest

import pyspacrt as ps
from pyspacrt import laws
from pyspacrt.tails.engine import studentised

OUTWARD = {"alternative": "two-sided", "two_sided": "outward"}


def test_an_upper_bound_is_zero_only_for_an_impossible_sum():
    assert ps.tail_probability(laws.Normal(), [1], 50, tail="exact").bounds[1] > 0
    assert ps.tail_probability(laws.Rademacher(), [1], 2, tail="exact").bounds == (0, 0)


def test_terms_that_differ_by_rounding_are_not_studentised():
    assert math.isnan(studentised(np.array([0.1 + 0.2, 0.3, 0.3])))


def test_an_outward_test_at_zero_is_one_even_where_the_formula_fails():
    result = ps.tail_probability(laws.Bernoulli(1e-4), [1.0, 2.0], 1e-18, **OUTWARD)
    assert (result.pvalue, result.status) == (1, "ok")


def test_a_mirror_image_beyond_the_support_adds_nothing():
    outward = ps.tail_probability(laws.Poisson(2), [1], 5, tail="saddlepoint", **OUTWARD)
    assert outward.status == "ok"
    assert outward.pvalue == ps.tail_probability(laws.Poisson(2), [1], 5, tail="saddlepoint").pvalue


def test_outward_saddlepoint_tails_that_add_up_to_more_give_one():
    law = laws.Poisson(0.04)
    upper = ps.tail_probability(law, [1], 0.004, tail="saddlepoint").pvalue
    lower = ps.tail_probability(law, [1], -0.004, tail="saddlepoint", alternative="less").pvalue
    assert upper + lower > 1
    assert ps.tail_probability(law, [1], 0.004, tail="saddlepoint", **OUTWARD).pvalue == 1


@pytest.mark.parametrize(
    ("s", "sides", "pvalue"),
    [
        (-9, {"alternative": "less"}, 0.01),
        (9, OUTWARD, 0.01),
        (9, {"alternative": "two-sided"}, 0.02),
        (0, {"alternative": "two-sided"}, 1),
    ],
)
def test_a_monte_carlo_pvalue_counts_the_observed_sum_and_is_at_most_one(s, sides, pvalue):
    result = ps.tail_probability(laws.Rademacher(), [1, 1], s, tail="monte_carlo", n_resamples=99, rng=0, **sides)
    assert result.pvalue == pytest.approx(pvalue, rel=1e-12, abs=0)


def test_an_exact_tail_with_wide_bounds_is_labelled_bounded(monkeypatch):
    for bounds, tail in (([0.1, 0.1, 0.101], "exact"), ([0.1, 0.2, 0.2], "bounded")):
        monkeypatch.setattr("pyspacrt.tails.exact.bounded_tail.exact_tail", lambda *_, b=bounds, **__: np.log(b))
        assert ps.tail_probability(laws.Poisson(2), [1], 2, tail="exact").tail == tail
