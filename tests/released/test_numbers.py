"""`as_in="0.2.0"` gives the numbers that release 0.2.0 gave."""

import numpy as np
import pytest

from tests.released.released_numbers import CASES, STORED, numbers

UNCHANGED = ["meta, gaussian"]


@pytest.mark.parametrize("name", CASES)
def test_the_released_numbers_come_back_and_are_not_todays(name):
    released, found = np.load(STORED)[name], numbers(name, as_in="0.2.0")
    np.testing.assert_allclose(found[:, 0], released[:, 0], rtol=1e-5)
    # Effect sizes of single variants are promised to 0.03 standard errors.
    is_gwas = released.shape == (40, 3)
    gaps = np.abs(found - released) - (0.03 * released[:, [2]] if is_gwas else 1e-5 * np.abs(released))
    assert not (gaps > 0).any() and np.array_equal(np.isnan(found), np.isnan(released))
    assert np.allclose(numbers(name), released, rtol=1e-3, atol=0, equal_nan=True) == (name in UNCHANGED)
