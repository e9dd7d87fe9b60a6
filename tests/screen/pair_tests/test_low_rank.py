"""What a summary misses of the targets' probabilities, beside a pass over all the cells."""

import numpy as np
from scipy.special import expit

from pyspacrt.models.covariates import parse_covariates
from pyspacrt.models.design import build_design
from pyspacrt.screen.pair_tests import low_rank


def summary_and_chances(n, n_covariates, slope_sd):
    rng, n_targets = np.random.default_rng(0), 150
    design = build_design(parse_covariates(rng.uniform(size=(n, n_covariates)), n)).presorted()
    slopes = rng.normal(0, slope_sd, (n_targets, n_covariates))
    coefficients = np.c_[np.full(n_targets, -4.0), slopes, np.zeros(n_targets)]
    return low_rank.LowRank(design, coefficients, np.arange(n_targets)), expit(slopes @ design.columns - 4)


def missed_squares(summary, chances):
    """The summary's sum of p over one cell at a time is its p."""
    return np.sum((summary._basis @ summary._low[0, :, 0].T - chances.T) ** 2, axis=0)


def test_the_basis_grows_until_it_spans_a_typical_target():
    summary, chances = summary_and_chances(1000, 5, 0.12)
    assert np.sqrt(np.mean(missed_squares(summary, chances) / np.sum(chances**2, axis=1))) < 1e-3


def test_a_small_sample_does_not_understate_what_is_missed_in_all_cells(monkeypatch):
    monkeypatch.setattr(low_rank, "_SAMPLED", 200)
    monkeypatch.setattr(low_rank, "_SAMPLED_A_BATCH", 200)
    summary, chances = summary_and_chances(3000, 20, 0.03)
    assert 0.7 < np.median(summary._missed[0, :, 0] / missed_squares(summary, chances)) < 1.4


def test_targets_whose_probabilities_are_constant_need_one_vector():
    design = build_design(parse_covariates(None, 500)).presorted()
    summary = low_rank.LowRank(design, np.c_[np.linspace(-6, -2, 30), np.zeros(30)], np.arange(30))
    np.testing.assert_allclose(np.abs(summary._basis), np.full((500, 1), 500**-0.5), rtol=1e-4)
