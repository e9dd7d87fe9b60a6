import math

import numpy as np
import pytest
from scipy import stats

from pyspacrt import laws


def test_a_count_without_variance_has_one_value():
    assert np.array(laws.Poisson([0, 1]).support).tolist() == [[0, 0], [0, math.inf]]
    assert np.array(laws.Binomial(2, [0, 0.5, 1]).support).tolist() == [[0, 0, 2], [0, 2, 2]]


def test_the_bernstein_scale_bounds_the_moments_of_an_overdispersed_count():
    law, counts = laws.NegativeBinomial(0.1, 100), np.arange(2000)
    masses = stats.nbinom.pmf(counts, 0.01, 1 / 11)
    for k in range(3, 9):
        assert masses @ (counts - 0.1) ** k <= math.factorial(k) / 2 * law.bernstein_scale ** (k - 2) * law.variance


@pytest.mark.parametrize("derivative", [0, 1, 2])
def test_a_negative_binomials_series_and_cgf_end_at_its_pole(derivative):
    law = laws.NegativeBinomial(2, 0.5)  # Its chances fall by a half from each count to the next.
    assert math.pi / law._reach == pytest.approx(math.log(2))
    assert np.isfinite(law.cgf(0.69, derivative)) and law.cgf(0.7, derivative) == math.inf


def test_a_cgf_too_large_for_a_double_is_infinite():
    assert laws.Categorical([0, 10], [0.5, 0.5]).cgf(1e308) == math.inf
