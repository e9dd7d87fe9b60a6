import math

import mpmath as mp
import numpy as np
import pytest

from pyspacrt.tails import sides
from pyspacrt.tails.options import TailOptions


def test_pvalues_of_zero_and_one_have_finite_scores():
    lowest, highest = sides.normal_scores([0.0, -math.inf], "greater")
    assert -math.inf < lowest < -40 and 40 < highest < math.inf


def test_a_doubled_pvalue_takes_the_inner_tail_where_that_is_smaller():
    assert np.exp(sides.sided(np.log([0.3, 0.7]), 1.0, "two-sided")) == pytest.approx([0.6, 0.6])


def test_a_chi_square_tail_that_underflows_against_mpmath():
    truth = float(mp.log(mp.gammainc(2.5, 1500, regularized=True)))
    assert sides.chi_square_log_tails(np.array([3000.0]), np.array([5.0]))[0] == pytest.approx(truth, abs=1e-4)


def test_a_mirror_tail_that_matters_is_not_just_bounded():
    def upper_tails(tests, signs, cutoffs, floors):
        log_tail = math.log(0.01 if signs[0] > 0 else 0.0002)
        return np.array([[-math.inf, -math.inf, floors[0]] if log_tail < floors[0] else [log_tail] * 3])

    logs = sides.exact_log_pvalues(upper_tails, np.array([3.0]), TailOptions(two_sided="outward"))
    assert np.exp(logs[0]) == pytest.approx([0.0102] * 3)


def test_an_outward_exact_pvalue_and_its_bounds_are_at_most_one():
    logs = sides.exact_log_pvalues(
        lambda *_: np.log([[0.49, 0.501, 0.51]]), np.ones(1), TailOptions(two_sided="outward")
    )
    assert np.exp(logs[0]) == pytest.approx([0.98, 1, 1])
