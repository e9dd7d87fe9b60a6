"""The errors that a binned sum declares."""

import numpy as np

from tests.support.shared_cells import summarised_sum

CELLS, TREATED = 4000, 20


def third_cumulant_error(a, tilt):
    """Relative to the sum of |a|^3 p, for an observed sum that needs about this tilt."""
    p, first = TREATED / CELLS, np.array([0])
    sums = summarised_sum(a, TREATED, p * a.sum() + tilt * p * a @ a)
    return sums._binning_errors(first, *sums._binned_terms(sums.low_rank, first))[0, 0] / (p * np.sum(np.abs(a) ** 3))


def test_bins_that_match_the_third_cumulant_still_declare_an_error():
    assert 1e-5 < third_cumulant_error(np.tile([-1.0, 1.0], CELLS // 2), 0) < 1e-3


def test_the_declared_error_grows_only_once_the_tilt_is_steep():
    a = np.random.default_rng(0).uniform(-1, 1, CELLS)
    central, mild, steep = (third_cumulant_error(a, tilt) for tilt in (0, 0.5, 12))
    assert mild < 1.1 * central and 3 * central < steep < 100 * central


def test_a_bin_of_a_few_cells_is_refused_once_the_tilt_makes_their_draws_likely():
    a = -0.01 * np.random.default_rng(1).uniform(size=CELLS)
    a[-20:] = np.linspace(1, 1.01, 20)  # Four more than are listed as outliers.
    assert third_cumulant_error(a, 5) < 0.1 and third_cumulant_error(a, 80) > 100
