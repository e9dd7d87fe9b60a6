"""SPAGRM's variance, and its conventions for rare variants."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import pyspacrt as ps
from pyspacrt.gwas.scoring import spagrm
from tests.support.small_scorers import linear_model, regressors_of, scored

N = 1000
ROWS = np.arange(N)
SIBLINGS = sparse.kron(sparse.eye_array(N // 2), [[1, 0.5], [0.5, 1]], format="csc")
UNRELATED = sparse.eye_array(N, format="csc")
SKEWED = np.random.default_rng(0).exponential(size=N) - 1


@pytest.fixture
def scorer_of(monkeypatch):
    """Builds the default scorer with given strata and factors, in place of those that it would estimate."""

    def build(residual, grm=UNRELATED, strata=0 * ROWS, factors=1.0, x=None):
        monkeypatch.setattr(spagrm, "strata_of", lambda *_: (strata, factors, regressors_of(N, x)))
        context = SimpleNamespace(n_file=N, published=False, safeguards=SimpleNamespace(matches_local_variance=False))
        trait = SimpleNamespace(samples=ROWS)
        return spagrm.FamilyScorer(trait, linear_model(residual), grm, sparse.csr_array((N, N)), context)

    return build


def p_values(scorer, g, **settings):
    return np.exp(scored(scorer, g, **settings).outcomes.log_pvalue)


def test_the_variance_is_unbiased_with_many_covariates():
    rng = np.random.default_rng(1)
    x, y, g = rng.normal(size=(120, 20)), rng.normal(size=120), rng.binomial(2, 0.3, 120)
    options = {"family": "gaussian", "tail": "normal"}
    found = ps.run_gwas(g, y, x, method="spagrm", grm=sparse.eye_array(120, format="csc"), **options)["z"][0]
    design = np.c_[np.ones(120), x]
    a, r = (values - design @ np.linalg.lstsq(design, values)[0] for values in (g, y))
    assert found == pytest.approx(a @ r / np.sqrt(a @ a * (r @ r) / (120 - 21)), rel=0.02)


def test_a_stratum_whose_relatives_cancel_keeps_some_variance(scorer_of):
    twins = sparse.kron(sparse.eye_array(N // 2), np.ones((2, 2)), format="csc")
    residual = np.r_[np.tile([1.0, -1], 50), SKEWED[100:]]
    scorer = scorer_of(residual, twins, strata=1 * (ROWS >= 100))
    assert 0.5 < scored(scorer, ROWS == 0, tail="normal").outcomes.z[0] < 5


def test_the_scale_of_a_samples_row_in_the_grm_does_not_matter(scorer_of):
    scale = sparse.diags_array(np.linspace(1, 1.5, N))
    grms = SIBLINGS, (scale @ SIBLINGS @ scale).tocsc()
    np.testing.assert_allclose(*(scored(scorer_of(SKEWED, grm), ROWS < 99, tail="normal").variance for grm in grms))


def test_what_the_covariates_explain_of_the_residuals_does_not_widen_the_tail(scorer_of):
    x = 1.0 * (ROWS < 20)
    residual = np.tile([1.0, -1], N // 2) + 4 * x
    g = np.isin(ROWS, np.arange(100, 130, 2))
    table = scored(scorer_of(residual, x=x), g, tail="saddlepoint")
    # Without the covariate's part, each of about 15 alleles adds 1 or -1, and the carriers' all add 1.
    plain = scored(scorer_of(residual - 4 * x, x=x), g, tail="saddlepoint")
    assert table.outcomes.log_pvalue[0] < np.log(1e-3) > plain.outcomes.log_pvalue[0]


def test_a_singleton_case_has_the_chance_that_some_case_carries_an_allele(scorer_of):
    residual = (ROWS < 10) * (1 + 1e-5 * ROWS)
    scorer = scorer_of(residual)
    # It is the case with the largest residual, and is coded as 1, and as 2 like a male on X.
    found = p_values(scorer, (ROWS == 9)[:, None] * [1, 2], alternative="greater")
    assert found[0] == pytest.approx(found[1], rel=1e-3)
    # The other samples' alleles lower the score a little, so it takes none of them: e^-1 of the time.
    assert 0.3 * 10 / N < found[0] < 1.1 * 10 / N


def test_a_rare_variants_score_is_not_stretched_to_match_a_smaller_variance(scorer_of):
    found = [p_values(scorer_of(1.0 * (ROWS < 10), factors=factor), ROWS == 9)[0] for factor in (1.0, 0.5)]
    assert found[1] == pytest.approx(found[0], rel=0.05)


def test_the_lyapunov_ratio_of_homozygotes_is_bounded(scorer_of):
    residual = SKEWED - SKEWED.mean()
    truth = np.mean(np.abs(residual) ** 3) / residual.std() ** 3 / np.sqrt(5)
    assert truth <= scored(scorer_of(residual), 2 * (ROWS < 5), tail="normal").skew[0] < 1.5 * truth


def test_a_stratum_of_homozygotes_among_slight_dosages_has_a_p_value(scorer_of):
    scorer = scorer_of(SKEWED, strata=1 * (ROWS >= 2))
    assert 0 < p_values(scorer, np.r_[2, 2, np.full(40, 0.2), np.zeros(N - 42)], tail="exact")[0] <= 1
    assert scorer._minor_allele(ROWS[:42], np.r_[2, 2, np.full(40, 0.2)], 0.0).frequencies.max() < 1
