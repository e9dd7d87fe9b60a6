import numpy as np
import pytest
from scipy import stats

from pyspacrt.screen.pair_tests.rates import Rate, dispersion_of_cells


def test_one_count_where_few_are_expected_keeps_its_significance():
    expected = np.array([1e-2, 1e-3])
    chi_square = Rate(1 / expected, 1 / expected, np.zeros(2)).chi_square(np.ones(2))
    np.testing.assert_allclose(stats.chi2.sf(chi_square, 1), stats.poisson.sf(0, expected), rtol=0.5)


def test_the_dispersion_of_equally_deep_cells_comes_from_their_unbiased_variance():
    y = np.array([0, 3, 14, 7])
    assert dispersion_of_cells(y, np.full(4, 2.0)) == pytest.approx((y.var(ddof=1) - y.mean()) / y.mean() ** 2)


def test_a_single_cell_has_a_dispersion_that_leaves_it_no_variance():
    dispersion = dispersion_of_cells(np.array([8]), np.array([2.0]))
    assert 8 + dispersion * 8**2 == pytest.approx(0, abs=1e-9)
