import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
from numba._dispatcher import compute_fingerprint
from numba.core.caching import NullCache

from pyspacrt.kernels import jit

_KERNEL_THEN_USERS_CODE = """
import gc
import numba
import numpy as np
from pyspacrt.kernels.jit import kernel

def total(size):
    return np.cumsum(np.ones(size) + np.zeros(size)).sum()

users = numba.njit(total, nogil=True, error_model="numpy")
print(kernel(total)(3), users(3))
try:
    users(-1)
except ValueError:
    print("refused")
print(gc.isenabled())
"""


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


def test_a_users_own_numba_code_compiles_after_a_kernel_that_calls_the_same_numpy(tmp_path):
    """A kernel's callees get no machine code. numba keeps its own such functions, for any later caller."""
    (tmp_path / "later.py").write_text(_KERNEL_THEN_USERS_CODE)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    done = subprocess.run([sys.executable, "later.py"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["6.0", "6.0", "refused", "True"], done.stderr


@pytest.mark.skipif(not jit._TAKES_SHORTCUT, reason="numba compiles the kernels in its plain way")
def test_constants_give_a_plain_callee_no_second_copy():
    @jit.kernel
    def scaled(value, factor):
        return value * factor

    @jit.kernel
    def caller(value):
        return scaled(value, 2) + scaled(value, 3)

    caller._cache = NullCache()
    assert caller(1.0) == 5
    assert len(scaled.callee.signatures) == 1
