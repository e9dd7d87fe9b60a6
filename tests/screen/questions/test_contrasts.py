"""Each correction of the tests of differences and interactions, on the cells that need it."""

import numpy as np
import pytest
from statsmodels.stats.oneway import anova_generic

from pyspacrt.screen.noise.moderation import Extra
from pyspacrt.screen.pair_tests.rates import PairRates, Rate
from pyspacrt.screen.questions.contrasts import equal_folds, product_of_folds
from pyspacrt.screen.questions.interactions import _Classes, _rates

TESTS = 20_000


def rate_and_dispersion(counts, mean):
    """Of cells x tests, where the fit expects this mean."""
    with np.errstate(invalid="ignore"):
        return counts.mean(axis=0) / mean, (counts.var(axis=0, ddof=1) - counts.mean(axis=0)) / counts.mean(axis=0) ** 2


def differences(groups, mean, dispersion, noise=None):
    """Against control cells without number."""
    treated, spreads = np.stack([rate_and_dispersion(counts, mean) for counts in groups], axis=1)
    ones = np.ones(treated.shape)
    cells = ones * [[len(counts)] for counts in groups]
    rates = PairRates(
        treated, ones, cells * mean, cells, 1e9 * ones, 1e9 * ones, spreads, dispersion * ones, dispersion * ones
    )
    return equal_folds(rates, noise or Extra.systematic(0 * ones), ones > 0).contrast


def knocked_down(rng, cells, escaping, fold=0.1, mean=20):
    folds = np.where(rng.random((cells, TESTS)) < escaping, 1, fold)
    return folds * mean * rng.gamma(10, 0.1, folds.shape)


def over_the_level(log_pvalues, level=0.01):
    return np.mean(log_pvalues < np.log(level)) / level


def test_bartlett_s_factor_brings_the_mean_deviance_of_a_small_total_to_one():
    from scipy import stats

    counts = np.arange(100.0)
    rate = Rate(counts / 4, np.full(100, 1 / 4), np.zeros(100))
    assert stats.poisson.pmf(counts, 4) @ rate.deviance(1.0) > 1.05
    assert stats.poisson.pmf(counts, 4) @ rate.chi_square(np.ones(100)) == pytest.approx(1, abs=0.035)


def test_one_wild_cell_makes_no_difference():
    rng = np.random.default_rng(0)
    small, large = rng.poisson(5, (20, 2000)), rng.poisson(5, (2000, 2000))
    small[0] = 300
    assert over_the_level(differences([small, large], 5, 0.0).log_pvalue) < 1


def test_a_small_group_that_lacks_the_usual_escaping_cells_makes_no_difference():
    rng = np.random.default_rng(1)
    groups = [rng.poisson(knocked_down(rng, cells, 0.1)) for cells in (15, 200)]
    assert over_the_level(differences(groups, 20, 0.1).log_pvalue) < 1.3


def test_a_dispersion_from_few_cells_makes_the_test_an_f_test():
    rng = np.random.default_rng(2)
    groups = [rng.poisson(50 * rng.lognormal(0, 0.8, (10, 5 * TESTS))) for _ in range(2)]
    assert over_the_level(differences(groups, 50, 0.01).log_pvalue, 0.001) < 0.5


def test_uncertain_noise_gives_welch_s_degrees_of_freedom():
    from scipy import stats

    logs, variances, freedom = np.array([0, 0.004, -0.005]), np.array([1e-6, 2e-6, 4e-6]), np.array([30.0, 20, 12])
    welch = anova_generic(logs, variances * (freedom + 1), freedom + 1, use_var="unequal", welch_correction=False)
    groups = [np.full((5, 1), 1e12 * np.exp(log)) for log in logs]
    noise = Extra(variances[:, None], (2 * variances**2 / freedom)[:, None], np.zeros((3, 1)))
    nu = 4 + welch.df_denom
    truth = stats.f.logsf(welch.statistic * nu / (nu - 2), 2, nu)
    assert differences(groups, 1e12, 0.0, noise).log_pvalue == pytest.approx(truth, rel=0.01)


class NoFit:
    class fits:
        has_added_cells = True

    from_the_fit = np.ones(1)


def interactions(classes, mean):
    observed, spreads = np.stack([rate_and_dispersion(counts, mean) for counts in classes], axis=1)
    cells = np.ones(observed.shape) * [[len(counts)] for counts in classes]
    found = _Classes(observed, 1 / (cells * mean), 1 / cells, spreads, np.ones(cells.shape))
    none = np.zeros(cells.shape[1])
    rates, estimated = _rates(NoFit, none.astype(int), found, none + 0.1, Extra.systematic(none))
    return product_of_folds(rates, estimated, cells, none).log_pvalue


def test_doubles_that_lack_the_usual_escaping_cells_make_no_interaction():
    rng = np.random.default_rng(3)
    both = knocked_down(rng, 20, 0.1, mean=300) * np.where(rng.random((20, TESTS)) < 0.1, 1, 0.1)
    classes = [knocked_down(rng, 150, escaping, mean=300) for escaping in (1, 0.1, 0.1)]
    assert over_the_level(interactions([rng.poisson(means) for means in (*classes, both)], 300)) < 1.3
