"""Kernels take named tuples of arrays, so numba must tell those apart by every field."""

from typing import NamedTuple

import numpy as np
from numba._dispatcher import compute_fingerprint


class ManyArrays(NamedTuple):
    first: np.ndarray
    second_with_a_long_name: np.ndarray
    third_with_a_long_name: np.ndarray


def test_numba_tells_long_tuples_apart_by_their_first_array():
    """In 0.60 the fingerprint starts with stale memory, so which code is called depends on chance."""
    others = np.zeros(1), np.zeros(1)
    of_floats, of_integers = (compute_fingerprint(ManyArrays(np.zeros(1, kind), *others)) for kind in (float, int))
    assert of_floats.startswith(b"ManyArrays")
    assert of_floats != of_integers
