import mpmath as mp
import numpy as np
import pytest

from pyspacrt.kernels.elementary import cos_sin_turns, exp_parts, log1p_parts

MAGNITUDES = np.geomspace(1e-12, 690, 150)


@mp.workdps(60)
def test_exp_parts_against_mpmath():
    for x in np.r_[MAGNITUDES, -MAGNITUDES]:
        truth = [float(value) for value in (mp.exp(x), mp.expm1(x), mp.expm1(x) - x)]
        assert exp_parts(x) == pytest.approx(truth, rel=1e-14, abs=0)


@mp.workdps(60)
def test_log1p_parts_against_mpmath():
    for x in np.r_[MAGNITUDES, 1e300, -MAGNITUDES[MAGNITUDES < 1], -1 + 1e-12]:
        truth = [float(mp.log1p(x)), float(mp.log1p(x) - x)]
        assert log1p_parts(x) == pytest.approx(truth, rel=1e-14, abs=0)


def test_cos_sin_against_numpy():
    for turns in np.linspace(-1, 1, 401):
        angle = 2 * np.pi * turns
        assert cos_sin_turns(turns) == pytest.approx((np.cos(angle), np.sin(angle)), abs=5e-15)


def test_exp_is_zero_where_the_true_value_underflows():
    for x in (-750.0, -1e6, -np.inf):
        assert exp_parts(x)[0] == float(mp.exp(x)) == 0
