from dataclasses import replace

import numpy as np
import pytest

from pyspacrt.gwas.null_models.fixed_effects import fitted_law_null
from pyspacrt.gwas.null_models.variance_matching import overfitting_ratio, relatives_ratio
from pyspacrt.models.families import Fit
from tests.support.small_traits import trait_and_context


def alternating_null(n, rank, miss=0.5):
    """Cases and controls in turn, whose fitted probabilities are all `miss` from their outcomes."""
    y = np.arange(n) % 2
    covariates = np.random.default_rng(0).normal(size=(n, rank - 1)) if rank > 1 else None
    trait, _ = trait_and_context(y, "binomial", covariates)
    return fitted_law_null(trait, Fit("binomial", np.abs(y - miss)))


def test_discordant_twins_leave_the_score_a_positive_variance():
    twins = np.kron(np.eye(20), np.ones((2, 2)))
    assert 0 < relatives_ratio(alternating_null(40, 1), twins) < 0.01


def test_overfitting_never_lowers_the_variance():
    assert overfitting_ratio(alternating_null(100, 10, miss=0.3)) == 1


def test_the_allowance_for_overfitting_sets_in_without_a_step():
    ratios = np.array([overfitting_ratio(alternating_null(1000, rank)) for rank in range(24, 37)])
    assert ratios[0] == 1 and ratios[-1] == pytest.approx(1000 / (1000 - 36))
    assert 0 <= np.diff(ratios).min() <= np.diff(ratios).max() < 0.01


def test_the_ratio_for_relatives_against_dense_algebra():
    null = alternating_null(24, 4)
    kinship = np.kron(np.eye(8), (np.eye(3) + 1) / 2)
    cross = -0.1 * (kinship - np.eye(24))
    covariance, design, scores = np.eye(24) / 4 + cross, null.regressors.matrix(), null.residual
    weighted = covariance @ design
    projected = covariance - weighted @ np.linalg.pinv(design.T @ weighted, 1e-10) @ weighted.T
    expected = (scores @ kinship @ scores / np.trace(projected @ kinship)) / (scores @ scores / np.trace(projected))
    assert relatives_ratio(replace(null, cross=cross), kinship) == pytest.approx(expected, rel=1e-9)
