import numpy as np
import pytest

from pyspacrt.kernels.tails import characteristic
from tests.support.small_sums import count_sum, table_sum, uncompiled

HARMONICS = np.arange(1.0, 61)
PERIOD = 17.3
W = 2 * np.pi * HARMONICS / PERIOD


def phi_of(whole, t):
    phi = np.array([np.ones(W.size), np.zeros(W.size)])
    with uncompiled():
        characteristic.multiply_by_terms(phi, whole.terms, np.zeros(9), t, 0.0, HARMONICS, PERIOD)
    return phi[0] + 1j * phi[1]


@pytest.mark.parametrize(("copies", "chance"), [(1, 0.3), (10_000, 1e-4)])
def test_copies_of_a_table_have_the_binomial_characteristic_function(copies, chance):
    t = 0.2
    ratio = (1 + chance * np.expm1(t + 1j * W)) / (1 + chance * np.expm1(t))
    found = phi_of(table_sum(1, copies, [0, 1], [1 - chance, chance]), t)
    assert found == pytest.approx(ratio**copies * np.exp(-1j * W * copies * chance), abs=0.02)


def test_a_fraction_of_a_trial_that_nearly_always_succeeds_is_nearly_constant():
    """The tilt raises the chance from 0.2 to 1 - 1e-8, so the centred term is 0.8 for each of its 2.5 trials."""
    assert phi_of(count_sum(1, 2.5 * 0.2, 0.2), 20.0) == pytest.approx(np.exp(2j * W), abs=1e-6)


def test_a_series_gives_no_modulus_over_one():
    """These are a Poisson count's cumulants. Their series is right at low frequencies, and grows without end."""
    phi, series = np.array([np.ones(W.size), np.zeros(W.size)]), np.r_[0.0, 0.0, np.ones(7)]
    with uncompiled():
        characteristic.multiply_by_series(phi, series, 0.0, 0.0, HARMONICS, PERIOD)
    assert complex(*phi[:, 0]) == pytest.approx(np.exp(np.expm1(1j * W[0]) - 1j * W[0]), rel=1e-8)
    assert np.hypot(*phi).max() <= 1 + 1e-12
