import numpy as np
import pandas as pd
from scipy import stats

from pyspacrt.scan.power import SCORE_COLUMNS, with_power

PROBITS = np.array(list(SCORE_COLUMNS.values()))


def frame_with(quantiles, p_values, statuses):
    frame = pd.DataFrame({"p_value": p_values, "status": statuses, "z": 0.0})
    return frame.assign(**dict(zip(SCORE_COLUMNS, quantiles, strict=True)))


def test_power_is_normal_or_zero_if_degenerate_or_missing_without_a_p_value():
    frame = frame_with(2 + 1.5 * PROBITS, [0.5, np.nan, np.nan], ["ok", "degenerate", "failed"])
    expected = [stats.norm.sf(stats.norm.isf(0.01), 2, 1.5), 0, np.nan]
    np.testing.assert_allclose(with_power(frame, np.full(3, 0.01))["power"], expected, rtol=1e-10)


def test_power_is_exact_at_each_quantile_of_a_skewed_score():
    score = stats.gamma(2)
    quantiles = score.ppf(stats.norm.cdf(PROBITS))
    found = with_power(frame_with(quantiles, [0.5] * 4, "ok"), stats.norm.sf(quantiles))
    np.testing.assert_allclose(found["power"], score.sf(quantiles), rtol=1e-9)
