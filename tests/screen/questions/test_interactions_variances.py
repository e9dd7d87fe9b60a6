"""The rates and variances of an interaction's four classes of cells."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from pyspacrt.kernels.pairs.pair_sums import COUNT
from pyspacrt.models.covariates import Covariates
from pyspacrt.models.design import build_design
from pyspacrt.screen.noise.moderation import Extra
from pyspacrt.screen.pair_tests.rates import Rate
from pyspacrt.screen.pair_tests.shared_fits import SharedFits
from pyspacrt.screen.questions import interactions
from pyspacrt.screen.questions.combinations import Combinations
from pyspacrt.screen.questions.matched_guides import MatchedGuides
from tests.support.planted_screens import GENES, analyse, screen

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def dispersions(of_cells, fitted=0.0, has_added_cells=True, noise=0.0):
    ones = np.ones((4, 1))
    classes = interactions._Classes(ones, ones, ones, np.array(of_cells, float)[:, None], ones)
    shared = SimpleNamespace(fits=SimpleNamespace(has_added_cells=has_added_cells), from_the_fit=np.ones(1))
    rates, _ = interactions._rates(
        shared, np.zeros(1, int), classes, np.array([fitted]), Extra.systematic(np.array([noise]))
    )
    return rates.quadratic[:, 0]


def test_the_fitted_dispersion_is_a_floor_unless_the_effects_are_in_it():
    assert dispersions([0.1] * 4, fitted=0.5) == pytest.approx(0.5)
    assert dispersions([0.1] * 4, fitted=0.5, has_added_cells=False) == pytest.approx(0.1)


def test_a_class_has_at_least_the_dispersion_of_the_reference_and_of_its_singles():
    assert dispersions([0.3, 0.1, 0.9, 0.0]) == pytest.approx([0.3, 0.3, 0.9, 0.9])


def test_random_effects_add_their_variance_to_the_interaction():
    assert dispersions([0] * 4, noise=0.2).sum() == pytest.approx(0.2)


def test_doubles_without_a_count_are_given_half_of_one():
    ones, observed = np.ones((4, 1)), np.array([[1.0], [1], [1], [0]])
    classes = interactions._Classes(observed, ones / 50, ones, ones, ones)
    with np.errstate(all="ignore"):
        found = interactions._effect_sizes(classes, Rate(observed, ones / 50, 0 * ones))
    assert found["fold_change"] == pytest.approx(0.5 / 50) and np.isfinite(found["se_fold_change"])


LABELS = np.repeat(["", "a", "A", "B", "aB", "AB"], [20, 10, 90, 50, 20, 20])
"""The first target has the guides a and A."""


def totals(y, mean):
    calls = np.array([[guide in label for guide in "aAB"] for label in LABELS], np.float32)
    members = np.array([[1, 0], [1, 0], [0, 1]], np.float32)
    first, second, reference = np.array([0]), np.array([1]), np.flatnonzero(LABELS == "")
    combinations = Combinations(np.arange(LABELS.size), sparse.csc_array(calls @ members), first, second, reference)
    matched = MatchedGuides.of(combinations, sparse.csc_array(calls), sparse.csc_array(members))
    fits = SharedFits(build_design(Covariates(LABELS.size)), matched.columns, reference, is_quick=False)
    links, columns = matched.links.only(first)
    return links, *interactions._totals(fits, y[fits.cells], mean[fits.cells], columns)


def classes_of(y, mean):
    with np.errstate(all="ignore"):
        return interactions._matched_classes(*totals(y, mean))


def test_matched_singles_have_the_variance_of_their_weighted_mean():
    found = classes_of(np.full(LABELS.size, 2.0), np.full(LABELS.size, 2.0))
    of_the_mean = (1 / 10 + 1 / 90) / 4
    assert [found.per_cell[1, 0], found.linear[1, 0]] == pytest.approx([of_the_mean, of_the_mean / 2])


def test_a_guide_without_a_count_leaves_the_variance_finite():
    assert np.isfinite(classes_of((LABELS != "a") * 1.0, np.ones(LABELS.size)).linear).all()


def test_a_class_that_expects_next_to_nothing_has_no_rate():
    found = classes_of(np.ones(LABELS.size), np.where(LABELS == "", 1e-15, 1))
    assert np.isnan(found.observed[0, 0]) and found.observed[1:] == pytest.approx(1)


def test_counts_in_cells_that_expect_none_are_left_out():
    _, _, of_columns = totals(np.ones(LABELS.size), np.arange(LABELS.size) % 2 * 1.0)
    assert of_columns[:, COUNT].sum() == np.sum(LABELS != "") / 2


def interactions_beside(x, folds=1.0):
    """Each class has 100 cells, and the doubles come last."""
    data = screen(np.repeat(["NT", "A", "B", "A+B"], 100), folds, x=x)
    return analyse(data, interactions=True, covariates=["x"], moi="low").interactions


def test_doubles_far_from_the_reference_s_covariates_make_no_interaction():
    found = interactions_beside(np.random.default_rng(0).normal(np.repeat([0, 0, 0, 5], 100)))
    assert (found["status"] == "ok").all() and (found["p_value"] < 0.01).sum() <= 3


def test_a_gene_whose_fit_separates_in_the_reference_is_not_tested():
    x = np.where(np.arange(400) % 2, 0, np.random.default_rng(1).uniform(1, 2, 400))
    folds = np.ones((400, len(GENES)))
    folds[:100, 0] = x[:100] == 0
    assert list(interactions_beside(x, folds)["status"][:2]) == ["fit_failed", "ok"]


def test_singles_are_weighted_as_their_guides_are_among_the_doubles():
    found = classes_of(np.where(LABELS == "a", 3.0, 1), np.ones(LABELS.size))
    assert found.observed[1, 0] == pytest.approx((3 + 1) / 2)
