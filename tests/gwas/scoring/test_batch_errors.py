"""The standard errors that a table derives from its p-values."""

import numpy as np
import pytest
from scipy import stats

from pyspacrt.gwas.scoring.batch import Estimates, VariantTable
from tests.support.small_scorers import settings_of

ROW = np.array([0])


def table_of(z, p=None):
    """One score of variance 1. Its tail is exact if p is given, and otherwise normal."""
    table = VariantTable(1)
    table.outcomes.statistic[:] = table.outcomes.z[:] = z
    table.outcomes.log_pvalue[:] = np.log(p or 2 * stats.norm.sf(abs(z)) or 1e-300)
    table.outcomes.mark_tail(ROW, "exact" if p else "normal")
    return table


def error(table, beta, alternative="two-sided", score=None):
    estimates = Estimates(np.array([beta]), np.ones(1), None if score is None else np.array([score]))
    table.put_effects(ROW, estimates, settings_of(alternative=alternative))
    return table.standard_error[0]


@pytest.mark.parametrize(("alternative", "p"), [("two-sided", 0.002), ("greater", 0.001), ("less", 0.999)])
def test_a_wald_test_gives_the_two_sided_p_value(alternative, p):
    assert 2 * stats.norm.sf(1.5 / error(table_of(5, p), 1.5, alternative)) == pytest.approx(0.002, rel=1e-6)


def test_a_one_sided_p_value_over_a_half_leaves_the_error_to_the_score():
    assert error(table_of(0.3, 0.55), 0.6, "greater") == pytest.approx(2)


def test_a_p_value_of_one_gives_a_large_error_but_not_an_absurd_one():
    assert 50 < error(table_of(0.2, 1.0), 1.0) < 1000


def test_a_score_of_rounding_alone_has_the_null_fits_error():
    assert error(table_of(1e-12), 1e-9) == 1


def test_the_error_is_steady_near_zero_and_reproduces_a_small_p_value():
    assert error(table_of(0.001), 0.05, score=0.05) == pytest.approx(1, abs=0.25)
    assert 8 / error(table_of(4), 8.0, score=8.0) == pytest.approx(4)


def test_a_one_step_error_reproduces_only_a_p_value_that_is_not_large():
    small, large = table_of(5, 0.002), table_of(0.5, 0.9)
    for table in small, large:
        table.one_step(ROW, np.ones(1), 1.0, settings_of(), None)
    assert 2 * stats.norm.sf(small.beta[0] / small.standard_error[0]) == pytest.approx(0.002, rel=1e-6)
    assert large.standard_error[0] == 1


def test_a_perfect_linear_fit_has_a_tiny_positive_error():
    table = table_of(10.0)
    table.one_step(ROW, np.ones(1), 1.0, settings_of(), 100)
    assert 0 < table.standard_error[0] < 1e-4
