import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse

from pyspacrt.gwas.allele_filters import Filters
from pyspacrt.qtl.adjusted_variants import Dosages, adjust
from pyspacrt.qtl.pairs import _variance_ratios, score_pairs
from pyspacrt.tails.options import TailOptions

OPTIONS = TailOptions(two_sided="outward", refine_below=1e-300)


def adjusted(calls, donors):
    return adjust(Dosages(np.asarray(calls, np.float32), None), donors, Filters(0, 0, 1))


def test_the_variance_ratio_is_that_of_refits_without_each_donor(donors_with):
    rng = np.random.default_rng(0)
    n = 120
    columns = np.column_stack([np.arange(n) < 30, rng.normal(size=(n, 4))])
    donors = donors_with(columns)
    calls = rng.binomial(2, 0.1 + 0.05 * columns[:, 0], (20, n))
    residuals = donors.design.least_squares.residual(rng.normal(size=n) * (1 + 3 * columns[:, 0]))
    fits = [sm.OLS(own, sm.add_constant(columns)).fit() for own in calls]
    squares = residuals**2 / (1 - fits[0].get_influence().hat_matrix_diag)
    expected = []
    for own, fit in zip(calls, fits, strict=True):
        left_out = own - own.mean() - fit.get_influence().resid_press
        expected.append(1 + (1 - own.mean()) * np.average(left_out, weights=squares) / (fit.ssr / n))
    found = _variance_ratios(adjusted(calls, donors), residuals, donors)
    assert found.max() > 1.3 and found == pytest.approx(np.maximum(expected, 1))


@pytest.mark.parametrize("as_lead", [False, True], ids=["a batch", "a lead"])
def test_a_variant_that_differs_from_a_covariate_in_one_donor_is_a_singleton(donors_with, as_lead):
    rng = np.random.default_rng(1)
    n = 200
    covariate = 1.0 * (np.arange(n) < 80)
    proxy = covariate + (np.arange(n) == n - 1)
    given = donors_with(covariate[:, None])
    residuals = given.design.least_squares.residual(rng.normal(size=n) + 12 * (np.arange(n) == n - 1))
    if as_lead:
        donors = donors_with(np.empty((n, 0)))
        variants = adjusted([covariate, proxy], donors)
        variants = variants.given(variants.adjusted[0], variants.shapes.values[0])
        pairs = score_pairs(variants, residuals, np.ones(n), donors, OPTIONS, [0])
    else:
        pairs = score_pairs(adjusted([covariate, proxy], given), residuals, np.ones(n), given, OPTIONS)
    assert pairs.rows.tolist() == [1] and 0.5 / n < np.exp(pairs.log_pvalue[0]) < 3 / n


def test_a_second_signal_in_relatives_is_that_of_generalised_least_squares(donors_with):
    rng = np.random.default_rng(2)
    n = 100
    grm = sparse.csc_array(np.kron(np.eye(n // 4), (1 + np.eye(4)) / 2))
    donors = donors_with(rng.normal(size=(n, 2)), grm)
    lead = rng.binomial(2, 0.4, n)
    other = np.where(rng.random(n) < 0.6, lead, rng.binomial(2, 0.4, n))
    variants = adjusted([lead, other], donors)
    y = rng.multivariate_normal(np.zeros(n), 0.7 * grm.toarray() + 0.3 * np.eye(n))
    residuals = donors.with_covariates(1.0 * lead[None]).design.least_squares.residual(y)
    given = variants.given(variants.adjusted[0], variants.shapes.values[0])
    pairs = score_pairs(given, residuals, np.ones(n), donors, TailOptions(tail="normal"), [0])

    vectors = donors.spectrum.vectors
    precisions, cluster_size = donors.spectrum.covariance(residuals @ vectors)
    fit = sm.WLS(y @ vectors, vectors.T @ np.column_stack([other, lead]), precisions).fit()
    found = pairs.slope[0], pairs.slope_error[0], np.exp(pairs.log_pvalue[0])
    assert found == pytest.approx((fit.params[0], fit.bse[0], fit.pvalues[0]), rel=1e-5)
    assert 1.5 < cluster_size < 2.5
