"""Each way to a logistic coefficient, against statsmodels or the log odds ratio of a table."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

from pyspacrt.gwas.scoring.effects import Effects
from pyspacrt.gwas.scoring.refitting import refit
from pyspacrt.kernels.variants.carriers import SEPARATION_PENALTY
from pyspacrt.models.firth import fit_firth
from pyspacrt.models.regressors import LeastSquares
from tests.support.small_scorers import linear_model, logistic_model, variants_of


def estimates(model, g, by_firth=False):
    variants = variants_of(g)
    return Effects(model, len(g)).estimate(variants, None, np.full(variants.places.size, by_firth)).beta


def table(*counts):
    """y and g, from the carriers' cases and controls, and then the others'."""
    return np.repeat([1.0, 0, 1, 0], counts), np.repeat([1.0, 1, 0, 0], counts)


def log_odds_ratio(*counts):
    return np.log(counts) @ [1, -1, -1, 1]


def refitted(y, g, start, correction):
    model = logistic_model(y)
    return refit(model, LeastSquares(model.regressors, model.information), g - g.mean(), start, correction).beta


def test_a_large_effect_has_an_unrelated_covariate_refitted():
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=(2000, 2)), rng.binomial(1, 0.4, 2000)
    y = rng.binomial(1, special.expit(2 * x[:, 0] + 3 * g - 1))
    fit = sm.Logit(y, np.c_[g, np.ones(2000), x]).fit(disp=0)
    assert estimates(logistic_model(y, x), g)[0] == pytest.approx(fit.params[0], abs=0.05 * fit.bse[0])


def test_a_genotype_that_the_covariates_explain_has_no_effect_size():
    rng = np.random.default_rng(1)
    g = rng.binomial(2, 0.3, (100, 8))
    assert np.isnan(estimates(linear_model(rng.normal(size=100), g), g)).all()


def test_a_refit_converges_where_one_step_would_overshoot_far():
    y, g = table(1, 997, 1, 1)
    y, g, is_home = np.r_[y, np.arange(2000) < 20], np.r_[g, np.zeros(2000)], np.arange(3000) < 1000
    found = estimates(logistic_model(y, is_home), g, by_firth=True)[0]
    assert found == pytest.approx(log_odds_ratio(1.5, 997.5, 1.5, 1.5), rel=1e-3)


def test_a_common_variant_without_cases_is_given_half_a_case():
    y, g = table(0, 400, 30, 570)
    assert estimates(logistic_model(y), g)[0] == pytest.approx(log_odds_ratio(0.5, 399.5, 29.5, 570.5), abs=0.1)


def test_a_penalised_null_fit_still_leads_to_the_maximum_likelihood():
    rng = np.random.default_rng(2)
    x, g = rng.normal(size=(400, 10)), rng.binomial(1, 0.25, 400)
    y = rng.binomial(1, special.expit(x[:, 0] + 1.2 * g - 3.3))
    design = np.c_[np.ones(400), x]
    mean = special.expit(design @ fit_firth(design, y).coefficients)
    found = estimates(replace(logistic_model(y, x, mean), is_penalised=True), g)[0]
    fit = sm.Logit(y, np.c_[g, design]).fit(disp=0)
    assert found == pytest.approx(fit.params[0], abs=0.01 * fit.bse[0])


def test_firths_estimate_adds_a_half_to_each_cell_of_a_table():
    assert refitted(*table(4, 1, 3, 92), 0.0, None) == pytest.approx(log_odds_ratio(4.5, 1.5, 3.5, 92.5), rel=1e-5)


def test_a_refit_converges_from_a_start_on_the_wrong_side():
    assert refitted(*table(5, 5, 5, 985), -3.0, 0.0) == pytest.approx(log_odds_ratio(5, 5, 5, 985), abs=0.1)


def test_a_separated_refit_is_large_but_bounded():
    assert 5 < refitted(*table(50, 0, 0, 50), 0.0, 0.0) < 12


def test_firths_estimate_converges_though_the_first_step_is_far_too_long():
    found = refitted(*table(5, 5, 5, 4985), 0.0, None)
    assert found == pytest.approx(log_odds_ratio(5.5, 5.5, 5.5, 4985.5), rel=1e-5)


def test_a_refitted_effect_allows_for_the_random_effects_moving_too():
    """Each sample has a random effect of variance 1, and the truth maximises the penalised likelihood over them all."""
    y, g = table(240, 160, 270, 330)

    def means_at(predictor):
        return optimize.fixed_point(lambda mean: special.expit(predictor + y - mean), y * 0 + 0.5, method="iteration")

    def fitted(design):
        found = optimize.root(lambda beta: (y - means_at(design @ beta)) @ design, np.zeros(design.shape[1]))
        return found.x, means_at(design @ found.x)

    model = logistic_model(y, mean=fitted(np.ones((y.size, 1)))[1])
    model = replace(model, marginal=(model.information / (1 + model.information), None))
    assert estimates(model, g)[0] == pytest.approx(fitted(np.c_[g, np.ones(y.size)])[0][0], rel=0.02)


def test_a_large_effect_of_slight_dosages_has_the_penalty_that_bounds_it():
    """Its standard error is so large that any formula for small effects would seem accurate."""
    y, g = np.resize([1.0, 0.0], 2000), np.r_[0.0125, 0.0119, np.zeros(1998)]

    def loss(beta):
        return SEPARATION_PENALTY * beta**8 / 8 - stats.bernoulli.logpmf(y[:2], special.expit(beta * g[:2])).sum()

    assert estimates(logistic_model(y), g)[0] == pytest.approx(optimize.minimize_scalar(loss).x, rel=0.01)
