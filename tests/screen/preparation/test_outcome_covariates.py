import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from pyspacrt.models.covariates import Covariates, parse_covariates
from pyspacrt.screen.preparation.outcome_covariates import _squared_z_scores, warn_of_labels, warn_of_predicted


def is_named(treated_by_level, level_size):
    has = (np.arange(level_size) < np.array(treated_by_level)[:, None]).ravel()
    levels = pd.Categorical(np.repeat(np.arange(len(treated_by_level)), level_size))
    suspects = parse_covariates(pd.DataFrame({"state": levels}), has.size)
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_predicted(suspects, Covariates(has.size), sparse.csc_array(has[:, None] * 1.0), np.array(["A"]))
    return any("differs in the cells" in str(warning.message) for warning in caught)


def test_a_few_cells_in_one_level_are_put_down_to_chance():
    assert is_named([30, 0], 500) and not is_named([5, 0], 500)


def test_many_levels_do_not_make_a_small_shift_large():
    assert is_named([9, 1] * 100, 50) and not is_named([8, 2] * 100, 50)


def test_a_number_s_statistic_is_that_of_its_correlation_with_the_target():
    has = np.arange(200) < 100
    values = np.where(has, 0.5, np.random.default_rng(0).normal(size=200))
    found = _squared_z_scores(values - values.mean(), sparse.csc_array(has[:, None] * 1.0))
    assert found == pytest.approx(200 * stats.pearsonr(has * 1.0, values).statistic ** 2)


def test_one_outlying_cell_raises_no_alarm():
    values = np.r_[1000, np.zeros(999)]
    assert _squared_z_scores(values - values.mean(), sparse.csc_array((np.arange(1000) < 10)[:, None] * 1.0)) < 2


def test_a_factor_labels_a_target_if_four_fifths_of_each_are_the_other():
    def labels(in_level, level_size):
        """The target has the first 100 cells."""
        level = np.roll(np.arange(1000) < level_size, 100 - in_level)
        covariates = parse_covariates(pd.DataFrame({"state": np.where(level, "x", "y")}), 1000)
        with warnings.catch_warnings(action="ignore"):
            return warn_of_labels(covariates, sparse.csc_array((np.arange(1000) < 100)[:, None] * 1.0), np.array(["A"]))

    assert labels(81, 100) == ["state"] and labels(79, 79) == labels(100, 130) == []
