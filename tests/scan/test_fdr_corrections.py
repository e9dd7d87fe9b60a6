import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

from pyspacrt.scan.fdr import QValues

METHODS = {"bh": "fdr_bh", "by": "fdr_by", "hochberg": "simes-hochberg", "holm": "holm", "bonferroni": "bonferroni"}


@pytest.mark.parametrize("correction", METHODS)
def test_each_correction_against_statsmodels(correction):
    p = np.random.default_rng(0).random(60) ** 6
    expected = multipletests(p, method=METHODS[correction])[1]
    np.testing.assert_allclose(QValues(p.copy(), correction).of(p), expected, rtol=1e-12)


@pytest.mark.parametrize("discoveries", [0, 3])
def test_the_threshold_is_benjamini_and_hochbergs_line_at_the_last_discovery(discoveries):
    p = np.r_[np.geomspace(1e-9, 1e-6, discoveries), np.linspace(0.3, 1, 50 - discoveries)]
    assert QValues(p).threshold(0.1) == pytest.approx(0.1 * max(discoveries, 1) / 50, rel=1e-12)
