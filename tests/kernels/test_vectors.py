import numpy as np
import pytest

from pyspacrt.kernels.vectors import extremes, sorted_between


@pytest.mark.parametrize("size", [0, 1, 2, 3, 10, 1000, 20_000])
def test_sorting_agrees_with_numpy_on_ties_and_at_both_limits(size):
    values = np.random.default_rng(size).normal(size=size).round(2)
    assert np.array_equal(sorted_between(values, -np.inf, np.inf), np.sort(values))
    assert np.array_equal(sorted_between(values, -0.5, 0.5), np.sort(values[(values > -0.5) & (values <= 0.5)]))


def test_extremes_are_nan_without_values_or_with_a_missing_one():
    assert extremes(np.array([2.0, -3, 7, 0])) == (-3, 7)
    assert np.isnan(extremes(np.zeros(0))).all()
    assert np.isnan(extremes(np.array([1, np.nan, 2]))).all()
