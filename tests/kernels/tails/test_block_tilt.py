"""The tilt and the period keep an inversion within its stated error, from the centre to the far tail."""

import numpy as np
import pytest

from tests.support.small_sums import count_sum, exact, poisson_tail

WEIGHTS = np.random.default_rng(0).integers(20, 200, 40)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("z", [-1, 0, 0.5, 2, 4])
def test_a_smooth_sum_is_within_its_stated_error(sign, z):
    weights, sd = sign * WEIGHTS, np.linalg.norm(WEIGHTS)
    cutoff = round(weights.sum() + z * sd)
    tail, error, _ = exact(count_sum(weights, 1), cutoff - 0.5 - weights.sum())
    assert abs(tail / poisson_tail(weights, 1, cutoff, max(z, 0) / sd) - 1) <= error < 2e-3


@pytest.mark.parametrize("z", [0, 1, 6])
@pytest.mark.parametrize("rare", [1e-2, 1e-5])
@pytest.mark.parametrize("large", [8000, -8000])
def test_so_is_one_with_a_rare_and_large_term(large, rare, z):
    weights, means = np.r_[WEIGHTS, large], np.r_[np.ones(40), rare]
    cutoff = round(WEIGHTS.sum() + z * np.linalg.norm(WEIGHTS))
    tail, error, _ = exact(count_sum(weights, means), cutoff - 0.5 - weights @ means)
    assert abs(tail / poisson_tail(weights, means, cutoff, size=1 << 17) - 1) <= error < 5e-3


def test_a_cutoff_just_over_the_mean_is_inverted_although_its_saddlepoint_is_tiny():
    means = 1 + 0.499 / WEIGHTS.sum()
    tail, error, _ = exact(count_sum(WEIGHTS, means), 0.001)
    assert abs(tail / poisson_tail(WEIGHTS, means, WEIGHTS.sum() + 1) - 1) <= error < 2e-3
