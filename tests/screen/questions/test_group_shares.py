from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse, stats

from pyspacrt.models.covariates import Factor
from pyspacrt.screen.noise.moderation import Extra
from pyspacrt.screen.questions.group_shares import share_tests


def shares(treated, others, loads=(1, 1), extra=(0.0, 0.0, 0.0)):
    """One target against all other cells. The first three arguments have an entry for each of two groups."""
    sizes = [*treated, *others]
    group = np.repeat([0, 1, 0, 1], sizes)
    noise = SimpleNamespace(samples=None, of_chi_squares=lambda *_: Extra(*np.array(extra)[:, None]))
    targets = sparse.csc_array(np.repeat([1.0, 1, 0, 0], sizes)[:, None])
    screen = SimpleNamespace(targets=targets, controls=None, noise=noise)
    return share_tests(Factor("kind", group, ["x", "y"]), screen, np.array(loads, float)[group], None).iloc[0]


def g_test(*table):
    return stats.chi2_contingency(table, correction=False, lambda_="log-likelihood")


def test_the_test_of_shares_is_the_g_test():
    truth = g_test([70, 30], [100, 100]).pvalue
    assert shares([70, 30], [100, 100])["group_shares_p_value"] == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("treated", [[150, 50], [100, 100]], ids=["by load", "by cells"])
def test_a_target_may_follow_either_the_cells_or_their_loads(treated):
    assert shares(treated, [500, 500], loads=(3, 1))["group_shares_p_value"] > 0.99


def test_a_move_must_be_both_significant_and_large():
    assert shares([70, 30], [500, 500])["moves_groups"]
    assert not shares([7, 3], [500, 500])["moves_groups"]
    assert not shares([5300, 4700], [5000, 5000])["moves_groups"]


def test_random_effects_make_the_test_of_shares_an_f_test():
    inflation = stats.invgamma(5, scale=5 * 2)  # 10 degrees of freedom, and the scale 2.
    found = shares([80, 20], [100, 100], extra=(inflation.mean() - 1, inflation.var(), 0))
    truth = stats.f.sf(g_test([80, 20], [100, 100]).statistic / 2, 1, 10)
    assert found["group_shares_p_value"] == pytest.approx(truth, rel=1e-6)
