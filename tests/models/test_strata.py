import numpy as np
import pytest

from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import build_design
from pyspacrt.models.regressors import Regressors
from pyspacrt.models.strata import _cut, _uneven_covariates, unbiasing_factors, variance_strata


def sizes_of(log_variance):
    return np.bincount(_cut(log_variance)).tolist()


def test_strata_are_narrow_but_neither_small_nor_many():
    assert 4 <= len(sizes_of(np.linspace(0, 1, 5000))) <= 6
    assert min(sizes_of(np.linspace(0, 3, 450))) >= 100
    assert 14 <= len(sizes_of(np.linspace(0, 10, 10_000))) <= 18


def test_a_small_group_beside_a_gap_is_a_stratum_unless_it_is_tiny():
    assert sizes_of(np.repeat([0.0, 2], [300, 40])) == [300, 40]
    assert sizes_of(np.repeat([0.0, 2], [300, 10])) == [310]


def test_variances_that_differ_by_rounding_stay_together():
    noise = np.random.default_rng(0).normal(0, 1e-14, 500)
    assert sizes_of(np.repeat([0.0, 0.5], [60, 440]) + noise) == [500]


def test_groups_with_next_to_no_variance_share_a_stratum():
    group = np.repeat(["a", "b", "c"], 200)
    residual = np.tile([-1.0, 1], 300) * np.repeat([0, 1e-5, 1], 200)
    covariates = parse_covariates(group, 600)
    stratum, _ = variance_strata(build_design(covariates), residual, covariates)
    assert stratum.tolist() == [0] * 400 + [1] * 200


def test_noise_rarely_looks_uneven_along_any_of_many_covariates():
    rng = np.random.default_rng(1)
    covariates = parse_covariates(rng.normal(size=(600, 30)), 600)
    assert sum(bool(_uneven_covariates(covariates, np.abs(rng.normal(size=600)))) for _ in range(60)) <= 8


def test_equal_variances_rarely_give_strata():
    rng = np.random.default_rng(2)
    covariates = parse_covariates(rng.normal(size=(300, 8)), 300)
    design = build_design(covariates)
    assert sum(variance_strata(design, rng.normal(size=300), covariates)[0].any() for _ in range(60)) <= 8


@pytest.mark.parametrize("sizes", [[60], [20, 40]])
def test_the_factors_undo_the_shrinking_of_centred_residuals(sizes):
    stratum = np.repeat(np.arange(len(sizes)), sizes)
    z = np.random.default_rng(3).normal(size=(60, 5))
    for s in range(len(sizes)):
        z[stratum == s] -= z[stratum == s].mean(axis=0)
    x = np.c_[np.ones(60), z]
    centring = np.eye(60) - (stratum[:, None] == stratum) / np.array(sizes)[stratum]
    variances = np.sum((centring @ (np.eye(60) - x @ np.linalg.pinv(x))) ** 2, axis=1)
    found = unbiasing_factors(Regressors.of(build_design(parse_covariates(z, 60))), 6, np.ones(60), stratum)
    assert found == pytest.approx(sizes / np.bincount(stratum, variances), rel=1e-9)


def test_a_variance_that_rises_towards_both_ends_puts_them_in_the_top_stratum():
    z = np.linspace(-1, 1, 1000)
    covariates = parse_covariates(z, 1000)
    residual = np.random.default_rng(4).normal(size=1000) * np.exp(2 * z**2)
    stratum, is_curved = variance_strata(build_design(covariates), residual, covariates)
    assert is_curved and stratum[0] == stratum[-1] == stratum.max() > stratum[500]
