import numpy as np
from scipy import sparse

from pyspacrt.screen.preparation.assignment import Assignment
from pyspacrt.screen.preparation.design_choice import infer_moi, load_columns


def moi(none, one, several, controls=100):
    detected = np.repeat([0, 1, 2], [none, one, several])
    return infer_moi(Assignment(sparse.csc_array((1, 1)), detected, detected > 1, detected < 0), controls)[0]


def test_low_moi_needs_mostly_single_targets_and_twenty_control_cells():
    assert (moi(0, 610, 390), moi(0, 590, 410)) == ("low", "high")
    assert (moi(0, 1000, 0, controls=20), moi(0, 1000, 0, controls=19)) == ("low", "high")


def test_rare_guides_mean_high_moi_only_if_they_fall_independently():
    poisson = 741, 222, 37  # At the rate 0.3.
    assert (moi(*poisson), moi(741, 254, 5)) == ("high", "low")


def test_the_load_s_columns_fit_the_load_and_its_logarithm():
    for load in (np.arange(8), np.arange(3), np.arange(2), np.ones(5)):
        design = np.column_stack([np.ones(load.size), *load_columns(load).values()])
        assert np.linalg.matrix_rank(design) == design.shape[1]
        for response in (load, np.log1p(load)):
            np.testing.assert_allclose(design @ np.linalg.lstsq(design, response)[0], response, atol=1e-9)
