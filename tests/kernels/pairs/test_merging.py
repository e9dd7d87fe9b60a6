import numpy as np
import pytest

from pyspacrt.kernels.pairs.merging import merged_terms


def test_merging_keeps_the_variance():
    rng = np.random.default_rng(0)
    a, p = rng.normal(size=20_000), rng.uniform(0, 0.04, 20_000)
    variance = a**2 @ (p * (1 - p))
    weights, chances, copies = merged_terms(a, p, 2 * np.sqrt(variance), variance)
    assert weights.size < a.size / 10
    assert weights**2 @ (copies * chances * (1 - chances)) == pytest.approx(variance, rel=1e-10)


@pytest.mark.parametrize(("size", "are_listed"), [(0.9, False), (1.1, True)])
def test_weights_over_one_standard_deviation_keep_their_atoms_even_in_the_lower_tail(size, are_listed):
    p, large = np.full(1005, 0.01), size * np.linspace(1, 1.001, 5)
    a = np.r_[large, np.linspace(-0.55, 0.55, 1000)]
    variance = a**2 @ (p * (1 - p))
    assert (large.min() > np.sqrt(variance)) == are_listed
    assert np.isin(large, merged_terms(a, p, -2.0, variance)[0]).all() == are_listed
