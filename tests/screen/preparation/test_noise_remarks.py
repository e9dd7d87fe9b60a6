from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
from scipy import sparse

from pyspacrt.screen.preparation.noise_remarks import _warn_of_nested_targets, _warn_of_single_samples


def test_one_sample_of_the_controls_is_grave():
    remarks = Mock()
    _warn_of_single_samples(np.array(["A"]), np.array([3]), 2, 10, remarks)
    assert not remarks.warn.called
    _warn_of_single_samples(np.array(["A"]), np.array([3]), 1, 10, remarks)
    assert remarks.warn.called
    text, is_grave = remarks.warn.call_args.args
    assert "one sample of the controls" in text and is_grave


def test_a_target_whose_sample_has_no_controls_is_named():
    target = np.repeat([-1, 0, 1], 50)
    targets = sparse.csc_array((target[:, None] == [0, 1]) * 1.0)
    screen = SimpleNamespace(targets=targets, controls=np.arange(50), target_names=np.array(["mixed", "apart"]))
    remarks = Mock()
    _warn_of_nested_targets(np.where(target == 1, 2, np.arange(150) % 2), screen, np.ones(2, bool), remarks)
    assert remarks.warn.called
    assert "apart" in remarks.warn.call_args.args[0][:30] and "mixed" not in remarks.warn.call_args.args[0]
