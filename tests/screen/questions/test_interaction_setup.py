from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import sparse

from pyspacrt.screen.questions import interaction_setup
from tests.support.planted_screens import analyse, screen


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_guide_load_is_no_covariate_of_exclusive_classes():
    """The second control guide of some reference cells would give the load a slope."""
    data = screen(np.repeat(["NT1", "NT1+NT2", "A", "B", "A+B"], 50), 1.0)
    options = {"interactions": True, "moi": "high", "non_targeting": ["NT1", "NT2"]}
    with_load, without = (analyse(data, guide_load=load, **options).interactions for load in ("all", "none"))
    assert with_load["p_value"].to_numpy() == pytest.approx(without["p_value"].to_numpy(), rel=1e-6)


def test_an_outlying_control_guide_does_not_stand_in_for_a_target(monkeypatch):
    none = SimpleNamespace(first=np.empty(0, int), second=np.empty(0, int))
    design = Mock(return_value=SimpleNamespace(combinations=none))
    monkeypatch.setattr(interaction_setup, "_Design", design)
    guides = SimpleNamespace(ids=np.array(["A", "N1", "N2", "N3"]), is_control=np.arange(4) > 0)
    opened = SimpleNamespace(guides=guides, options=SimpleNamespace(calibration_pairs=10))
    prepared = SimpleNamespace(opened=opened, noise=SimpleNamespace(outlying=[(2, None)]))
    real = SimpleNamespace(members=sparse.csc_array(np.eye(4, 1)), names=np.array(["A"]), combinations=none)
    interaction_setup._negative_controls(prepared, real)
    assert list(guides.ids[design.call_args.args[1].toarray()[:, -1] > 0]) == ["N3"]


def test_the_cells_with_both_targets_get_a_shift_in_depth_of_their_own():
    both = sparse.csc_array([[0.0], [0], [1]])
    adjustment = Mock()
    design = SimpleNamespace(
        combinations=SimpleNamespace(reference=None, both=lambda: both),
        _prepared=SimpleNamespace(adjustment=adjustment),
    )
    matched = SimpleNamespace(columns=sparse.csc_array([[1.0, 0, 0], [0, 1, 0], [1, 1, 1]]), n_variants=2)
    interaction_setup._Design._adjusted(design, np.arange(3), matched)
    assert [0, 0, 1] in adjustment.of.call_args.args[2].toarray().T.tolist()
