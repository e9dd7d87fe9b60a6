import numpy as np
from scipy import stats

from pyspacrt.gwas.findings.missingness import has_uneven_calls, uneven_calls_warning


def test_calls_are_uneven_where_the_likelihood_ratio_test_is_under_one_in_a_million():
    sizes = np.tile([200, 1000], (40, 1))
    called = sizes - np.c_[np.arange(40), np.full(40, 20)]
    tables = np.stack([called, sizes - called], axis=1)
    p_values = np.array([stats.chi2_contingency(table, False, "log-likelihood").pvalue for table in tables])
    expected = np.flatnonzero(p_values < 1e-6)
    assert 0 < expected.size < 40
    np.testing.assert_array_equal(has_uneven_calls(called, sizes), expected)


def test_as_many_flagged_variants_as_chance_gives_raise_no_warning():
    assert uneven_calls_warning("y", 3, 1_000_000, "rs1") is None
    assert "3 of 1,000 " in uneven_calls_warning("y", 3, 1000, "rs1")
