import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import pyspacrt as ps
from pyspacrt.models.fitters import Dataset
from pyspacrt.models.lasso import lasso_means

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(1200, 2))
X = RNG.binomial(1, special.expit(Z[:, 0] - 2))
Y = RNG.poisson(np.exp(Z[:, 0] - 1 + 0.4 * X) * RNG.gamma(2, 0.5, 1200))
MATRIX = sm.add_constant(Z)
LOGIT, POISSON = sm.Logit(X, MATRIX).fit(disp=0), sm.Poisson(Y, MATRIX).fit(disp=0)


def textbook_upper_tail(p, a, s):
    def tilted(t):
        return special.expit(special.logit(p) + t * a)

    t = optimize.brentq(lambda t: a @ (tilted(t) - p) - s, -20, 20, xtol=1e-15)
    r = np.sign(t) * np.sqrt(2 * (t * s - np.sum(np.log1p(p * np.expm1(t * a)) - t * a * p)))
    u = t * np.sqrt(a**2 @ (tilted(t) * (1 - tilted(t))))
    return stats.norm.sf(r) + stats.norm.pdf(r) * (1 / u - 1 / r)


def test_spacrt_and_gcm_against_statsmodels_fits_and_the_formulas():
    p, a = LOGIT.predict(), Y - POISSON.predict()
    result = ps.spacrt(X, Y, Z, family_y="poisson", alternative="greater")
    assert result.statistic == pytest.approx((X - p) @ a, rel=1e-7, abs=0)
    assert result.pvalue == pytest.approx(textbook_upper_tail(p, a, (X - p) @ a), rel=1e-6, abs=0)
    terms = (X - p) * a
    z = terms.sum() / terms.std() / np.sqrt(terms.size)
    assert ps.gcm(X, Y, Z, family_y="poisson").pvalue == pytest.approx(2 * stats.norm.sf(z), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("family", "oracle", "y"),
    [
        ("binomial", sm.families.Binomial(), np.minimum(Y, 1)),
        ("poisson", sm.families.Poisson(), Y),
        ("negative_binomial", sm.families.NegativeBinomial(alpha=0.5), Y),
        ("gaussian", sm.families.Gaussian(), Y),
    ],
)
def test_score_test_against_statsmodels_and_glm_rr_against_resampling(family, oracle, y):
    offset = Z[:, 1] ** 2 / 5
    null = sm.GLM(y, MATRIX, oracle, offset=offset).fit(tol=1e-13)
    options = {"family": family, "offset": offset, "dispersion": null.scale if family == "gaussian" else 0.5}
    chi2 = null.model.score_test(null.params, exog_extra=X[:, None] * 1.0, observed=False)[0]
    assert ps.score_test(X, y, Z, **options).z ** 2 == pytest.approx(float(np.ravel(chi2)[0]), rel=1e-5, abs=0)
    x = np.roll(X, 3)
    drawn = ps.glm_rr(x, y, Z, tail="monte_carlo", n_resamples=4000, rng=1, **options).pvalue
    for tail in ("saddlepoint", "barndorff_nielsen", "exact", "auto"):
        assert ps.glm_rr(x, y, Z, tail=tail, **options).pvalue == pytest.approx(drawn, abs=0.03)


@pytest.mark.parametrize("family", ["binomial", "genotype", "poisson", "negative_binomial", "gaussian"])
def test_spacrt_agrees_with_dcrt_for_each_predictor_family(family):
    x = np.minimum(
        np.random.default_rng(1).poisson(np.exp(Z[:, 0] - 1)), {"binomial": 1, "genotype": 2}.get(family, 99)
    )
    drawn = ps.dcrt(x, Y, Z, family_x=family, alternative="less", n_resamples=4000, rng=2)
    assert ps.spacrt(x, Y, Z, family_x=family, alternative="less").pvalue == pytest.approx(drawn.pvalue, abs=0.025)


def test_every_form_of_fit_gives_the_same_test():
    expected = ps.spacrt(X, Y, Z, family_y="poisson").pvalue
    for fit_x, fit_y in [
        (LOGIT.predict(), pd.Series(POISSON.predict())),
        (LOGIT, POISSON),
        (
            sm.GLM(X, MATRIX, sm.families.Binomial()).fit(),
            lambda v, z: sm.Poisson(v, sm.add_constant(z)).fit(disp=0).predict(),
        ),
        (LogisticRegression(C=1e12, tol=1e-10), PoissonRegressor(alpha=0, tol=1e-10)),
        (ps.Lasso(penalty=0), ps.Lasso(penalty=0)),
    ]:
        assert ps.spacrt(X, Y, Z, family_y="poisson", fit_x=fit_x, fit_y=fit_y).pvalue == pytest.approx(
            expected, rel=1e-4, abs=0
        )


