import numpy as np
import pytest
from scipy import sparse, stats

from pyspacrt.gwas.scoring.projected_scorer import ProjectedScorer
from pyspacrt.gwas.scoring.related_carriers import Clusters
from pyspacrt.laws import Bernoulli, Empirical, Normal
from tests.support.small_scorers import (
    linear_model,
    logistic_model,
    null_of,
    scored,
    settings_of,
    two_groups,
    variants_of,
)


def resampling(residual, x=None, **fields):
    return ProjectedScorer(null_of(Empirical(residual), linear_model(residual, x), **fields), residual.size)


def logistic(y, **fields):
    return ProjectedScorer(null_of(Bernoulli(np.full(y.size, y.mean())), logistic_model(y), **fields), y.size)


def test_a_groups_own_variant_has_the_variance_of_the_groups_residuals():
    is_small, residual, g = two_groups()
    scorer = resampling(residual, is_small, has_local_variance=True)
    truth = residual[is_small].var() * 400 * g[is_small].var()
    assert scorer.variances(variants_of(g))[0] == pytest.approx(truth, rel=0.05)
    assert scored(scorer, g, tail="normal").variance[0] == pytest.approx(truth, rel=0.05)


def test_the_lyapunov_ratio_is_bounded_also_for_homozygotes():
    y, g = 1.0 * (np.arange(1000) % 10 == 0), (np.arange(1000)[:, None] < 10) * [1, 2]
    a = g - g.mean(axis=0)
    truth = (
        np.mean(np.abs(y - y.mean()) ** 3) * np.sum(np.abs(a) ** 3, axis=0) / (y.var() * np.sum(a**2, axis=0)) ** 1.5
    )
    found = scored(logistic(y), g, tail="normal").skew
    assert (truth <= found).all() and (found < 1.5 * truth).all()


def test_a_normal_law_reports_the_normal_tail():
    residual, g = np.linspace(-2, 2, 100), np.arange(100) < 5
    out = scored(ProjectedScorer(null_of(Normal(), linear_model(residual)), 100), g, tail="saddlepoint").outcomes
    assert out.columns()["tail"][0] == "normal"
    assert np.exp(out.log_pvalue[0]) == pytest.approx(2 * stats.norm.sf(abs(out.z[0])), rel=1e-6)


def test_the_normal_tails_error_allows_for_a_weight_that_an_outlying_covariate_gives():
    rng, x = np.random.default_rng(0), np.r_[10, np.tile([-1.0, 0, 1], 1000)]
    g = np.r_[0, np.tile([0, 1, 2], 500), rng.integers(3, size=1500)]
    scorer, variants = resampling(rng.normal(size=x.size), x), variants_of(g)
    scores = scorer._scores(variants, scorer.sample_table.project(variants), np.array([3000.0]))
    scores = scores._replace(z=np.array([2.5]))
    a = g - np.polyval(np.polyfit(x, g, 1), x)
    share = np.abs(a).max() / np.sqrt(scores.projected.variance)
    at_true_weight = scorer._near_normal.error(scores.z, share, True)
    assert at_true_weight[0] <= scorer._normal_error(variants, scores, settings_of().tail)[0]


def with_and_without_clusters(correlation, chosen):
    """The p-values of a variant that these pairs of relatives carry, counted from the pair with the largest total."""
    pairs = np.random.default_rng(1).multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 500)
    residual = pairs[np.argsort(-pairs.sum(axis=1))].ravel() - pairs.mean()
    links = sparse.csr_array(np.kron(np.eye(500), [[0, 1], [1, 0]]) > 0)
    g = np.isin(np.arange(1000) // 2, chosen)
    scorers = resampling(residual, clusters=Clusters(Empirical(residual), residual, links)), resampling(residual)
    return [np.exp(scored(scorer, g, tail="saddlepoint").outcomes.log_pvalue[0]) for scorer in scorers]


def test_clusters_only_raise_a_p_value_and_only_for_a_rare_variant():
    clustered, single = with_and_without_clusters(0.9, np.arange(20, 25))
    assert clustered > 10 * single
    for correlation, chosen in (-0.5, np.arange(6)), (0.9, np.arange(0, 450, 3)):
        clustered, single = with_and_without_clusters(correlation, chosen)
        assert clustered == single < 0.01


def test_firths_estimate_of_a_small_effect_is_on_the_one_step_scale_under_a_variance_ratio():
    y, g = np.repeat([1.0, 0, 1, 0], [110, 90, 190, 210]), np.arange(600) < 200
    scorer = logistic(y, variance_ratios=(0.6,))
    firth, one_step = (scored(scorer, g, tail="normal", firth_below=limit) for limit in (1, 0))
    assert firth.beta[0] != one_step.beta[0]
    np.testing.assert_allclose([firth.beta, firth.standard_error], [one_step.beta, one_step.standard_error], rtol=0.02)
