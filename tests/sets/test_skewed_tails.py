"""SKAT's saddlepoint is unmoved by what leaves its test unchanged."""

import numpy as np
import pytest

import pyspacrt as ps

N = 1000
GENOTYPES = np.eye(N, 60).reshape(N, 3, 20).sum(axis=2)
CASES = 1.0 * np.isin(np.arange(N), np.r_[0:7, 20:23, 100:120])


def skat(genotypes):
    found = ps.run_set_tests(genotypes, CASES, sets={"gene": range(3)}, tests="skat", collapse_mac=0, threads=1)
    assert found["tail"][0] == "saddlepoint"
    return found["p_value"][0]


def test_a_constant_added_to_the_dosages_changes_nothing():
    assert skat(GENOTYPES + 0.9) == pytest.approx(skat(GENOTYPES + 0.01), rel=0.01, abs=0)


def test_the_scale_of_the_dosages_changes_nothing():
    p_values = [skat(GENOTYPES * scale) for scale in (1, 0.983, 0.967)]
    np.testing.assert_allclose(p_values, p_values[0], rtol=0.02)
