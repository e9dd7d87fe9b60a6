"""The diagnostics of a pair's saddlepoint, against its sum's distribution under the tilt."""

import numpy as np
import pytest
from scipy.special import expit, logit

from pyspacrt.scan.outcomes import ScanOptions
from pyspacrt.screen.pair_tests.term_sums import Pairs, TermSums
from tests.support.shared_cells import fitted_targets

CELLS, TREATED = 4000, 40
ONLY = np.array([0])


def diagnosed(pattern, tilt):
    """The residuals repeat this pattern, and their observed sum needs this tilt. Also returns the tilted chances."""
    a = np.resize(np.array(pattern, float), CELLS)
    chances = expit(logit(TREATED / CELLS) + tilt * a)
    shared = fitted_targets(np.c_[np.arange(CELLS) < TREATED], None)
    sums = TermSums(shared, None, a[None].copy(), Pairs(ONLY, ONLY, np.array([a @ chances])), ScanOptions())
    ((_, saddlepoints),) = sums.solved(ONLY)
    assert np.isfinite(saddlepoints.log_pvalue[0])
    return saddlepoints, a, chances


@pytest.mark.parametrize(
    ("pattern", "tilt"),
    [
        pytest.param([1, -1], 1, id="whole"),
        pytest.param([1, -1 / 2], 1, id="halves"),
        pytest.param([1, -1 / 3], 1, id="thirds"),
        pytest.param([1, -1.25], 1, id="the tilt removes the cells that are off the lattice"),
    ],
)
def test_the_damping_is_that_of_the_tilted_characteristic_function(pattern, tilt):
    found, a, chances = diagnosed(pattern, tilt)
    moduli = np.abs(1 + chances * np.expm1(2j * np.pi * np.outer([1, 2, 3], a)))
    assert found.damping[0] == pytest.approx(-np.log(moduli).sum(axis=1).max(), rel=0.03, abs=1e-9)


@pytest.mark.parametrize("tilt", [pytest.param(0.04, id="in the series"), pytest.param(0.3, id="listed")])
def test_the_tilted_skew_is_the_lyapunov_ratio_under_the_tilt(tilt):
    found, a, chances = diagnosed([3, -1, -1, -1], tilt)
    variances = chances * (1 - chances)
    assert found.tilted_skew[0] == pytest.approx(np.abs(a) ** 3 @ variances / (a**2 @ variances) ** 1.5, rel=0.02)
