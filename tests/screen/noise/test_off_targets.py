import numpy as np
import pytest
from scipy import stats

from pyspacrt.screen.noise.control_contrasts import Deviations
from pyspacrt.screen.noise.off_targets import OffTargets, _refitted, fitted_off_targets

ERROR = 0.02
"""The standard error that a guide's cells explain."""


def normal(sd, n_genes=20, n_guides=20):
    """Each gene has the same normal quantiles, in an order of its own."""
    quantiles = stats.norm.ppf((np.arange(n_guides) + 0.5) / n_guides)
    return sd * np.random.default_rng(0).permuted(np.tile(quantiles / quantiles.std(), (n_genes, 1)), axis=1)


def deviations(values):
    return Deviations(values, np.full(values.shape, ERROR**2), np.ones(values.shape))


def fitted(values, accidents=0):
    n_genes, n_guides = values.shape
    is_typical = np.arange(n_guides) >= accidents
    return fitted_off_targets(deviations(values), np.ones(n_guides), np.zeros((n_genes, 2)), is_typical)


def test_the_slab_s_density_is_log_normal():
    values = np.array([-0.6, 0, 2.0])
    truth = 0.2 / 0.8 * stats.lognorm.pdf(1 + values, 0.5) * np.sqrt(2 * np.pi)
    assert np.exp(OffTargets(0.2, 0.16).log_odds(values, np.full(3, 0.09))) == pytest.approx(truth)


def test_any_of_a_target_s_guides_may_have_a_rare_effect():
    guides = np.array([1, 4])
    slab = OffTargets(0.05, 0.3).slab(1 / guides, guides)
    assert slab.chance == pytest.approx(stats.binom.sf(0, guides, 0.05))
    assert slab.chance * slab.variance == pytest.approx(0.05 * 0.3 / guides)


def test_one_guide_without_a_count_does_not_decide_the_size_of_rare_effects():
    values = normal(ERROR)
    values[:, :2] = np.expm1(normal(0.8, 1, 40)).reshape(20, 2)
    values[0, 2] = -1
    assert fitted(values).variance == pytest.approx(0.8**2, rel=0.5)


def test_normal_effects_make_no_slab():
    assert fitted(normal(0.05)) is None


def test_rare_effects_are_told_from_the_normal_ones_beside_them():
    values = normal(0.08)
    values[np.arange(8), np.arange(8)] = np.expm1([-0.8, 0.8] * 4)
    assert fitted(values) == pytest.approx((8 / values.size, 0.8**2), rel=0.4)


def test_an_accident_is_no_evidence_of_a_slab_but_counts_in_its_estimate():
    values = normal(ERROR)
    values[:6, 0] = 0.8
    assert fitted(values, accidents=1) is None
    values[6:12, 1] = 0.8
    assert fitted(values, accidents=1).chance == pytest.approx(12 / values.size, rel=0.2)


@pytest.mark.parametrize(("sd", "outliers"), [(ERROR, (4.6, 5.6, 9)), (0.06, (4.8, 5.2, 5.6))])
def test_the_slab_of_one_outlier_grows_from_nothing_with_the_evidence(sd, outliers):
    values, found = normal(sd), []
    for z in outliers:
        values[0, values[0].argmax()] = z * sd
        found.append(fitted(values))
    weak, middling, clear = found
    assert weak is None and middling.chance < 0.8 * clear.chance


def test_a_deviation_has_no_part_in_the_variance_that_it_is_judged_by(monkeypatch):
    variances = []
    monkeypatch.setattr(OffTargets, "fit", lambda values, predicted, *_: (variances.append(predicted[0, 0]), 0))
    values = normal(0.1, 1, 10)
    for values[0, 0] in (0, 0.3):
        _refitted(OffTargets(1e-9, 1.0), deviations(values), np.ones(10), np.zeros((1, 2)))
    assert variances[1] == pytest.approx(variances[0], rel=0.1)
