import numpy as np
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt.gwas.scoring.batch import VariantTable
from pyspacrt.gwas.scoring.binomial_sums import BinomialSum, Moments, put_p_values
from tests.support.small_scorers import settings_of


def table_of(weights, chances, score, tail):
    variances = weights**2 * chances * (1 - chances)
    moments = Moments(*np.array([[score], [variances.sum()], [np.abs(weights) @ variances]]))
    terms, table = BinomialSum(weights, 1, chances, lambda: np.zeros(weights.size)), VariantTable(1)
    put_p_values(np.array([0]), moments, lambda _: terms, np.array(["a"]), settings_of(tail, "greater"), table)
    return table


def test_the_lyapunov_ratio_of_rare_events_is_their_skewness():
    table = table_of(np.ones(100), np.full(100, 0.0025), 0.75, "normal")
    assert table.skew[0] == pytest.approx(stats.binom.stats(100, 0.0025, moments="s"), rel=0.01)


def test_the_saddlepoint_of_many_terms_is_that_of_a_single_test():
    rng = np.random.default_rng(0)
    weights, chances = rng.normal(size=20_000), rng.uniform(0.001, 0.02, 20_000)
    single = ps.tail_probability(ps.laws.Bernoulli(chances), weights, 70.0, tail="saddlepoint", alternative="greater")
    assert table_of(weights, chances, 70.0, "saddlepoint").outcomes.log_pvalue[0] == pytest.approx(
        single.log_pvalue, abs=1e-6
    )


def test_a_strict_tail_keeps_all_digits_even_where_merging_would_lose_few():
    rng = np.random.default_rng(0)
    weights, chances = rng.normal(size=200_000), rng.uniform(0.2, 0.5, 200_000)
    score = 2.5 * np.sqrt(weights**2 @ (chances * (1 - chances)))
    single = ps.tail_probability(ps.laws.Bernoulli(chances), weights, score, tail="saddlepoint", alternative="greater")
    found = table_of(weights, chances, score, "saddlepoint").outcomes.log_pvalue[0]
    assert found == pytest.approx(single.log_pvalue, abs=1e-9)
