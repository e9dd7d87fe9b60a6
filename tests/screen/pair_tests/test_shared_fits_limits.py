"""What the shared fits say of targets and genes at the limits of their use."""

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from tests.support.shared_cells import fitted_targets
from validation.rungs import with_summaries


def fit_genes(shared, counts, transform="none"):
    counts = np.ascontiguousarray(counts[:, shared.cells], float)
    return shared.fit_genes(counts, 0.1, transform, np.empty((2, *counts.shape)))


def test_a_target_that_a_covariate_separates_from_some_controls_cannot_share():
    cells = np.arange(240)
    z = np.c_[(cells % 2 == 0) & (cells < 220), np.random.default_rng(0).normal(size=240)]
    shared = fitted_targets(np.c_[(cells >= 200) & (cells < 220), cells >= 220], z, np.arange(200))
    assert shared.is_usable.tolist() == [True, False]


def test_a_gene_that_a_covariate_switches_off_in_the_controls_is_not_extrapolated():
    rng, cells = np.random.default_rng(1), np.arange(220)
    shared = fitted_targets(np.c_[cells >= 200], np.c_[cells % 2, rng.normal(size=220)], np.arange(200))
    counts = rng.poisson(5, (2, 220))
    counts[1, :200:2] = 0
    assert fit_genes(shared, counts).is_extrapolable.tolist() == [True, False]


def test_the_leverage_is_the_share_by_which_the_resampling_variance_falls_short():
    x = np.arange(25) >= 20
    shared = fitted_targets(x[:, None], None, np.arange(20))
    residual_maker = np.eye(25) - ~x / 20  # Of a mean that is fitted on the controls.
    true_variance = np.sum(((x - 0.2) @ residual_maker) ** 2)
    mean_resampling_variance = 0.2 * 0.8 * np.sum(residual_maker**2)
    assert shared.leverages[0] == pytest.approx(1 - mean_resampling_variance / true_variance, rel=1e-5)


def test_an_exact_fit_leaves_no_rounding_errors_to_be_tested():
    shared = fitted_targets(np.c_[np.arange(110) >= 100], np.random.default_rng(2).normal(size=110), np.arange(100))
    assert not fit_genes(shared, np.full((3, 110), [[1], [3], [7]]), "log").residuals.any()


def test_a_cell_of_a_wholly_treated_batch_has_finite_odds():
    cells = np.arange(100)
    shared = fitted_targets(np.c_[cells < 30], pd.DataFrame({"batch": np.where(cells < 20, "a", "b")}))
    chances = shared.chances_of_cells(np.flatnonzero(shared.cells < 20), np.array([0]))
    assert ((chances > 1 - 1e-6) & (chances < 1)).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_handful_of_controls_is_never_summarised():
    rng = np.random.default_rng(3)
    label = np.r_[np.zeros(14, int), np.repeat([1, 2, 3], 3)]
    arguments = rng.poisson(30, (label.size, 6)), np.eye(4)[label]
    plain = ps.run_screen(*arguments, control_targets=["0"], gene_fit="once")
    with with_summaries():
        offered = ps.run_screen(*arguments, control_targets=["0"], gene_fit="once")
    pd.testing.assert_frame_equal(offered, plain, check_exact=True)
