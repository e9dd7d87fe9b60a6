import numpy as np
import pytest

from pyspacrt import laws
from pyspacrt.kernels.tails import clipped
from pyspacrt.tails.laws.heavy_tables import _curve

CORE = np.linspace(-1, 1, 1000)


@pytest.mark.parametrize(
    ("values", "is_heavy"),
    [
        (CORE, False),
        (np.r_[CORE, 100], True),
        (np.r_[CORE[::10], 100], True),  # One outlier is rare, although it has 1% of the mass.
        (np.r_[CORE, np.linspace(90, 100, 20)], False),  # As for a binary trait's cases.
        (np.r_[CORE.round(), 100], False),  # Four distinct values.
    ],
)
def test_only_a_long_table_with_rare_outliers_is_clipped(values, is_heavy):
    assert (laws.Empirical(values)._clipped_transforms is not None) == is_heavy


def test_the_clipping_levels_run_from_the_outlier_down_towards_the_core():
    levels = laws.Empirical(np.r_[CORE, 100])._clipped_transforms.levels
    assert levels[0] > 99 and 1 < levels[-1] < 10


def test_the_tabulated_characteristic_function_against_a_direct_sum():
    values = np.array([-0.21, 0.05, 0.93])
    masses = np.array([0.5, 0.3, 0.2])
    u = clipped.STEP * np.arange(-1, clipped.POINTS - 1)
    truth = np.exp(1j * np.outer(u, values - values @ masses)) @ masses
    assert np.abs(1 + u**2 * _curve(values, masses) - truth).max() < 1e-3
