import numpy as np

from pyspacrt.gwas.scoring.neighbourhoods import _typical_row


def test_the_shape_errors_are_the_typical_rows_gaps_and_the_groups_spread():
    thirds, fourths = np.array([0.0, 0.5, 1.3]), np.array([0.0, 1.0, 2.6])
    typical, errors = _typical_row(np.array([np.ones(3), thirds, fourths]))
    assert typical == 1
    np.testing.assert_allclose(errors, [0.1, 0.2, thirds.std()])
