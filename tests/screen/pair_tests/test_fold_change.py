import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

import pyspacrt as ps


def confounded(n, intercept, fold, genes, size=2):
    rng = np.random.default_rng(n)
    z = rng.normal(size=n)
    x = rng.random(n) < special.expit(intercept + z)
    mean = 5 * np.exp(z / 2) * np.where(x, fold, 1)
    return rng.negative_binomial(size, size / (size + mean[:, None]), (n, genes)), x * 1, z


@pytest.mark.slow
@pytest.mark.parametrize(("n", "intercept", "fold"), [(2000, -2.2, 2), (1000, -3.8, 0.3), (400, -1, 10)])
@pytest.mark.parametrize("route", [{}, {"control_targets": ["1"]}, {"test": "score"}])
def test_intervals_cover_when_a_covariate_predicts_the_perturbation(n, intercept, fold, route):
    counts, x, z = confounded(n, intercept, fold, 600)
    table = ps.run_screen(
        counts, np.c_[x, 1 - x], z, {"response_id": range(600), "grna_target": 0}, tail="normal", **route
    )
    assert table["fold_change"].mean() == pytest.approx(fold, rel=0.02)
    assert 0.92 < ((table["fold_change"] - fold).abs() < 1.96 * table["se_fold_change"]).mean() < 0.98


def test_a_large_sample_agrees_with_the_glm_and_one_step_does_not():
    counts, x, z = confounded(50_000, -1, 3, 1, size=20)
    direct = sm.GLM(counts[:, 0], np.c_[x, np.ones(x.size), z], sm.families.NegativeBinomial(alpha=0.05)).fit()
    fitted, one_step = (ps.run_screen(counts, x[:, None], z, effect_size=own).iloc[0] for own in ("fitted", "one_step"))
    assert fitted["fold_change"] == pytest.approx(np.exp(direct.params[0]), abs=fitted["se_fold_change"])
    assert one_step["fold_change"] < 2.7


def test_the_score_test_reports_the_same_weak_effect_as_the_resampling_test():
    counts, x, z = confounded(300, -1, 1.1, 4)
    score, resampling = (ps.run_screen(counts, x[:, None], z, test=test) for test in ("score", "spacrt"))
    np.testing.assert_allclose(score["fold_change"], resampling["fold_change"], rtol=1e-4)
