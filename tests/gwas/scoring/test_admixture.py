import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

from pyspacrt.gwas.scoring.admixture import AdmixtureScorer
from pyspacrt.gwas.scoring.projected_scorer import ProjectedScorer
from pyspacrt.laws import Empirical
from tests.support.small_scorers import linear_model, null_of, scored

N = 1000


def test_the_rarest_variants_have_the_p_value_of_resampled_residuals():
    residual, pc = np.random.default_rng(0).normal(size=(2, N))
    residual -= residual.mean()
    model = linear_model(residual)
    other = ProjectedScorer(null_of(Empirical(residual), model), N)
    g = np.argsort(np.argsort(residual))[:, None] >= [N - 15, N - 25]
    scorers = AdmixtureScorer(model, pc[:, None], N, other), other
    found, resampled = (scored(scorer, g, tail="saddlepoint").outcomes.log_pvalue for scorer in scorers)
    assert found[0] == pytest.approx(resampled[0]) and abs(found[1] - resampled[1]) > 1


def test_a_constant_added_to_the_residuals_changes_nothing():
    rng = np.random.default_rng(1)
    residual, pcs, g = rng.normal(size=N), rng.normal(size=(N, 2)), rng.binomial(2, [0.005, 0.3], (N, 2))
    scorers = (AdmixtureScorer(linear_model(residual + shift), pcs, N, None) for shift in (0, 2))
    np.testing.assert_allclose(*(scored(scorer, g, tail="normal").outcomes.z for scorer in scorers))


def test_frequencies_far_from_linear_come_from_the_minor_alleles_carriers_on_the_relevant_pc():
    rng = np.random.default_rng(2)
    residual, pc, noise = rng.normal(size=(3, N))
    residual -= residual.mean()
    g = rng.binomial(2, special.expit(2 * pc - 3.5))
    noise = sm.OLS(noise, np.c_[np.ones(N), pc, g]).fit().resid
    f = 1 - np.sqrt(1 - sm.Logit(g > 0, np.c_[np.ones(N), pc]).fit(disp=0).predict())
    z = residual @ (g - 2 * f) / np.sqrt(residual**2 @ (2 * f * (1 - f)))
    scorer = AdmixtureScorer(linear_model(residual), np.c_[pc, noise], N, None)
    np.testing.assert_allclose(scored(scorer, np.c_[g, 2 - g], tail="normal").outcomes.z, [z, -z], atol=1e-4)


def test_linear_frequencies_are_clipped_at_zero():
    rng = np.random.default_rng(3)
    residual, pc = rng.normal(size=(2, N))
    residual -= residual.mean()
    g = rng.binomial(2, np.clip(0.2 + 0.12 * pc, 0, 1))
    f = np.clip(np.polyval(np.polyfit(pc, g / 2, 1), pc), 0, 1)
    found = scored(AdmixtureScorer(linear_model(residual), pc[:, None], N, None), g, tail="normal").outcomes
    assert (f == 0).any() and found.statistic[0] == pytest.approx(residual @ (g - 2 * f))


def test_shrunken_dosages_have_the_p_value_of_resampled_residuals():
    rng = np.random.default_rng(4)
    residual, pc = rng.normal(size=(2, N))
    model, g = linear_model(residual - residual.mean()), 0.3 + rng.binomial(2, 0.3, N) / 2
    other = ProjectedScorer(null_of(Empirical(model.score), model), N)
    scorers = AdmixtureScorer(model, pc[:, None], N, other), other
    np.testing.assert_allclose(*(scored(scorer, g, tail="normal").outcomes.log_pvalue for scorer in scorers))
