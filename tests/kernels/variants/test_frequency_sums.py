import numpy as np
import pytest
from scipy import stats

from pyspacrt.kernels.variants.frequency_sums import FREQUENCIES, OUTSIDE, SUM_COUNT, VARIANCE, add_frequency_sums


@pytest.mark.parametrize(("fit", "frequency"), [(-0.2, 0), (1.2, 1)])
def test_a_sample_whose_fit_is_no_frequency_has_a_fixed_genotype(fit, frequency):
    residuals, sums = np.array([2.0, -3.0]), np.zeros((1, SUM_COUNT))
    add_frequency_sums(np.array([[0.3, fit]]), residuals, sums)
    assert 2 * sums[0, VARIANCE] == pytest.approx(residuals**2 @ stats.binom.var(2, [0.3, frequency]))
    assert (sums[0, OUTSIDE], sums[0, FREQUENCIES]) == pytest.approx((1, 0.3 + frequency))
