"""The pairs' p-values against permutations, enumeration and mpmath."""

import mpmath
import numpy as np
import pytest
from scipy import stats

from pyspacrt.qtl.permutation import Observed, Shapes, permutation_tails, students_normal_scores
from pyspacrt.tails.options import TailOptions
from pyspacrt.tails.sides import normal_log_pvalues

OPTIONS = TailOptions(two_sided="outward", refine_below=1e-300)


def p_values(genotypes, residuals, options=OPTIONS, partial_over_raw=1.0, **more):
    """Of each row of genotypes, without covariates."""
    shapes = Shapes.of(genotypes - genotypes.mean(axis=1, keepdims=True))
    residuals = residuals - residuals.mean()
    correlations = shapes.values @ residuals / np.sqrt(shapes.squares * (residuals @ residuals))
    observed = Observed(correlations * np.sqrt(residuals.size), partial_over_raw * correlations, residuals.size - 2)
    tails = permutation_tails(residuals, shapes, np.arange(len(genotypes)), observed, options, **more)
    return np.exp(tails.log_pvalue)


def quantiles(law, n):
    return law.ppf((np.arange(n) + 0.5) / n)


@pytest.mark.parametrize("freedom", [10, 50, 5000])
@pytest.mark.parametrize("correlation", [0.01, 0.3, 0.7, 0.95])
def test_students_tail_holds_at_any_depth(freedom, correlation):
    expected = mpmath.log(mpmath.betainc(freedom / 2, 0.5, 0, 1 - correlation**2, regularized=True))
    (found,) = normal_log_pvalues(students_normal_scores(np.array([correlation]), freedom), "two-sided")
    assert found == pytest.approx(float(expected), abs=1e-3, rel=1e-6)


@pytest.mark.parametrize(
    ("law", "n", "frequency"),
    [
        (stats.norm(), 60, 0.3),
        (stats.norm(), 200, 0.01),
        (stats.lognorm(1), 200, 0.02),
        (stats.lognorm(1), 200, 0.3),
        (stats.t(3), 200, 0.1),
        (stats.gamma(0.1), 300, 0.1),
    ],
)
def test_the_p_value_is_near_that_of_permutations(law, n, frequency):
    rng = np.random.default_rng(0)
    residuals = quantiles(law, n)
    calls = stats.binom(2, frequency).ppf((np.arange(n) + 0.5) / n)
    permuted = rng.permuted(np.tile(calls, (60_000, 1)), axis=1)
    order = np.argsort(-np.abs(permuted @ (residuals - residuals.mean())))
    ranks = np.array([60, 240])
    ratios = p_values(permuted[order[ranks]], residuals) / (ranks / len(permuted))
    assert ratios.min() > 0.7 and ratios.max() < 1.8


def test_the_t_test_of_a_skewed_gene_is_far_too_small():
    residuals = quantiles(stats.lognorm(1), 200)
    carriers = np.isin(np.arange(200), [199, 100, 50])[None] * 1.0
    (default,), (normal,) = (p_values(carriers, residuals, own) for own in (OPTIONS, TailOptions(tail="normal")))
    assert default > 0.005 and normal < 1e-4


def test_a_singleton_is_never_rarer_than_one_donor_in_n():
    assert p_values(np.eye(80)[-1:], quantiles(stats.gamma(8), 80))[0] == pytest.approx(1 / 80, rel=0.1)


def test_normal_residuals_of_few_donors_get_the_t_test():
    residuals = quantiles(stats.norm(), 40)
    calls = np.digitize(residuals + np.random.default_rng(0).normal(0, 1.2, 40), [0, 1.5]) * 1.0
    expected = stats.pearsonr(calls, residuals).pvalue
    assert expected < 1e-4 and p_values(calls[None], residuals)[0] == pytest.approx(expected, rel=0.4)


def test_a_carriers_leverage_does_not_sharpen_an_outliers_p_value():
    residuals = quantiles(stats.lognorm(1.5), 80)
    carriers = np.isin(np.arange(80), [79, 78, 40, 30])[None] * 1.0
    assert p_values(carriers, residuals, partial_over_raw=1.2)[0] > 0.25 * p_values(carriers, residuals)[0]


def test_clusters_of_relatives_count_as_fewer_terms():
    residuals = quantiles(stats.gamma(3), 300)
    carriers = np.isin(np.arange(300), np.arange(264, 300, 5))[None] * 1.0
    assert p_values(carriers, residuals, cluster_size=2.0)[0] > 5 * p_values(carriers, residuals)[0]
