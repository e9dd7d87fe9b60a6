"""The loadings of an interaction on random effects are the sums of its squared weights."""

import numpy as np
import pytest
from scipy import sparse

from pyspacrt.screen.noise.guide_units import CELL, GUIDE, UNIT
from pyspacrt.screen.questions.combinations import Combinations
from pyspacrt.screen.questions.matched_guides import MatchedGuides


def loadings(has_reference, separates_clones=False):
    """One sample has 100 cells with neither target, the first and the second, and 10 with both.

    The reference cells have four control guides in equal shares.
    """
    calls = sparse.csc_array(np.repeat([[0.0, 0], [1, 0], [0, 1], [1, 1]], [100, 100, 100, 10], axis=0))
    reference = np.arange(100) if has_reference else None
    combinations = Combinations(np.arange(310), calls, np.array([0]), np.array([1]), reference)
    matched = MatchedGuides.of(combinations, calls, sparse.eye_array(2, format="csc"))
    control_guides = sparse.csc_array(np.tile(np.eye(4), (25, 1)) if has_reference else (0, 4))
    found = matched.noise_loadings(np.zeros(310, int), reference, control_guides, separates_clones)
    of_guides, of_samples = found.summed(np.ones(1))
    return of_guides[0], of_samples[0]


def test_the_reference_adds_its_noise_and_the_targets_off_target_effects_cancel():
    of_guides, of_samples = loadings(has_reference=True)
    assert of_guides[[CELL, GUIDE, UNIT]] == pytest.approx([3 / 100 + 1 / 10, 1 / 4, 3 + 1 / 4])
    assert of_samples == pytest.approx(4)


def test_doubles_that_meet_by_chance_have_fewer_clones():
    """The mean of their 10 cells has five times the variance of the two singles together, and so have their clones."""
    assert loadings(has_reference=False)[0][UNIT] == pytest.approx(3)
    assert loadings(has_reference=False, separates_clones=True)[0][UNIT] == pytest.approx(2 + 5)


def test_the_classes_hold_each_cell_once_and_no_double_that_lacks_a_single():
    """The first target has two guides, of which the second occurs only in doubles."""
    sets = [[0, 0, 0], [1, 0, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1]]
    calls = sparse.csc_array(np.repeat(sets, [50, 30, 20, 10, 5], axis=0) * 1.0)
    members = sparse.csc_array([[1.0, 0], [1, 0], [0, 1]])
    combinations = Combinations(np.arange(115), calls @ members, np.array([0]), np.array([1]), None)
    matched = MatchedGuides.of(combinations, calls, members)
    sizes = matched.links.class_sums(np.array([115]), matched.columns.sum(axis=0)[:, None])
    assert sizes.ravel().tolist() == [50, 30, 20, 10]
