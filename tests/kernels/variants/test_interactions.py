"""The interaction test from the carriers, against statsmodels' fits on everyone."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

from pyspacrt.kernels.variants import interactions
from pyspacrt.kernels.variants.interactions import COEFFICIENT, ERROR, SCORE, THIRD, VARIANCE, Cohort, Terms
from pyspacrt.tails.ladder import FAST_ERROR


def logistic(y, *columns):
    return sm.Logit(y, np.column_stack([*columns, np.ones(y.size)])).fit(disp=0)


def from_carriers(g, y, environment, *others):
    """The kernel's results for one variant. The environment is a covariate, with the mean 0 and the variance 1."""
    design, mean = np.column_stack([np.ones(y.size), environment, *others]), logistic(y, environment, *others).predict()
    variance = mean * (1 - mean)
    fits = [sm.WLS(column, design, variance).fit() for column in (g, g * environment)]
    main, product = (fit.resid for fit in fits)
    scores = main @ (y - mean), product @ (y - mean)
    information = variance @ np.c_[main**2, main * product - g * g * environment, product**2]
    nulls = np.r_[scores, information, 1 - information[0] / (variance @ g**2)]

    facts = np.c_[mean, y, environment, np.zeros(y.size)].astype(np.float32)
    cohort = Cohort(facts, np.ascontiguousarray(design[:, 1:], np.float32), float(y.mean()))
    rows = np.flatnonzero(g)
    carriers = np.array([0, rows.size]), rows.astype(np.uint32), g[rows].astype(float)
    coefficients = np.array([[fit.params for fit in fits]], np.float32)
    return interactions.tests_from_carriers(carriers, np.array([0]), np.zeros(1), cohort, coefficients, nulls[None])[0]


def score_test(g, y, environment):
    """With the genotype in the null model: z, and the sum of v |a|^3."""
    fit = logistic(y, g, environment)
    mean = fit.predict()
    variance = mean * (1 - mean)
    a = sm.WLS(g * environment, fit.model.exog, variance).fit().resid
    return a @ (y - mean) / np.sqrt(variance @ a**2), variance @ np.abs(a) ** 3


def simulated(seed, n, carriers, main=0.0, interaction=0.0, intercept=-2.0):
    rng = np.random.default_rng(seed)
    g, environment = 1.0 * (np.arange(n) < carriers), stats.zscore(rng.normal(size=n))
    return g, rng.binomial(1, expit(intercept + g * (main + interaction * environment))), environment


def test_a_rare_variant_s_large_main_effect_is_fitted_from_its_carriers():
    data = simulated(0, 20_000, 20, main=1.5)
    found = from_carriers(*data)
    assert found[ERROR] < FAST_ERROR
    assert found[SCORE] / np.sqrt(found[VARIANCE]) == pytest.approx(score_test(*data)[0], abs=0.005)


def test_the_declared_error_covers_that_of_a_common_variant():
    data = simulated(1, 1000, 200, main=0.7)
    found = from_carriers(*data)
    log_pvalues = stats.norm.logsf([found[SCORE] / np.sqrt(found[VARIANCE]), score_test(*data)[0]])
    assert 1e-4 < np.ptp(log_pvalues) < found[ERROR] < np.inf


def test_the_third_moment_has_the_non_carriers_part():
    g, y, _ = simulated(2, 2000, 1000)
    environment = np.resize([-1.0, 1.0], 2000)
    assert from_carriers(g, y, environment)[THIRD] == pytest.approx(score_test(g, y, environment)[1], rel=0.1)


@pytest.mark.parametrize(("cases", "is_declined"), [(0, False), (2, False), (6, True)])
def test_carriers_who_all_have_the_rarer_outcome_are_left_to_the_pass_over_all_samples(cases, is_declined):
    g, y, environment = simulated(3, 2000, 6)
    y[:6] = np.arange(6) < cases
    assert np.isinf(from_carriers(g, y, environment)[ERROR]) == is_declined


@pytest.mark.parametrize(("spread", "is_declined"), [(0.5, False), (0.05, True)])
def test_a_product_that_is_nearly_a_multiple_of_the_genotype_is_left_to_that_pass(spread, is_declined):
    g, y, environment = simulated(4, 10_000, 20)
    environment[:20] = 2 + spread * environment[:20]
    assert np.isinf(from_carriers(g, y, stats.zscore(environment))[ERROR]) == is_declined


def test_a_product_that_is_a_multiple_of_the_genotype_has_no_variance():
    main, y = np.random.default_rng(5).normal(size=100), 1.0 * (np.arange(100) < 30)
    terms = Terms(main, main / 3, np.full(100, 0.3), y)
    assert interactions.fill_terms(terms, 0.2, 1e-20, np.empty((2, 100)))[VARIANCE] == 0


def test_a_coefficient_with_little_information_is_iterated_until_its_steps_are_short():
    g, y, environment = simulated(592, 1000, 6, interaction=0.5, intercept=-3)
    fit = logistic(y, g * environment, g, environment)
    assert from_carriers(g, y, environment)[COEFFICIENT] == pytest.approx(fit.params[0], abs=0.02 * fit.bse[0])


def test_a_large_coefficient_is_left_to_that_pass_if_some_non_carriers_have_large_fits():
    """One covariate marks two carriers and two others, whose adjusted genotypes are then about -1/2."""
    g, y, environment = simulated(639, 2000, 20, interaction=0.5, intercept=-1)
    fit = logistic(y, g * environment, g, environment)
    found = from_carriers(g, y, environment)
    assert np.isfinite(found[ERROR]) and found[COEFFICIENT] == pytest.approx(fit.params[0], abs=0.03 * fit.bse[0])
    assert np.isinf(from_carriers(g, y, environment, np.isin(np.arange(2000), range(18, 22)))[ERROR])


@pytest.mark.parametrize("score", [2.0, -2.0])
def test_the_carriers_own_coefficient_is_taken_only_on_the_side_of_the_test_s_score(score):
    environment, y = np.linspace(-1, 1, 8), np.array([0.0, 0, 1, 0, 1, 0, 1, 1])
    carriers, others = Terms(np.ones(8), environment, np.full(8, 0.5), y), interactions.Sums(*[0.0] * 5)
    found = interactions.coefficient(carriers, others, carriers, 0.0, np.array([score, 1, 1]), 0.0, 1.0)
    assert found * score > 0
    assert (found == pytest.approx(logistic(y, environment).params[0], abs=0.03)) == (score > 0)
