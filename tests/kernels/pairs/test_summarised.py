"""Where a pair's saddlepoint is taken from its summary, against the single test's saddlepoint."""

import numpy as np
import pytest
from scipy.special import expit, logit

import pyspacrt as ps
from pyspacrt.screen.pair_tests.low_rank import LowRank
from tests.support.shared_cells import summarised_sum

CELLS, TREATED = 4000, 20


def assert_solved_or_declined(a, tilt, is_solved):
    p = np.full(CELLS, TREATED / CELLS)
    observed = a @ expit(logit(p) + tilt * a)
    ((_, found),) = summarised_sum(a, TREATED, observed).solved(np.array([0]))
    single = ps.tail_probability(ps.laws.Bernoulli(p), a, observed - a @ p, tail="saddlepoint", alternative="two-sided")
    assert found.log_pvalue[0] == pytest.approx(single.log_pvalue if is_solved else np.nan, abs=0.005, nan_ok=True)


@pytest.mark.parametrize(("tilt", "is_solved"), [(1.7, True), (2.1, False), (-1.7, True), (-2.1, False)])
def test_the_series_is_used_only_up_to_an_argument_of_two(tilt, is_solved):
    """Past that, its remainder has no bound. The summary has one cell of the weight 1, and the outliers are listed."""
    a = np.sign(tilt) * np.r_[np.resize([0.4, -0.4], CELLS - 17), 1, np.full(16, -1.5)]
    assert_solved_or_declined(a, tilt, is_solved)


@pytest.mark.parametrize(("tilt", "is_solved"), [(1, True), (1.9, False)])
def test_the_series_is_declined_where_its_many_terms_remainders_add_up(tilt, is_solved):
    assert_solved_or_declined(np.linspace(0.95, 1, CELLS), tilt, is_solved)


@pytest.mark.parametrize(("error", "is_solved"), [(1e-4, True), (0.02, False)])
def test_a_summary_with_a_rough_third_cumulant_gives_no_tail(monkeypatch, error, is_solved):
    exact = LowRank.summaries

    def rough(*arguments):
        summaries, errors = exact(*arguments)
        errors[2] += error * summaries[2]
        summaries[2] *= 1 + error
        return summaries, errors

    monkeypatch.setattr(LowRank, "summaries", rough)
    assert_solved_or_declined(np.linspace(0.5, 1, CELLS), 1, is_solved)


@pytest.mark.parametrize("signs", [[1], [1, -1]], ids=["by the third cumulant", "by the fourth"])
def test_the_lyapunov_ratio_survives_a_summary_that_has_lost_the_absolute_cubes(monkeypatch, signs):
    exact = LowRank.summaries

    def cancelled(*arguments):
        summaries, errors = exact(*arguments)
        summaries[8] *= -1
        return summaries, errors

    monkeypatch.setattr(LowRank, "summaries", cancelled)
    # Weights of one sign are spread, since only then is the third cumulant the better bound.
    a = np.linspace(0.1 if len(signs) == 1 else 0.99, 1, CELLS) * np.resize(signs, CELLS)
    p = TREATED / CELLS
    truth = np.sum(np.abs(a) ** 3) / (a @ a) ** 1.5 / np.sqrt(p * (1 - p))
    assert summarised_sum(a, TREATED, p * a.sum() + 1).skew[0] == pytest.approx(truth, rel=0.05)
