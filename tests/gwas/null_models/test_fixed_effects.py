import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pyspacrt as ps
from pyspacrt.gwas.null_models import fixed_effects
from pyspacrt.gwas.null_models.fixed_effects import glm_fit, glm_null
from pyspacrt.models.newton import FitError
from tests.support.small_traits import trait_and_context


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_a_trait_that_is_among_its_covariates_is_refused(family):
    y = np.arange(40) % 2 * 1.0
    with pytest.raises(FitError, match="explain it completely"):
        glm_fit(*trait_and_context(y, family, y))


def test_a_fit_that_did_not_converge_is_refused(monkeypatch):
    data = trait_and_context(np.arange(40) % 5, "poisson")
    unfinished = replace(glm_fit(*data), converged=False)
    monkeypatch.setattr(fixed_effects, "fit_glm", lambda *_: unfinished)
    with pytest.raises(FitError, match="did not converge"):
        glm_fit(*data)


def named_outliers(y):
    with warnings.catch_warnings(record=True, action="always") as caught:
        glm_fit(*trait_and_context(y, "gaussian"))
    return {int(name) for warning in caught for name in re.findall(r"'(\d+)' has", str(warning.message))}


@pytest.mark.parametrize(("n", "expected"), [(200, set(range(6))), (20, set())])
def test_several_outliers_are_named_unless_they_are_much_of_the_cohort(n, expected):
    assert named_outliers((-1.0) ** np.arange(n) * np.where(np.arange(n) < 6, 8, 1)) == expected


def test_a_long_tail_has_no_outliers():
    assert not named_outliers(stats.lognorm.ppf((np.arange(500) + 0.5) / 500, 1))


def misfits_poisson(y, covariates=None):
    trait, context = trait_and_context(np.round(y), "poisson", covariates)
    with warnings.catch_warnings(record=True, action="always") as caught:
        null = glm_null(trait, context, glm_fit(trait, context))
    is_bootstrap = null.strata is not None
    assert ["varies more" in str(warning.message) for warning in caught] == [True] * is_bootstrap
    return is_bootstrap


def test_counts_misfit_by_their_variance_alone_or_by_their_skew_alone():
    levels = (np.arange(400) + 0.5) / 400
    assert not misfits_poisson(stats.poisson.ppf(levels, 100))
    assert misfits_poisson(stats.norm.ppf(levels, 100, 13))
    assert misfits_poisson(stats.expon.ppf(levels, 90, 10))  # Its mean and its variance are 100.


def test_many_covariates_do_not_hide_a_doubled_variance():
    rng = np.random.default_rng(0)
    covariates, noise = rng.normal(size=(200, 99)), rng.normal(0, 20, 200)
    assert not misfits_poisson(400 + noise, covariates)
    assert misfits_poisson(400 + np.sqrt(2) * noise, covariates)


@pytest.mark.parametrize(("twos", "is_overdispersed"), [(8, False), (14, True)])
def test_sparse_counts_misfit_when_fishers_index_of_dispersion_says_so(twos, is_overdispersed):
    y = np.repeat([2, 1, 0], [twos, 200 - 2 * twos, 3800 + twos])
    p_value = stats.chi2.sf(y.size * y.var() / y.mean(), y.size - 1)
    assert misfits_poisson(y) == (p_value < 0.001) == is_overdispersed


def test_counts_of_a_small_group_with_more_variance_at_its_own_variants():
    rng, n, size = np.random.default_rng(0), 4000, 20
    in_group = np.arange(n) < size
    genotypes = np.zeros((n, 200), np.int8)
    genotypes[:size] = rng.binomial(2, 0.15, (size, 200))
    y = np.where(in_group, 100 + 20 * (-1) ** np.arange(n), rng.poisson(100, n))
    with warnings.catch_warnings(action="error", category=UserWarning):  # The counts as a whole fit their family.
        table = ps.run_gwas(genotypes, y, in_group, family="poisson", threads=1)
    assert np.mean(table["z"] ** 2) == pytest.approx(1, abs=0.25)


def test_the_variance_of_misfit_counts_follows_their_offset():
    exposure = np.repeat([2.0, 20.0], 500)
    y = 3 * np.random.default_rng(0).poisson(exposure)
    trait, context = trait_and_context(y, "poisson", columns={"offset": np.log(exposure)})
    with pytest.warns(UserWarning, match="varies more"):
        null = glm_null(trait, context, glm_fit(trait, context))
    np.testing.assert_allclose(null.variances, 9 * exposure, rtol=0.2)
