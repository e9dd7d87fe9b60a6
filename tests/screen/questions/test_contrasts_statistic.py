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
