import numpy as np
from scipy import stats

from pyspacrt import laws
from pyspacrt.tails.approximate.weighted_sum import WeightedSum
from pyspacrt.tails.exact.tilt_choice import TiltChoice


def test_near_the_centre_the_step_decays_and_the_tilted_tail_is_not_small():
    choice = TiltChoice(WeightedSum(laws.Poisson(100), np.ones(1)), 0.5)
    assert choice.t * 10 > 0.5
    assert stats.poisson.logsf(100, 100) - choice.log_scale > np.log(0.1)
