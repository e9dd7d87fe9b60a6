from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.models.covariates import parse_covariates
from pyspacrt.screen.preparation.undeclared_samples import _describes_targets, label_columns, suspect_columns


def nested_targets(target, donor, batch=None, name="donor"):
    """Cells with the target -1 are the controls."""
    names = np.arange(target.max() + 1)
    targets = sparse.csc_array((target[:, None] == names) * 1.0)
    layout = SimpleNamespace(
        cells=np.arange(target.size),
        controls=np.flatnonzero(target < 0),
        assigned=targets,
        is_arrayed=False,
        covariates=parse_covariates(None if batch is None else pd.DataFrame({"b": pd.Categorical(batch)}), target.size),
    )
    measured = SimpleNamespace(layout=layout, samples=None)
    suspects = suspect_columns([(name, pd.Categorical(donor))], measured, targets, names)
    return [name for suspect in suspects if suspect.is_nested for name in suspect.targets]


def test_one_target_of_ten_cells_with_its_own_donor_is_named():
    for size, named in ((10, [0]), (9, [])):
        target = np.repeat([-1, 0, 1], [200, size, 200])
        assert nested_targets(target, target == 0) == named


def test_a_column_that_adds_little_to_a_covariate_is_not_said_to_nest_the_targets():
    target = np.repeat([-1, 0], 200)
    assert nested_targets(target, target) == [0]
    assert nested_targets(target, target, batch=np.roll(target, 5)) == []


def test_a_column_of_labels_has_over_ten_cells_a_level():
    assert list(label_columns((str(k), pd.Series(np.arange(100) % k)) for k in (1, 9, 11))) == ["9"]


def test_a_column_of_any_name_is_named_if_most_targets_are_nested_in_it():
    target = np.repeat([-1, 0], 200)
    assert nested_targets(target, np.arange(400) // 100, name="shelf") == [0]


def test_a_column_that_is_a_covariate_already_is_not_named():
    target = np.repeat([-1, 0], 200)
    assert nested_targets(target, target, batch=target) == []


def test_a_column_that_the_guides_decide_describes_the_targets_from_four_levels():
    guides = np.arange(100) % 4
    for n_levels in (3, 4):
        column = pd.Categorical(np.array(list("wxyz"))[guides % n_levels])
        assert _describes_targets("day", column, guides, np.array(["A"])) == (n_levels == 4)
