"""The mixed model of samples and the noise that is built on it, from the units' values directly."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse, stats

from pyspacrt.models.covariates import Covariates, Factor
from pyspacrt.screen.noise.held_out import HeldOut
from pyspacrt.screen.noise.sample_model import SampleModel
from pyspacrt.screen.noise.sample_noise import SampleNoise, _with_targets_factors
from pyspacrt.screen.noise.sample_units import SampleUnits, UnitValues
from pyspacrt.screen.noise.shrinkage import TAUS, Variance
from pyspacrt.screen.noise.target_noise import TargetNoise

CELLS = 10
"""The number in each sample."""


def model_of(classes, covariate=None, samples=None):
    """The arguments have an entry for each unit."""
    unit = np.repeat(np.arange(len(classes)), CELLS)
    factor = Factor("sample", unit if samples is None else samples[unit], list(map(str, range(len(classes)))))
    covariates = Covariates(unit.size, [] if covariate is None else [("x", np.array(covariate, dtype=float)[unit])])
    return SampleModel.of(SampleUnits(factor, np.array(classes)[unit], covariates, np.zeros(unit.size), True))


def sets_of(model, *targets):
    """Each target is a list of units. The first class is the controls."""
    unit = model.units.of_cell
    has = np.column_stack([np.isin(unit, target) for target in targets])
    return model.sets(sparse.csc_array(has * 1.0), np.flatnonzero(model.units.classes[unit] == 0))


def found(values, variances):
    values = np.atleast_2d(values)
    variances = np.broadcast_to(variances, values.shape)
    return UnitValues(values, variances, 1 / variances)


def known_noise(model, tau_index=30, unevenness=0.0):
    return SampleNoise(model, np.where(np.arange(TAUS.size) == tau_index, 0, -1e9)[None], 1.0, unevenness)


def test_a_contrast_s_variance_is_that_of_its_weights_between_classes_and_inside_one():
    rng, classes = np.random.default_rng(0), np.repeat([0, 1], [5, 3])
    covariate, variances = rng.normal(size=8) + 2 * classes + 2 * (np.arange(8) < 2), rng.uniform(0.1, 1, 8)
    model = model_of(classes, covariate)
    # The estimate is linear, so the responses of the identity matrix give its weights.
    contrasts = model.contrasts(found(np.eye(8), variances), np.full(8, 0.2), sets_of(model, [5, 6, 7], [0, 1]))
    assert contrasts.variance[0] == pytest.approx((variances + 0.2) @ contrasts.estimate**2)
    truth = sm.WLS(np.eye(8)[0], np.column_stack([classes, np.ones(8), covariate]), 1 / (variances + 0.2)).fit()
    assert contrasts.estimate[0, 0] == pytest.approx(truth.params[0])


def test_a_control_that_a_covariate_fits_exactly_has_no_estimate():
    model = model_of([0] * 4, [1, 0, 0, 0])
    estimate = model.contrasts(found([1.0, 2, 4, 8], 1.0), np.ones(1), sets_of(model, [0], [1])).estimate
    assert np.isnan(estimate).tolist() == [[True, False]]


def test_a_unit_is_on_a_side_if_most_of_its_cells_are():
    cells = np.arange(3 * CELLS)
    has = cells % CELLS < np.repeat([6, 4, 0], CELLS)
    sets = model_of([0, 0, 0]).sets(sparse.csc_array(has[:, None] * 1.0), cells[~has])
    assert sets.treated.toarray().ravel().tolist() == [1, 0, 0] and sets.is_control.tolist() == [False, True, True]


def test_a_residual_s_freedom_is_what_the_hat_matrix_leaves():
    rng, classes = np.random.default_rng(1), np.repeat([0, 1], 3)
    covariate, values = rng.normal(size=(2, 6))
    hat = sm.OLS(values, np.column_stack([np.eye(2)[classes], covariate])).fit().get_influence().hat_matrix_diag
    assert model_of(classes, covariate).residuals(found(values, 1.0), np.ones(1)).freedom[0] == pytest.approx(1 - hat)


def test_targets_that_repeat_their_samples_effects_say_no_more_than_one_of_them():
    values = np.array([0.3, -0.1, 0.2])
    alone = model_of([0] * 3).log_likelihoods(found(values, 0.01))
    model = model_of(np.arange(12) // 3, samples=np.arange(12) % 3)
    assert model.log_likelihoods(found(np.tile(values, 4), 0.01)) == pytest.approx(alone)


def test_stray_cells_give_no_degree_of_freedom():
    sample, classes = np.repeat([0, 1, 2], 100), np.repeat([0, 1], [198, 102])
    units = SampleUnits(Factor("well", sample, list("abc")), classes, Covariates(300, []), np.zeros(300), True)
    assert SampleModel.of(units).freedom == 3 - 2


def factors(values, variance):
    """The kappa of six controls, and of a target in three samples."""
    model, _ = _with_targets_factors(model_of([0] * 6 + [1] * 3), found(values, variance), np.full(len(values), 0.1))
    return model.factors[[0, -1]]


def test_a_target_s_factor_is_the_ratio_of_its_samples_variance_to_the_controls():
    values = np.random.default_rng(2).normal(0, np.repeat([0.1, 0.2], [6, 3]), (150, 9))
    of_controls, of_target = factors(values, 1e-4)
    truth = values[:, 6:].var(axis=1, ddof=1).mean() / values[:, :6].var(axis=1, ddof=1).mean()
    assert of_target / of_controls == pytest.approx(truth, rel=0.1)


def test_the_factors_stay_near_1_where_the_cells_hide_the_samples_noise():
    assert factors(np.random.default_rng(0).normal(0, 0.8, (5, 9)), 1.0) == pytest.approx(1, abs=0.3)


def test_samples_that_agree_exactly_do_not_lose_all_their_noise():
    values = np.random.default_rng(4).normal(0, 0.1, (100, 9)) * (np.arange(9) < 6)
    assert 0.05 < factors(values, 1e-3)[1] < 0.5


def test_uneven_samples_make_a_known_variance_uncertain():
    extra = known_noise(model_of([0, 0]), unevenness=0.5).extra(Variance(np.full(1, 3.0), np.zeros(1)), np.full(1, 2.0))
    assert np.ravel(extra[:2]) == pytest.approx(stats.gamma(2, scale=3 * 2 / 2).stats())


def test_the_estimate_from_cells_has_the_noise_that_a_covariate_of_samples_adds():
    covariate, classes, first = np.array([0, 1, 2, 4, 5, 6.0]), np.repeat([0, 1], 3), np.zeros(1, dtype=int)
    model = model_of(classes, covariate)
    noise = known_noise(model).noise(found(np.zeros(6), 0.01), first, sets_of(model, [3, 4, 5]), first, first)
    design = np.column_stack([classes, np.ones(6), covariate])
    assert noise.extra.variance == pytest.approx(TAUS[30] ** 2 * np.linalg.inv(design.T @ design)[0, 0])


def test_a_gene_that_one_sample_alone_has_gets_no_score_and_a_large_finite_variance():
    model, first = model_of([0, 0, 1, 1]), np.zeros(1, dtype=int)
    values = found([0, 0, 3.0, 0], [0.01, 0.01, 0.01, 100])
    noise = known_noise(model).noise(values, first, sets_of(model, [2, 3]), first, first)
    assert noise.by_samples.z == 0 and 1 < noise.extra.variance < 100


def test_a_confounded_target_gets_no_score():
    model, first = model_of([0, 0, 1, 1], [0, 0, 1, 1]), np.zeros(1, dtype=int)
    noise = known_noise(model).noise(found([0, 0, 3.0, 3], 0.01), first, sets_of(model, [2, 3]), first, first)
    assert noise.by_samples.z == 0


def test_a_sample_is_checked_by_its_externally_studentised_residual():
    model, values = model_of([0] * 12), np.random.default_rng(5).normal(0, 0.1, 12) + 0.5 * np.eye(12)[0]
    noise = SampleNoise(model, model.log_likelihoods(found(values, 1e-6)), 1.0, 0.0)
    score = noise.held_out(found(values, 1e-6), np.zeros(1, dtype=int)).scores[0]
    truth = sm.OLS(values, np.ones(12)).fit().outlier_test()[0, 1]
    assert 2 * stats.norm.sf(score) == pytest.approx(truth, rel=0.1)


def test_a_sample_that_expects_few_counts_is_not_checked():
    values = found(np.zeros(4), 1 / np.array([100, 11, 9, 1]))
    assert known_noise(model_of([0] * 4)).held_out(values, np.zeros(1, dtype=int)).samples.tolist() == ["0", "1"]


def test_the_check_counts_the_p_values_under_a_hundredth():
    checked = HeldOut(stats.norm.isf(np.array([0.009, 0.011, 0.5]) / 2), np.array(list("bac")))
    assert checked.summary() == {"tested": 3, "small": 1, "worst": "b"}


def test_a_contrast_of_classes_is_as_noisy_as_its_noisiest_target_or_the_controls():
    model = replace(model_of(np.arange(8) // 2), factors=np.repeat([1, 0.5, 0.2, 4], 2))
    noise = TargetNoise(None, None, known_noise(model), sets_of(model, [2, 3], [4, 5], [6, 7]), np.zeros(3), False)
    extra = noise.of_classes(np.zeros(2, dtype=int), np.zeros((2, 4)), np.ones(2), np.array([[0, 0], [1, 2]]))
    assert extra.variance == pytest.approx(TAUS[30] ** 2 * np.array([1, 4]))


@pytest.mark.parametrize("has_samples", [False, True])
def test_a_known_variance_adds_to_every_estimate_of_a_response(has_samples):
    model, first = model_of([0, 0, 1, 1]), np.zeros(1, dtype=int)
    noise = TargetNoise(
        None, None, known_noise(model) if has_samples else None, sets_of(model, [2, 3]), 0.0 * first, False
    )
    values = np.random.default_rng(6).normal(size=(1, 4 * CELLS))
    without, with_known = (noise.of_responses(values, first, first, np.full(1, known)) for known in (0.0, 2.0))
    assert with_known.extra.variance - without.extra.variance == pytest.approx(2)
    if has_samples:
        assert with_known.by_samples.extra.variance - without.by_samples.extra.variance == pytest.approx(2)


def test_the_estimate_from_cells_has_the_noise_of_its_weights_on_unequal_samples():
    model, first, counts = model_of([0, 0, 1, 1]), np.zeros(1, dtype=int), np.array([9e3, 1e3, 8e3, 2e3])
    noise = known_noise(model).noise(found(np.zeros(4), 1 / counts), first, sets_of(model, [2, 3]), first, first)
    assert noise.extra.variance == pytest.approx(TAUS[30] ** 2 * np.sum((counts / 1e4) ** 2))


@pytest.mark.parametrize("p_value", [0.02, 1e-6])
def test_samples_that_disagree_get_the_variance_at_which_they_just_agree(p_value):
    model, gap = model_of([0, 0, 1, 1]), 2**0.5 * stats.norm.isf(p_value / 2)
    factor = model.contrasts(found([0, 0, gap, 0], 0.5), np.full(1, 0.5), sets_of(model, [2, 3])).disagreement
    assert 2 * stats.norm.sf(gap / np.sqrt(2 * factor)) == pytest.approx(max(p_value, 0.01))


@pytest.mark.parametrize(("is_panel", "variance"), [(False, 0), (True, 0.3)])
def test_the_error_of_the_depth_counts_for_a_pair_only_in_a_panel(is_panel, variance):
    first, noise = np.zeros(1, dtype=int), TargetNoise(None, None, None, None, np.array([0.3]), is_panel)
    assert noise.of_pairs(None, first, first, first).extra.variance == pytest.approx(variance)
