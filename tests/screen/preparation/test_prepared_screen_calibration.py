from types import SimpleNamespace

import numpy as np

from pyspacrt.screen.preparation.prepared_screen import PreparedScreen


def test_random_sets_of_cells_are_no_check_of_a_test_of_samples():
    def usable(samples):
        opened = SimpleNamespace(has_pooled_controls=True)
        prepared = SimpleNamespace(opened=opened, noise=SimpleNamespace(samples=samples))
        return PreparedScreen._usable_control_groups(prepared, np.arange(3)).tolist()

    assert usable(samples=None) == [0, 1, 2] and usable(samples=object()) == []
