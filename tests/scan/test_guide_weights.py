import numpy as np
import pandas as pd
import pytest

from pyspacrt.scan.guide_weights import OF_BEST, OF_UNION, Votes


def combined(union, best):
    frame = pd.DataFrame({OF_UNION: union, OF_BEST: best, "p_value": np.nan, "neg_log_10_p_value": np.nan})
    return Votes.counted([frame], len(frame)).weighed(frame, has_voted=True)["p_value"].to_numpy()


def test_a_pair_has_no_say_in_its_own_weight():
    assert combined([6.0, 0.1], [1.0, 0.1])[0] == pytest.approx(2e-6)


def test_the_test_that_wins_the_other_pairs_loses_little_and_the_other_keeps_a_tenth():
    found = combined([8.0] * 50 + [1.0, 3.0], [2.0] * 50 + [7.0, np.nan])
    np.testing.assert_allclose(found[[0, 50, 51]], [1e-8 / 0.9, 1e-7 / 0.1, 1e-3])


def test_null_pairs_keep_the_level_beside_effects():
    union, best = -np.log10(np.random.default_rng(0).random((2, 200_000)))
    best[:500] += 8
    assert np.mean(combined(union, best)[500:] < 0.01) == pytest.approx(0.01, rel=0.07)
