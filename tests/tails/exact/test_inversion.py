import math
from fractions import Fraction

import numpy as np
import pytest

from pyspacrt.tails.exact.inversion import _symmetric_sum, smoothed_step


@pytest.mark.parametrize("x", [-0.31, -0.02, 0.013, 0.4, 2.7])
def test_the_bounds_hold_for_a_constant(x):
    t, period, count = 1.0, 10.0, 64
    truth = math.exp(-t * (x % period)) / -math.expm1(-t * period)
    found = smoothed_step(np.exp(2j * np.pi * x / period * np.arange(count)), 0.0, t, period, count)
    assert abs(found.estimate - truth) <= found.half_width


@pytest.mark.parametrize("error", [0, 1e-6])
def test_a_fourier_sum_allows_for_rounding_and_for_the_error_of_its_terms(error):
    terms = np.random.default_rng(0).uniform(0, 1e8, 100)
    truth = 2 * sum(map(Fraction, terms)) - Fraction(terms[0])
    total, allowed = _symmetric_sum(terms * (1 + error) + 0j, error)
    assert abs(Fraction(total) - truth) <= allowed


def test_the_bounds_allow_for_the_frequencies_that_are_skipped():
    # The density 1 + 2 c cos(w x) over one period. So large a count leaves no smoothing.
    c, period = 9e-13, 10.0
    w = 2 * np.pi / period
    truth = (1 + 2 * c / (1 + w**2)) / period
    found = smoothed_step(np.array([1, c], dtype=complex), 0.0, 1.0, period, 10**18)
    assert abs(found.estimate - truth) <= found.half_width
