from types import SimpleNamespace

import numpy as np
import pytest

from pyspacrt.screen.noise.moderation import Extra
from pyspacrt.screen.questions.groups import _compare_groups, _GroupResults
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


def test_a_group_with_no_count_on_either_side_adds_no_degree_of_freedom():
    def group(treated, control):
        rates = np.array([treated, control, 100, 100, 100, 100, 0, 0, 0], float)[:, None]
        return _GroupResults(None, SimpleNamespace(rates=rates), Extra.systematic(np.zeros(1)))

    def p_value(*groups):
        mix = SimpleNamespace(factors=lambda block: 1.0)
        folds, _ = _compare_groups(groups, np.ones((len(groups), 1), bool), mix, None)
        return np.exp(folds.contrast.log_pvalue)

    assert p_value(group(0.5, 1), group(1, 1), group(0, 0)) == pytest.approx(p_value(group(0.5, 1), group(1, 1)))