def test_lasso_meets_its_optimality_conditions_with_more_covariates_than_rows():
    rng = np.random.default_rng(3)
    z = rng.normal(size=(150, 400))
    truth = special.expit(2 * z[:, 0] - 1)
    y = rng.binomial(1, truth) * 1.0
    mean = lasso_means(ps.Lasso(penalty=0.05, standardize=False), y, z, "binomial", None)
    gradient = (y - mean) @ z / 150
    assert mean.mean() == pytest.approx(y.mean(), rel=1e-6, abs=0)
    active = np.abs(gradient) > 0.05 * (1 - 1e-5)
    assert np.abs(gradient).max() == pytest.approx(0.05, rel=1e-5, abs=0)
    slopes, misfit, *_ = np.linalg.lstsq(sm.add_constant(z[:, active]), special.logit(mean), rcond=None)
    assert misfit[0] < 1e-12 and np.all(slopes[1:] * gradient[active] > 0)
    chosen = lasso_means(ps.Lasso(), y, z, "binomial", None)
    assert np.mean((chosen - truth) ** 2) < 0.4 * truth.var()


def test_forest_means_are_out_of_bag_and_are_means_for_counts():
    noise = np.random.default_rng(4).poisson(5, 1200)
    mean = Dataset(X, noise, Z).fit("y", "", "poisson", "random_forest", None, "two_step").mean
    assert mean.mean() == pytest.approx(5, rel=0.05, abs=0) and np.corrcoef(mean, noise)[0, 1] < 0.1


def test_sign_flip_and_wild_bootstrap_against_enumeration():
    x, y, z = X[:14] + Z[:14, 1], Z[:14, 0] + Y[:14], Z[14:28, 0]
    terms = sm.OLS(x, sm.add_constant(z)).fit().resid * sm.OLS(y, sm.add_constant(z)).fit().resid
    picks = np.array(list(itertools.product([0, 1], repeat=14)))
    flipped = np.mean((2 * picks - 1) @ terms >= terms.sum() - 1e-10)
    assert ps.sign_flip(x, y, z, alternative="greater", tail="exact").pvalue == pytest.approx(flipped)
    root = np.sqrt(5)
    chances = np.where(picks, root - 1, root + 1).prod(axis=1) / (2 * root) ** 14
    wild = chances[np.where(picks, 1 + root, 1 - root) / 2 @ terms >= terms.sum()].sum()
    assert ps.wild_bootstrap(x, y, z, alternative="greater", tail="exact").pvalue == pytest.approx(wild)


def test_ties_in_an_intercept_only_model_are_counted():
    x, y = np.r_[np.ones(6), np.zeros(54)], np.r_[np.ones(3), np.zeros(47), np.ones(10)]
    within, outside = np.arange(7)[:, None], np.arange(55)
    chances = stats.binom.pmf(within, 6, y.mean()) * stats.binom.pmf(outside, 54, y.mean())
    truth = chances[9 * within - outside >= 9 * 3 - 10].sum()
    assert ps.glm_rr(x, y, alternative="greater", tail="exact").pvalue == pytest.approx(truth, rel=1e-7, abs=0)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("test", [ps.spacrt, ps.dcrt, ps.gcm, ps.score_test, ps.sign_flip])
def test_nothing_to_test_is_degenerate(test):
    for x, y, z in [(X, 0 * Y, Z), (0 * X, Y, Z), (0 * X + 1, Y, Z), (X, Y, np.c_[Z, X])]:
        result = test(x, y, z)
        assert (result.pvalue, result.status) == (1, "degenerate")


def test_dropped_columns_are_named():
    frame = pd.DataFrame({"a": Z[:, 0], "b": Z[:, 1], "twice": 2 * Z[:, 0], "site": "here"})
    with pytest.warns(UserWarning, match="'site', 'twice'"):
        assert ps.spacrt(X, Y, frame).pvalue == pytest.approx(ps.spacrt(X, Y, Z).pvalue)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"y": np.r_[Y[:-1], np.nan]}, "y must be finite.*row 1199"),
        ({"y": Y - 1}, "y must be raw counts"),
        ({"y": Y / 2}, "y must be raw counts"),
        ({"x": 2 * X}, "x must be binary"),
        ({"y": Y[1:]}, "y has 1199 rows"),
        ({"z": Z[1:]}, "z has shape"),
        ({"z": pd.DataFrame({"batch": ["a"] * 1199 + [None]})}, "'batch' is missing"),
        ({"x": pd.Series(X), "y": pd.Series(Y)[::-1]}, "another order"),
        ({"family_y": "nb"}, "family_y must be one of"),
        ({"fit_x": "forest"}, "fit_x must be one of"),
        ({"fit_x": LOGIT.fittedvalues}, "not linear predictors"),
        ({"fit_x": np.zeros(1200)}, "impossible"),
        ({"dispersion_y": -1}, "dispersion_y"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ps.InputError, match=words):
        ps.spacrt(**{"x": X, "y": Y, "z": Z} | changes)
