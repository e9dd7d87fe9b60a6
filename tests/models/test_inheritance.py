from itertools import combinations

import numpy as np
import pytest

from pyspacrt.models.inheritance import assumed_both_shared, joint_genotypes


def test_twins_share_both_alleles_always_and_siblings_a_quarter_of_the_time():
    assert assumed_both_shared(np.array([1, 0.5, 0.25])).tolist() == [1, 0.25, 0]


def test_each_pair_of_four_siblings_has_the_correlation_of_a_half():
    genotypes, chances = joint_genotypes(np.full(6, 0.5), np.full(6, 0.25), 4, 0.1)
    for i, j in combinations(range(4), 2):
        covariance = chances @ ((genotypes[:, i] - 0.2) * (genotypes[:, j] - 0.2))
        assert covariance == pytest.approx(0.5 * 0.18, rel=1e-3)


@pytest.mark.parametrize(("relatedness", "both_shared"), [(0.25, 0.6), (0.9, 0.1), (0.25, -0.2)])
def test_an_impossible_chance_of_sharing_both_alleles_keeps_the_relatedness(relatedness, both_shared):
    genotypes, chances = joint_genotypes(np.array([relatedness]), np.array([both_shared]), 2, 0.1)
    assert chances @ (genotypes - 0.2).prod(axis=1) == pytest.approx(relatedness * 0.18, rel=1e-9)
