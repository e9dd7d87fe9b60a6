"""Kernels take named tuples of arrays, so numba must tell those apart by every field."""

from typing import NamedTuple

import numba
import numpy as np


class ManyArrays(NamedTuple):
    first: np.ndarray
    second_with_a_long_name: np.ndarray
    third_with_a_long_name: np.ndarray


def test_the_first_array_of_a_long_tuple_is_read_as_its_own_type():
    """numba 0.60 loses the start of such a tuple's description, and may then call the code for another type."""
    first_value = numba.njit(lambda arrays: arrays.first[0])
    others = np.zeros(1), np.zeros(1)
    calls = [ManyArrays(np.full(1, 3, dtype), *others) for dtype in (np.float64, np.int64)] * 50
    assert [first_value(arrays) for arrays in calls] == [3] * 100
