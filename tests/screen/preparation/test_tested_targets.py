import numpy as np

from pyspacrt.screen.preparation.tested_targets import _random_sets


def test_a_random_set_leaves_half_of_the_controls_to_compare_with():
    rng = np.random.default_rng(0)
    for wanted, drawn in ((15, 15), (35, 20)):
        assert set(_random_sets(np.arange(40), wanted, 100, rng).sum(axis=0)) == {drawn}
