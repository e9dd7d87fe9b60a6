import numpy as np
import pytest
from scipy import sparse, stats

from pyspacrt.screen.noise.guide_units import GuideUnits
from pyspacrt.screen.noise.nesting import between_shares


@pytest.fixture
def cells():
    rng = np.random.default_rng(0)
    return rng.choice(7, 400, p=np.arange(2, 9) / 35), rng.choice(3, 400, p=[0.6, 0.3, 0.1])


def test_loadings_are_the_variances_of_each_effect_in_the_contrast_of_cells(cells):
    guide, sample = cells
    members = np.isin(np.arange(7), [4, 5])[:, None] * 1.0
    is_treated, is_control = members[guide, 0] > 0, guide < 4
    treated_shares = np.bincount(sample[is_treated]) / is_treated.sum()
    weights = is_treated / is_treated.sum() - is_control * (treated_shares / np.bincount(sample[is_control]))[sample]
    unit = 3 * guide + sample
    of_units, sizes = np.bincount(unit, weights), np.bincount(unit)
    truth = [
        weights @ weights,
        np.sum(np.bincount(guide, weights) ** 2),
        of_units @ of_units,
        of_units**2 @ ((sizes - 1) / np.maximum(sizes, 1) ** 2),
    ]
    units = GuideUnits(sparse.csc_array(np.eye(7)[guide]), sample, True)
    assert units.target_loadings(sparse.csc_array(members), np.flatnonzero(is_control))[0] == pytest.approx(truth)


def test_a_control_guide_is_compared_with_the_others_and_guides_in_one_cell_act_as_one(cells):
    guide, one_sample = cells[0], np.zeros(400, dtype=int)
    assigned = np.column_stack([np.eye(7)[guide], guide == 6])
    members = sparse.csc_array(np.column_stack([np.arange(8) == 0, np.arange(8) >= 6]) * 1.0)
    found = GuideUnits(sparse.csc_array(assigned), one_sample, True).target_loadings(members, np.flatnonzero(guide < 2))
    assert found[0, :2] == pytest.approx([np.sum(1 / np.bincount(guide)[:2]), 2])
    assert found[1, 1] >= 1 + np.sum((np.bincount(guide)[:2] / np.sum(guide < 2)) ** 2)


def test_the_between_share_is_the_adjusted_r_squared(cells):
    import statsmodels.api as sm

    guide, sample = cells
    targets = np.column_stack([(guide == 6) & (sample < 2), guide == 0])
    found = between_shares(sample, sparse.csc_array(targets * 1.0), np.flatnonzero(guide < 3))
    for share, has in zip(found, targets.T, strict=True):
        used = has | (guide < 3)
        assert share == pytest.approx(
            sm.OLS(has[used] * 1.0, np.eye(3)[sample[used]], hasconst=True).fit().rsquared_adj
        )


def test_the_effective_guides_have_the_kurtosis_of_a_target_s_mean():
    guide = np.repeat(np.arange(6), [10, 10, 10, 5, 15, 20])
    units = GuideUnits(sparse.csc_array(np.eye(6)[guide]), 0 * guide, True)
    equal, unequal = units.effective_guides(sparse.csc_array(np.eye(2)[np.arange(6) // 3]))
    every_sign = np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1)
    assert equal == pytest.approx(3)
    assert stats.kurtosis([-1, 1]) / unequal == pytest.approx(stats.kurtosis([5, 15, 20] @ every_sign))
