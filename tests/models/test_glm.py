import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

from pyspacrt.kernels.fits.dispersion import ml_dispersion
from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.firth import fit_firth
from pyspacrt.models.glm import fit_glm


def design_of(z):
    return build_design(parse_covariates(z, len(z)))


def simulated(seed, n=1500):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 1 + seed % 7))).add_prefix("u")
    frame["skewed"] = rng.exponential(size=n)
    frame["batch"], frame["lane"] = rng.choice(list("abcde"), n), rng.choice(list("xy"), n)
    matrix = sm.add_constant(pd.get_dummies(frame, drop_first=True, dtype=float)).to_numpy()
    offset = rng.normal(size=n) / 2 if seed % 2 else None
    predictor = matrix @ rng.normal(0, 0.4, matrix.shape[1]) + (0 if offset is None else offset)
    return rng, frame, matrix, offset, predictor


@pytest.mark.parametrize("seed", range(7))
def test_every_family_against_statsmodels(seed):
    rng, frame, matrix, offset, predictor = simulated(seed)
    counts = rng.poisson(np.exp(predictor) * rng.gamma(2, 0.5, len(frame))) * 1.0
    families = sm.families
    for family, y, scale, oracle, dispersion in [
        ("binomial", rng.binomial(1, special.expit(predictor - 2)), 1, families.Binomial(), 0),
        ("genotype", rng.binomial(2, special.expit(predictor)), 2, families.Binomial(), 0),
        ("poisson", counts, 1, families.Poisson(), 0),
        ("negative_binomial", counts, 1, families.NegativeBinomial(alpha=0.4), 0.4),
        ("gaussian", predictor + rng.normal(size=len(frame)), 1, families.Gaussian(), "two_step"),
    ]:
        truth = sm.GLM(y / scale, matrix, oracle, offset=offset).fit(tol=1e-14, maxiter=50)
        for z in (frame, matrix[:, 1:]):
            fit = fit_glm(design_of(z), y * 1.0, family, offset, dispersion)
            assert fit.converged and not fit.separated
            assert fit.mean == pytest.approx(scale * truth.fittedvalues, rel=1e-6, abs=0)
    assert fit.dispersion == pytest.approx(truth.scale)


def likelihood_maximiser(y, mean):
    def loss(log_eta):
        return -stats.nbinom.logpmf(y, np.exp(-log_eta), 1 / (1 + np.exp(log_eta) * mean)).sum()

    return np.exp(optimize.minimize_scalar(loss, bounds=(-12, 8), method="bounded", options={"xatol": 1e-10}).x)


@pytest.mark.parametrize(("level", "eta"), [(0.02, 20), (0.5, 1), (30, 0.05), (5e4, 0.3)])
def test_dispersion_maximises_scipys_likelihood(level, eta):
    rng = np.random.default_rng(0)
    mean = level * rng.lognormal(size=4000)
    y = rng.poisson(mean * rng.gamma(1 / eta, eta, mean.size)) * 1.0
    assert ml_dispersion(y, mean) == pytest.approx(likelihood_maximiser(y, mean), rel=2e-5, abs=0)


def test_two_step_and_joint_fits_against_statsmodels():
    rng, frame, matrix, _, predictor = simulated(2)
    y = rng.poisson(np.exp(predictor) * rng.gamma(1, 1, len(frame))) * 1.0
    eta = likelihood_maximiser(y, sm.GLM(y, matrix, sm.families.Poisson()).fit().fittedvalues)
    two_step = sm.GLM(y, matrix, sm.families.NegativeBinomial(alpha=eta)).fit(tol=1e-13)
    assert fit_glm(design_of(frame), y, "negative_binomial").mean == pytest.approx(
        two_step.fittedvalues, rel=1e-5, abs=0
    )
    joint = sm.NegativeBinomial(y, matrix).fit(np.r_[two_step.params, eta], method="newton", disp=0)
    fit = fit_glm(design_of(frame), y, "negative_binomial", dispersion="joint")
    assert fit.dispersion == pytest.approx(joint.params[-1], rel=1e-6, abs=0)
    assert fit.mean == pytest.approx(joint.predict(), rel=1e-6, abs=0)


def test_without_overdispersion_the_fit_is_poisson():
    rng, frame, *_ = simulated(0)
    y = rng.binomial(3, 0.4, len(frame)) * 1.0
    fit = fit_glm(design_of(frame), y, "negative_binomial")
    assert fit.dispersion == 0
    assert np.array_equal(fit.mean, fit_glm(design_of(frame), y, "poisson").mean)


def test_scale_and_collinearity_do_not_change_the_fit():
    rng = np.random.default_rng(1)
    z = rng.normal(size=(800, 3))
    y = rng.poisson(np.exp(z[:, 0])) * 1.0
    awkward = np.column_stack([z[:, 0] * 1e200, z[:, 1] * 1e-9, z[:, 2] + 1e7, z[:, 0] - z[:, 1], np.full(800, 0.1)])
    design = design_of(awkward)
    assert design.dropped == ("z[3]", "z[4]")
    assert fit_glm(design, y, "poisson").mean == pytest.approx(
        fit_glm(design_of(z), y, "poisson").mean, rel=1e-7, abs=0
    )


def test_separation_reaches_the_limiting_fit():
    rng = np.random.default_rng(2)
    u, flag = rng.normal(size=500), np.arange(500) < 40
    complete = fit_glm(design_of(u), (u > 0.3) * 1.0, "binomial")
    assert complete.separated and np.array_equal(complete.mean, u > 0.3)
    y = rng.binomial(1, 0.3, 500) * ~flag * 1.0
    rest = sm.Logit(y[40:], sm.add_constant(u[40:])).fit(disp=0).predict()
    for coding in (flag, np.where(flag, "a", "b")):
        partial = fit_glm(design_of(pd.DataFrame({"u": u, "flag": coding})), y, "binomial")
        assert partial.separated and partial.mean == pytest.approx(np.r_[np.zeros(40), rest], rel=1e-7, abs=0)


@pytest.mark.parametrize("seed", range(150))
def test_hostile_data_still_solves_the_score_equations(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([12, 60, 3000]))
    z = np.column_stack([rng.standard_cauchy(n), rng.lognormal(0, 2, n), rng.random(n) < 0.03, rng.normal(size=n)])
    family = ["binomial", "poisson", "negative_binomial"][seed % 3]
    y = rng.poisson(rng.choice([2 / n, 0.2, 50]) * np.exp(2 * z[:, 3])) * 1.0
    y[0] += rng.choice([0, 1e5])
    y = np.minimum(y, 1) if family == "binomial" else y
    design = design_of(z)
    fit = fit_glm(design, y, family)
    score = ((y - fit.mean) * fit.score_factor()) @ design.matrix()
    assert fit.converged and np.abs(score).max() < 1e-5 * np.sqrt(1 + y.sum())


def test_firth_adds_a_half_to_each_cell_of_a_two_by_two_table():
    x, y = np.r_[np.ones(5), np.zeros(95)], np.r_[np.ones(15), np.zeros(85)]
    fit = fit_firth(np.column_stack([np.ones(100), x]), y)
    assert fit.coefficients[1] == pytest.approx(np.log(5.5 / 0.5 * 85.5 / 10.5), rel=1e-6, abs=0)
