import mpmath as mp
import numpy as np
import pytest

from tests.support.small_sums import count_sum, lugannani_rice, poisson_cgf, saddlepoint, table_sum


def test_merging_a_tables_terms_keeps_their_variance():
    weights, s = [0.9, 1.0, 1.1], 200.0
    expected = lugannani_rice(lambda t: 1000 * sum(mp.log(mp.cosh(t * a)) for a in weights), s, 0.07)
    found = saddlepoint(table_sum(weights, 1000, [-1, 1], [0.5, 0.5]), s, small=1e-3, bin_width=0.2)
    assert np.exp(found["log_tail"]) == pytest.approx(float(expected), rel=1e-3)


def test_the_error_bound_covers_what_a_tables_series_changes():
    expected = lugannani_rice(lambda t: 1000 * (mp.log1p(mp.expm1(t) / 4) - t / 4), 40, 0.2)
    found = saddlepoint(table_sum(1, 1000, [0, 1], [0.75, 0.25]), 40.0)
    assert 1e-12 < abs(found["log_tail"] - mp.log(expected)) <= found["error"] < 1e-6


def test_a_root_far_beyond_the_first_tilt_is_found_on_a_finer_split():
    found = saddlepoint(count_sum(1, 400), 2000.0)
    assert found["log_tail"] == pytest.approx(float(mp.log(lugannani_rice(poisson_cgf(400), 2000, 1.8))), abs=1e-8)
    assert found["error"] < 1e-8
