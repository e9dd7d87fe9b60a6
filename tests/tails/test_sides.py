import numpy as np
import pytest
from scipy import special

from pyspacrt.tails.sides import normal_scores


def test_normal_scores_invert_the_normal_tail():
    logs = -np.geomspace(1e-12, 1e9, 400)
    assert normal_scores(logs, "greater") == pytest.approx(-special.ndtri_exp(logs), rel=1e-9, abs=1e-12)
    assert normal_scores(logs) == pytest.approx(-special.ndtri_exp(logs - np.log(2)), rel=1e-9, abs=1e-12)
    assert normal_scores(0.0) == 0 and np.isnan(normal_scores(np.nan))
