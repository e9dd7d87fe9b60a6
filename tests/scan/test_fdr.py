import numpy as np
import pandas as pd
from scipy import stats

from pyspacrt.report.digest import digest
from pyspacrt.report.plots import inflation
from pyspacrt.scan.fdr import QValues


def test_q_values_against_scipy_across_chunks_with_ties_and_gaps(monkeypatch):
    monkeypatch.setattr("pyspacrt.scan.fdr._STEP", 37)
    p = (np.random.default_rng(0).random(1000) ** 3).round(3)
    p[::9] = np.nan
    q = pd.Series(QValues(p.copy()).of(p))
    np.testing.assert_allclose(q.dropna(), stats.false_discovery_control(p[~np.isnan(p)]), rtol=1e-12)
    assert q.isna().sum() == 112


def test_a_thinned_table_keeps_its_top_hits_and_its_inflation():
    z = np.random.default_rng(1).normal(0, 1.1, 400_000)
    frame = pd.DataFrame({"neg_log_10_p_value": -np.log10(2 * stats.norm.sf(np.abs(z))), "status": "ok"})
    rows = digest(frame[start : start + 30_000] for start in range(0, len(frame), 30_000)).rows
    assert len(rows) < 100_000 and abs(rows["weight"].sum() / len(frame) - 1) < 1e-3
    assert list(rows["neg_log_10_p_value"][:100]) == list(frame["neg_log_10_p_value"].nlargest(100))
    assert abs(inflation(rows) - np.median(z**2) / stats.chi2.ppf(0.5, 1)) < 0.02
