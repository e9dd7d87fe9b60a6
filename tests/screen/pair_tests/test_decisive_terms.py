"""The terms that stand for a gene's decisive cells, and the limits of conditioning on them."""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

import pyspacrt as ps
from pyspacrt.screen.pair_tests import routes
from pyspacrt.screen.pair_tests.decisive_terms import _decisive_terms, without_decisive_terms
from pyspacrt.screen.pair_tests.low_rank import LowRank
from tests.support.shared_cells import fitted_targets, summarised_sum
from validation.rungs import with_summaries


def terms_and_chances(residuals_at):
    """The first cells are decisive, with the residuals that this function gives for their covariate."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=500)
    x = rng.random(500) < expit(z - 2.5)
    shared, target = fitted_targets(x[:, None], z), np.array([0])
    whole = SimpleNamespace(shared=shared, low_rank=LowRank(shared.design, shared.coefficients, target))
    a = residuals_at(z)
    chances = sm.GLM(x * 1.0, sm.add_constant(z), sm.families.Binomial()).fit(tol=1e-12).fittedvalues
    return _decisive_terms(whole, a, np.arange(a.size), target), a, chances[: a.size]


def chance_of_none(terms, least_weight=0):
    return np.prod((1 - terms.chances) ** terms.copies, where=terms.weights > least_weight)


def test_the_chance_of_drawing_none_of_a_few_decisive_cells_is_exact():
    terms, _, chances = terms_and_chances(lambda z: np.ones(40))
    assert chance_of_none(terms) == pytest.approx(np.prod(1 - chances), rel=1e-5)


def test_the_chance_of_drawing_no_large_count_among_many_small_ones_is_exact():
    terms, _, chances = terms_and_chances(lambda z: np.repeat([5.0, 1.0], [40, 100]))
    assert chance_of_none(terms, 3) == pytest.approx(np.prod(1 - chances[:40]), rel=1e-5)


def test_a_group_keeps_its_mean_when_the_likelier_cells_have_the_smaller_residuals():
    terms, a, chances = terms_and_chances(lambda z: 1 - 0.03 * np.exp(z[:100] / 2))
    assert np.sum(terms.weights * terms.chances * terms.copies) == pytest.approx(a @ chances, rel=1e-3)


def test_a_count_that_is_too_unlikely_to_condition_on_keeps_its_tail():
    n, expressing, sizes = 6000, 12, np.array([150, 180, 210])
    cells = np.arange(n)[:, None]
    with with_summaries():
        found = ps.run_screen((cells < expressing) * 1, (cells < sizes) * 1, alternative="greater")["p_value"]
    # Every expressing cell is drawn, and at most as many others as were observed.
    exact = (sizes / n) ** expressing * stats.binom.cdf(sizes - expressing, n - expressing, sizes / n)
    np.testing.assert_allclose(found, exact, rtol=0.05)


@pytest.mark.parametrize(("transform", "count", "largest_count"), [("none", 1, 3), ("log", 2, 0)])
def test_transformed_residuals_are_conditioned_only_on_drawing_none(transform, count, largest_count, monkeypatch):
    """Each `count` gives residuals of about 1, which look like whole counts."""
    conditioned_on = []

    def watched(*arguments):
        rests = without_decisive_terms(*arguments)
        conditioned_on.extend(rests.sums._conditions["count"][rests.place[rests.place >= 0]])
        return rests

    monkeypatch.setattr(routes, "without_decisive_terms", watched)
    cells = np.arange(3000)[:, None]
    depth = np.where(cells < 8, 1.7, np.random.default_rng(1).exponential(size=cells.shape))
    with with_summaries():
        ps.run_screen(
            (cells < 8) * count, ((cells >= [5, 8]) & (cells < 200)) * 1, depth, transform=transform, dispersion=1e-3
        )
    assert max(conditioned_on) == largest_count


CELLS, TREATED = 4000, 200
ONLY = np.array([0])


def sparse_residuals(decisive=0.99, drawn=2):
    """Of a gene with eight expressing cells, the first of which are `drawn` by the target."""
    a = -0.002 * np.random.default_rng(2).exponential(size=CELLS)
    a[TREATED - drawn :][:8] = decisive
    return a


def rests_of(a, treated=TREATED):
    return without_decisive_terms(summarised_sum(a, treated), ONLY, are_counts=True)


def test_the_rest_s_z_allows_for_the_decisive_terms_mean_and_variance():
    decisive = np.tile([0.992, 1.008], 4)
    a = sparse_residuals(decisive)
    a[:100] *= 2
    given_two = [sum(two) for two in combinations(decisive, 2)]
    p, others = TREATED / CELLS, a[a < 0]
    mean, variance = p * others.sum() + np.mean(given_two), p * (1 - p) * others @ others + np.var(given_two)
    rests = rests_of(a)
    assert rests.place[0] == 0
    assert rests.sums.z[0] == pytest.approx((a[:TREATED].sum() - mean) / np.sqrt(variance), rel=0.012)


def test_decisive_terms_that_vary_more_than_the_rest_are_not_conditioned_on():
    assert rests_of(sparse_residuals(np.tile([0.8, 0.99], 4))).place[0] == -1


def test_a_count_is_not_conditioned_on_if_a_lesser_residual_is_positive():
    a = sparse_residuals()
    a[-1] = 0.01
    assert rests_of(a).place[0] == -1


def test_a_rest_on_a_lattice_is_conditioned_only_on_drawing_none_and_gets_no_saddlepoint():
    two, none = (rests_of(np.where(sparse_residuals(drawn=drawn) > 0, 0.99, -0.002)) for drawn in (2, 0))
    assert (two.place[0], none.place[0]) == (-1, 0)
    ((_, saddlepoints),) = none.sums.solved(ONLY)
    assert np.isnan(saddlepoints.log_pvalue[0])


@pytest.mark.parametrize(("treated", "is_binned"), [(2, False), (50, True)])
def test_a_rest_of_few_events_is_not_binned(treated, is_binned):
    rests = rests_of(sparse_residuals(), treated)
    assert rests.place[0] == 0
    assert any(run.size for run, _ in rests.sums.binned(ONLY)) == is_binned


@pytest.mark.parametrize(("drawn", "place"), [(6, 0), (8, -1)])
def test_a_count_with_a_chance_under_one_in_a_billion_is_left_to_the_whole_sum(drawn, place):
    assert rests_of(sparse_residuals(1.0, drawn)).place[0] == place
