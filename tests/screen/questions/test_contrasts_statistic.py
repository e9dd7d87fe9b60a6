import numpy as np
import pytest
from scipy import optimize, stats

from pyspacrt.screen.noise.moderation import Extra
from pyspacrt.screen.pair_tests.rates import PairRates, Rate
from pyspacrt.screen.questions.contrasts import equal_folds, product_of_folds
from pyspacrt.tails.sides import chi_square_log_tails

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def nb_log_likelihood(rates, means):
    size = 1 / rates.quadratic
    return stats.nbinom.logpmf(np.rint(rates.observed / rates.linear), size, size / (size + means / rates.linear)).sum()


@pytest.mark.parametrize("counts", [[900, 300, 200, 120], [500, 40, 60, 0], [2000, 9000, 700, 800]])
def test_the_interaction_s_statistic_is_the_negative_binomial_likelihood_ratio(counts):
    expected = np.array([[1000.0], [400], [300], [350]])
    rates = Rate(np.array(counts)[:, None] / expected, 1 / expected, np.array([[1e-3], [3e-3], [2e-3], [4e-3]]))
    design = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]])
    null = optimize.minimize(lambda b: -nb_log_likelihood(rates, np.exp(design @ b)[:, None]), np.zeros(3))
    ratio = 2 * (nb_log_likelihood(rates, np.maximum(rates.observed, 1e-12)) + null.fun)
    found = product_of_folds(rates, np.zeros((4, 1)), np.full((4, 1), 100), np.zeros(1))
    assert found.chi_square[0] == pytest.approx(ratio, rel=0.03)


def test_the_groups_statistic_is_poisson_s_deviance_without_dispersion():
    import statsmodels.api as sm

    counts, expected = np.array([[300, 0, 900], [2000, 400, 5000]]), np.array([[500.0, 60, 1100], [2100, 380, 5200]])
    design = np.column_stack([np.tile(np.eye(3), (2, 1)), np.repeat([1, 0], 3)])
    fit = sm.GLM(counts.ravel(), design, sm.families.Poisson(), exposure=expected.ravel()).fit()
    fields = *(counts / expected), expected[0], expected[0], expected[1], expected[1], *np.zeros((3, 3))
    found = equal_folds(
        PairRates(*(field[:, None] for field in fields)), Extra.systematic(np.zeros((3, 1))), np.ones((3, 1), bool)
    )
    assert found.contrast.chi_square[0] == pytest.approx(fit.deviance, rel=0.01)
    assert found.common_fold[0] == pytest.approx(np.exp(fit.params[-1]), rel=1e-5)


def test_a_chi_square_tail_keeps_its_logarithm():
    import mpmath

    values, freedom = np.array([3.0, 2000, 1e5]), np.array([2.0, 7, 40])
    truth = [
        float(mpmath.log(mpmath.gammainc(k / 2, x / 2, regularized=True))) for x, k in zip(values, freedom, strict=True)
    ]
    assert chi_square_log_tails(values, freedom) == pytest.approx(truth, abs=1e-4)


def test_no_class_has_less_dispersion_than_the_control_cells_show():
    ones = np.ones((2, 1))
    treated, counts, cells = np.array([[1], [1.05]]), 1e9 * ones, 1e4 * ones
    rates = PairRates(treated, ones, counts, cells, counts, cells, 0 * ones, 0 * ones, control_dispersion=ones)
    found = equal_folds(rates, Extra.systematic(0 * ones), ones > 0).contrast
    assert found.chi_square == pytest.approx(np.log(1.05) ** 2 / (4 / 1e4), rel=0.01)


def one_small_class(n_classes):
    """Classes x outcomes of rates and expected counts, and each outcome's chance. The last class is Poisson(4)."""
    counts = np.arange(30)
    rates, expected = np.ones((n_classes, 30)), np.full((n_classes, 30), 1e5)
    rates[-1], expected[-1] = counts / 4, 4
    return rates, expected, stats.poisson.pmf(counts, 4)


def test_the_groups_statistic_has_the_mean_one_with_a_small_total():
    rates, expected, chances = one_small_class(2)
    ones = np.ones(rates.shape)
    fields = rates, ones, expected, 1e9 * ones, 1e5 * ones, 1e9 * ones, *np.zeros((3, *rates.shape))
    found = equal_folds(PairRates(*fields), Extra.systematic(0 * ones), ones > 0).contrast
    assert chances @ found.chi_square == pytest.approx(1, abs=0.035)


def test_the_interaction_s_statistic_has_the_mean_one_with_a_small_total():
    rates, expected, chances = one_small_class(4)
    found = product_of_folds(Rate(rates, 1 / expected, 1e-7 * np.ones((4, 30))), 0 * rates, expected, np.zeros(30))
    assert chances @ found.chi_square == pytest.approx(1, abs=0.035)


def test_uncertain_noise_makes_an_interaction_s_test_a_t_test():
    variance = stats.invgamma(5, scale=5 * 0.01**2)  # 10 degrees of freedom, and the scale 0.01.
    rates = Rate(np.exp([[0], [0], [0], [0.04]]), np.full((4, 1), 1e-9), np.full((4, 1), variance.mean() / 4))
    found = product_of_folds(rates, np.zeros((4, 1)), np.ones((4, 1)), np.array([variance.var()]))
    assert np.exp(found.log_pvalue) == pytest.approx(2 * stats.t.sf(4, 10), rel=0.03)
