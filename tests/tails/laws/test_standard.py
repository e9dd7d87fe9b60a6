import math

import numpy as np
import pytest

from pyspacrt import laws
from pyspacrt.kernels.tails.series import REMAINDER


def test_a_dispersion_of_zero_among_others_draws_poisson_counts():
    draws = laws.NegativeBinomial(5, [0, 1]).sample((5000, 2), rng=0)
    assert draws.var(axis=0) == pytest.approx([5, 30], rel=0.15, abs=0)


@pytest.mark.parametrize("tables", [1, 2])
def test_a_value_within_rounding_of_the_residual_is_in_both_tails(tables):
    law = laws.Categorical([0, 1, 2], [[0.2, 0.5, 0.3]] * tables)
    below, above = law._term_tails(np.array([-0.1 - 1e-13, -0.1 + 1e-13]))
    assert below == pytest.approx([0.7, 0.7]) and above == pytest.approx([0.8, 0.8])


def test_a_table_of_one_value_has_no_variance():
    law = laws.Categorical([0.1] * 5, np.random.default_rng(0).dirichlet(np.ones(5), 50))
    assert not law.variance.any()


def test_rounded_probabilities_are_rescaled():
    assert laws.Categorical([1000, 1001, 1002], [0.3333333] * 3).mean == pytest.approx([1001], rel=1e-13, abs=0)


def test_the_remainder_bounds_what_a_tables_series_leaves_out():
    (series,) = laws.Categorical([0, 1], [0.8, 0.2])._table_cumulants
    for t in (-0.4, 0.4):
        left_out = math.log1p(0.2 * math.expm1(t)) - 0.2 * t
        left_out -= sum(series[k] * t**k / math.factorial(k) for k in range(2, 9))
        assert abs(left_out) <= series[REMAINDER] * abs(t) ** 9 / math.factorial(9)
