import numpy as np
import pytest
from scipy import special

from pyspacrt.models.newton import maximise


def coin(point):
    """The likelihood of one head and one tail, in the logit."""
    variance = special.expit(point) * special.expit(-point)
    return -np.logaddexp(0, [point, -point]).sum(), 1 - 2 * special.expit(point), np.diag(2 * variance)


@pytest.mark.parametrize("start", [2.4, 2.5, 100.0])  # From 2.5, the longest step lands on an equal value.
def test_the_maximum_is_found_from_where_plain_steps_overshoot(start):
    assert maximise(coin, np.array([start]), "coin") == pytest.approx([0], abs=1e-9)
