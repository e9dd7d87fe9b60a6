import numpy as np
import pytest
from scipy import stats

from pyspacrt.qtl.linkage import LeastPValue, least_p_values, normal_residuals


def test_copies_of_a_variant_count_once():
    n = 200
    variants = np.random.default_rng(0).normal(size=(30, n))
    variants = np.repeat(variants - variants.mean(axis=1, keepdims=True), 50, axis=0)
    scales = 1 / np.linalg.norm(variants, axis=1)
    scales[1450:] = 0
    draws = normal_residuals(np.arange(n).astype(str), np.full((n, 1), n**-0.5), 0)
    windows = [slice(0, 50), slice(25, 1100), slice(1450, 1500)]
    one, several, none = least_p_values(variants, scales, windows, draws, n - 2)
    assert none is None
    assert np.exp(one.log_pvalue(np.log(0.02))) == pytest.approx(0.02, rel=0.2)
    assert np.exp(several.log_pvalue(np.log(0.002))) == pytest.approx(1 - 0.998**22, rel=0.2)


@pytest.mark.parametrize("shape", [0.7, 1.3])
def test_the_fit_is_scipys_with_a_shape_of_at_most_one(shape):
    least = np.random.default_rng(0).beta(shape, 500, 1000)
    expected = stats.beta.fit(least, floc=0, fscale=1, **{"fa": 1} if shape > 1 else {})[:2]
    assert LeastPValue.fitted(least, 3000)[:2] == pytest.approx(expected, rel=1e-4)


def test_a_tiny_p_value_keeps_its_digits_and_its_bounds():
    assert LeastPValue(1.0, 500, 3000).log_pvalue(-5000) == pytest.approx(-5000 + np.log(500), abs=1e-6)
    assert LeastPValue(0.9, 500, 3000).log_pvalue(-5000) == pytest.approx(-5000 + np.log(3000))
    assert LeastPValue(1.0, 0.9, 1).log_pvalue(-5) == -5
