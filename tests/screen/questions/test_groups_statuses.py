import numpy as np
import pytest

from tests.support.planted_screens import GENES, analyse, screen

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_difference_needs_two_groups_with_tests_and_counts():
    """G0 has no count in the group y, where B has three cells."""
    sizes = [60, 30, 30, 60, 30, 3]
    labels, kind = np.repeat(["NT", "A", "B"] * 2, sizes), np.repeat(list("xxxyyy"), sizes)
    folds = np.ones((labels.size, len(GENES)))
    folds[kind == "y", 0] = 0
    found = analyse(screen(labels, folds, kind=kind), groups="kind").group_differences
    found = found.set_index(["grna_target", "response_id"])[["status", "n_groups"]]
    assert found.loc["A", "G1"].tolist() == ["ok", 2]
    assert found.loc["A", "G0"].tolist() == ["degenerate", 1]
    assert found.loc["B", "G1"].tolist() == ["too_rare", 1]
