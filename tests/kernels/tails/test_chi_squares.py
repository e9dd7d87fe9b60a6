import numpy as np
import pytest
from scipy import stats

from pyspacrt.kernels.tails import chi_squares
from tests.support.small_sums import uncompiled


@pytest.mark.parametrize(("step", "is_fine_enough"), [(0.1, True), (0.5, False), (1.0, False)])
def test_a_rule_that_is_too_coarse_fails_its_own_check(monkeypatch, step, is_fine_enough):
    monkeypatch.setattr(chi_squares, "_STEP", step)
    with uncompiled():
        found = chi_squares.mixture_log_tail(np.ones(3), 3.5)
    assert found == pytest.approx(stats.chi2.logsf(3.5, 3) if is_fine_enough else np.nan, abs=1e-6, nan_ok=True)
