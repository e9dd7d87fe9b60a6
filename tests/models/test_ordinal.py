import numpy as np
import pytest

from pyspacrt.models.ordinal import fit_ordinal, score_law
from tests.support.method_cohorts import MATRIX, RNG, N, Z


def test_proportional_odds_against_ordinal(r):
    levels = np.digitize(Z[:, 0] + RNG.logistic(size=N), [0, 1, 3])
    chances = r(
        "unname(fitted(ordinal::clm(factor(y) ~ z, control = list(gradTol = 1e-10))))", ["ordinal"], y=levels, z=Z
    )
    law, scores = score_law(levels, *fit_ordinal(levels, Z))
    assert law._masses[np.arange(N), levels] == pytest.approx(chances, rel=1e-7, abs=0)
    assert np.abs(scores @ MATRIX).max() < 1e-7 and np.abs(law.mean).max() < 1e-14
