import numpy as np
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.questions.combinations import find_combinations


def combinations(cells_by_targets):
    has = np.repeat([[name in own for name in "ABC"] for own in cells_by_targets], list(cells_by_targets.values()), 0)
    return find_combinations(sparse.csc_array(has * 1.0), ~has.any(axis=1), Covariates(len(has)), 10, None)


def test_exclusive_classes_need_twenty_reference_cells_and_few_crowded_ones():
    assert combinations({"": 20, "AB": 76, "ABC": 4}).reference is not None
    assert combinations({"": 19, "AB": 77, "ABC": 4}).reference is None
    assert combinations({"": 20, "AB": 74, "ABC": 6}).reference is None


def test_a_combination_needs_the_least_cells():
    found = combinations({"": 20, "AB": 10, "BC": 9})
    assert (found.first.tolist(), found.second.tolist()) == ([0], [1])
