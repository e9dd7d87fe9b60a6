import numpy as np
import pytest
from scipy import stats

from pyspacrt.kernels.tails.saddlepoint import tail_formula


@pytest.mark.parametrize("u", [0.05, 0.2, 0.26, 0.5, 5.0])
def test_a_formula_that_is_no_probability_is_refused(u):
    r = 0.5
    value = stats.norm.sf(r) + stats.norm.pdf(r) * (1 / u - 1 / r)
    expected = value if 0 < value < 1 else np.nan
    assert np.exp(tail_formula(r, u, 1 / u - 1 / r, False)) == pytest.approx(expected, rel=1e-12, nan_ok=True)
