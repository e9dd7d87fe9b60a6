import numpy as np
import pytest

from pyspacrt.models.cox import RiskSets
from tests.support.method_cohorts import RNG, N, Z


@pytest.mark.parametrize("delayed", [False, True])
def test_cox_with_ties_against_survival(r, delayed):
    start = RNG.integers(0, 4, N) * delayed * 1.0
    stop = start + np.ceil(RNG.exponential(5 * np.exp(-Z[:, 0])))
    event = RNG.binomial(1, 0.6, N) * 1.0
    code = "unname(residuals(survival::coxph(survival::Surv(start, stop, event) ~ z, eps = 1e-11, toler.chol = 1e-13)))"
    sets = RiskSets(stop, event, start if delayed else None)
    assert event - sets.expected(sets.fit(Z)) == pytest.approx(
        r(code, ["survival"], start=start, stop=stop, event=event, z=Z), abs=1e-7
    )
