"""The distribution of the decisive cells' total count, against an enumeration of the draws."""

from itertools import product

import numpy as np
import pytest

from pyspacrt.kernels.pairs.decisive import Decisive, conditions, decisive_cutoffs
from tests.support.shared_cells import fitted_targets

RESIDUALS, CHANCES = np.array([0.98, 0.95, 1.97, 0.99]), np.array([0.1, 0.2, 0.05, 0.3])


def condition(added_residual, added_chance, replaced):
    """The target has one cell, which is added to the four shared ones, and may replace one of them."""
    entries = fitted_targets(np.c_[np.arange(5) == 4], None).entries
    rows = np.array(replaced, entries.replaced_rows.dtype)
    entries = entries._replace(
        added_chances=np.array([added_chance]), replaced_rows=rows, replaced_chances=CHANCES[rows], n_shared=4
    )
    decisive = Decisive(RESIDUALS[None], CHANCES[None], np.ones((1, 4)), RESIDUALS.min(), True)
    return conditions(np.append(RESIDUALS, added_residual), entries, np.array([0]), decisive)[0]


@pytest.mark.parametrize(
    ("residual", "replaced"),
    [
        pytest.param(1.96, [], id="added"),
        pytest.param(0.9, [], id="a little under the shared cells' cutoff"),
        pytest.param(1.96, [2], id="replacing"),
    ],
)
def test_a_condition_is_that_of_all_the_draws(residual, replaced):
    a, p = np.append(np.delete(RESIDUALS, replaced), residual), np.append(np.delete(CHANCES, replaced), 0.15)
    draws = np.array(list(product([0, 1], repeat=a.size)))
    masses, excess = np.where(draws, p, 1 - p).prod(axis=1), draws @ np.rint(a) - round(residual)
    found = condition(residual, 0.15, replaced)
    assert (found["below"], found["at"], found["above"]) == pytest.approx(
        masses @ np.c_[excess < 0, excess == 0, excess > 0]
    )
    assert found["mean"] == pytest.approx(np.average(draws @ a, weights=masses * (excess == 0)))


def cutoffs_of(positive, chance, drop=0.001):
    return decisive_cutoffs(np.r_[positive, np.full(5000, -drop)], chance)[0].tolist()


def test_a_stray_cell_gives_a_second_cutoff_and_a_count_of_four_does_not():
    assert cutoffs_of([1, 1, 1, 300], 0.001) == [1, 300]
    assert cutoffs_of([1, 1, 1, 4], 0.001) == [1]


def test_cells_are_not_decisive_if_a_target_expects_many_of_them():
    assert (cutoffs_of(np.ones(300), 0.01), cutoffs_of(np.ones(500), 0.01)) == ([1], [])


def test_cells_are_not_decisive_if_the_others_can_make_up_for_one():
    """The others' sum has a standard deviation of 0.14, and then of 0.7."""
    assert (cutoffs_of([1], 0.01, drop=0.02), cutoffs_of([1], 0.01, drop=0.1)) == ([1], [])
