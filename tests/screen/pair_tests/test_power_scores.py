"""The quantiles of a pair's normal score, in cases where its test has a closed form."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import pyspacrt as ps
from pyspacrt.scan.power import SCORE_COLUMNS
from pyspacrt.screen.noise.moderation import Extra
from pyspacrt.screen.pair_tests.power import likely_scores
from pyspacrt.screen.pair_tests.rates import PairRates

PROBITS = np.array(list(SCORE_COLUMNS.values()))


def scores(fold, counts, cells=1e6, dispersion=0.0, spread=1, controls=1e4, leverage=0.0, noise=None, depth=False):
    """There are `controls` control cells to a treated one, with `spread` times the fitted dispersion."""
    fields = 1, 1, counts, cells, controls * counts, controls * cells, dispersion, dispersion, spread * dispersion
    rates = PairRates(*np.array(fields, float)[:, None])
    columns = likely_scores(rates, fold, np.ones(1, bool), np.array([leverage]), noise, depth)
    return np.concatenate(list(columns.values()))


def test_the_scores_of_a_poisson_total_are_those_of_its_exact_test():
    # The incomplete gamma function interpolates the Poisson distribution between whole counts.
    totals = [
        optimize.brentq(lambda x, level: special.gammaincc(x + 0.5, 130) - level, 50, 250, args=(level,))
        for level in stats.norm.cdf(PROBITS)
    ]
    np.testing.assert_allclose(scores(1.3, 100), stats.norm.isf(special.gammainc(totals, 100)), atol=0.015)


def test_no_knockdown_scores_more_than_a_total_of_zero():
    assert scores(0.05, 5).max() == pytest.approx(stats.norm.isf(stats.poisson.pmf(0, 5) / 2), abs=0.1)


def test_depth_as_a_covariate_costs_a_little():
    lost = scores(0.7, 100) - scores(0.7, 100, depth=True)
    assert ((lost > 0.05) & (lost < 0.2)).all()


def test_the_controls_spread_costs_power_unless_it_is_that_of_outliers():
    fitted, wider, outlying, wild = (scores(0.5, 500, 50, 0.3, spread) for spread in (1, 1.5, 3, 100))
    assert (fitted > wider).all() and (wider > outlying).all()
    np.testing.assert_array_equal(outlying, wild)


def test_the_quantiles_rise_even_if_the_estimate_is_very_skewed():
    assert (np.diff(scores(3, 100, cells=1, dispersion=2)) >= 0).all()
    assert (np.diff(scores(0.5, 100, cells=100, controls=5e-4)) >= 0).all()


def test_a_larger_rise_in_overdispersed_cells_scores_more():
    by_fold = np.array([scores(fold, 100, cells=10, dispersion=2) for fold in (2, 5, 15, 40)])
    assert (np.diff(by_fold, axis=0) > 0).all()


def test_where_random_effects_dominate_the_score_is_the_effect_in_their_units():
    found = scores(1.03, 1e7, cells=1e9, noise=Extra.systematic(np.array([0.01**2])))
    np.testing.assert_allclose(found, np.log(1.03) / 0.01 + PROBITS, atol=0.1)


def test_leverage_shrinks_the_scores_as_it_does_the_test_s():
    np.testing.assert_allclose(scores(1.5, 100, leverage=0.36), 0.8 * scores(1.5, 100), atol=0.02)


def test_modest_scores_are_those_of_a_resampling_test_that_draws_a_varying_number_of_cells():
    """With huge counts and a small dispersion the cells are normal, and a resample draws a Poisson number of them."""
    few, many = (scores(1 + 0.01 / cells**0.5, 1e7 * cells, cells, 1e-4, controls=300) for cells in (10, 1000))
    drawn, z = np.arange(1, 60), 1 + PROBITS
    exact = stats.norm.isf(stats.norm.sf(np.outer(z, np.sqrt(10 / drawn))) @ stats.poisson.pmf(drawn, 10))
    np.testing.assert_allclose((few - many)[:3], (exact - z)[:3], atol=0.02)


def test_an_effect_in_half_of_the_cells_widens_the_resampling_distribution():
    """The cells are normal, and the treated ones are shifted by half of their standard deviation."""
    untreated, law = stats.norm.ppf((np.arange(100) + 0.5) / 100), ps.laws.Bernoulli(np.full(200, 0.5))
    for score, probit in zip(scores(1.005, 1e9, 100, 1e-4, controls=1), PROBITS, strict=True):
        a = np.r_[untreated + 0.5 + probit * np.sqrt(2 / 100), untreated]
        test = ps.tail_probability(law, a, a[:100].sum() - a.sum() / 2, tail="saddlepoint", alternative="greater")
        assert -0.25 < score - stats.norm.isf(test.pvalue) < 0
