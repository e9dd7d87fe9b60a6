import numpy as np
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt.procedures.fastspa import carriers_for_shortcut, spatest_result
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.options import TailOptions


def spatest(chance, s, **options):
    return spatest_result(WeightedSum(ps.laws.Bernoulli(chance), np.ones(100)), s, TailOptions(), **options)


def one_tail(chance, s, alternative):
    law = ps.laws.Bernoulli(chance)
    return ps.tail_probability(law, np.ones(100), s, alternative=alternative, tail="barndorff_nielsen").pvalue


def test_the_shortcut_needs_half_of_the_sample_to_be_non_carriers():
    assert carriers_for_shortcut(np.array([0, 1, 0, 2])).tolist() == [1, 3]
    assert carriers_for_shortcut(np.array([0, 1, 1, 2])) is None


def test_a_pvalue_far_under_the_normal_one_gives_way_to_it():
    normal = 2 * stats.norm.sf(47 / 5)
    assert spatest(0.5, 47.0, distrust=False).pvalue < normal / 1000
    assert spatest(0.5, 47.0).pvalue == pytest.approx(normal, rel=1e-9, abs=0)
    assert spatest(0.5, 30.0).tail == "barndorff_nielsen"


def test_a_mirror_image_at_the_end_of_the_support_is_left_out():
    assert spatest(0.02, 2.0).pvalue == pytest.approx(one_tail(0.02, 2.0, "greater"), rel=1e-9, abs=0)


def test_each_cutoff_gives_its_smaller_tail():
    assert one_tail(0.01, -0.05, "less") > 0.5
    smaller_tails = one_tail(0.01, 0.05, "greater") + one_tail(0.01, -0.05, "greater")
    assert spatest(0.01, 0.05).pvalue == pytest.approx(smaller_tails, rel=1e-9, abs=0)
