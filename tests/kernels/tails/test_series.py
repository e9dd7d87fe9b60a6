"""The bounds on what a cumulant series leaves out, against the formula in 40 digits."""

import mpmath as mp
import numpy as np
import pytest

from pyspacrt.kernels.pairs.all_terms import OUTCOME, pairs_of_target
from pyspacrt.kernels.pairs.pair_sums import Entries
from pyspacrt.kernels.tails.series import REMAINDER, SERIES_LIMIT, bernoulli_remainder, bernoulli_series
from tests.support.small_sums import count_sum, lugannani_rice, poisson_cgf, saddlepoint, uncompiled


@pytest.mark.parametrize("p", [1e-4, 0.03, 0.2, 0.35, 0.5, 0.9])
def test_the_remainders_bound_a_bernoulli_laws_ninth_cumulant_under_a_tilt(p):
    tilts = np.linspace(-SERIES_LIMIT, SERIES_LIMIT, 5)
    ninth = max(abs(mp.diff(lambda t: mp.log1p(p * mp.expm1(t)), t, 9)) for t in tilts)
    series = np.zeros(9)
    with uncompiled():
        bernoulli_series.py_func(np.array([2.0]), np.array([p]), np.inf, series)
    assert ninth <= bernoulli_remainder.py_func(p * (1 - p))
    assert 2**8 * ninth <= series[REMAINDER]


@pytest.mark.parametrize(
    "mean",
    [
        pytest.param(1e5, id="far out, where K decides"),
        pytest.param(30.0, id="near the centre, where u does"),
        pytest.param(0.01664, id="where the formula cancels"),
    ],
)
def test_the_error_bound_covers_what_the_series_changes(mean):
    found = saddlepoint(count_sum(1, mean), 0.25 * mean, small=1.0)
    change = abs(found["log_tail"] - mp.log(lugannani_rice(poisson_cgf(mean), 0.25 * mean, 0.2)))
    assert 1e-12 < change <= found["error"] < 1e-3


@pytest.mark.parametrize(("t", "holds"), [(0.3, True), (3.5, False)])
def test_a_series_is_refused_where_it_may_diverge(t, holds):
    """This law's series converges for |t| under 3.3, and its first eight terms have a root at any s."""
    chance = 0.27
    s = 1000 * (chance / (chance + (1 - chance) * np.exp(-t)) - chance)
    found = saddlepoint(count_sum(1, 1000 * chance, chance), s, small=100.0)
    assert np.isfinite(found["error"]) == holds


@pytest.mark.parametrize(("gap", "is_interior"), [(1e-3, True), (1e-10, False)])
def test_a_sum_on_the_edge_of_its_support_is_refused(gap, is_interior):
    assert np.isfinite(saddlepoint(count_sum(1, 2.5, 0.25), 7.5 - gap)["error"]) == is_interior


def test_a_pairs_series_is_given_up_when_its_error_passes_the_tolerance():
    """The first cutoff takes in every term, and that series would be off by 1e-6."""
    size, s = 300_000, 11_000.0
    residuals, chances = np.repeat([1, -0.25], size), np.repeat([0.2, 0.8], size)
    rows, nothing = np.arange(120_000, dtype=np.int32), np.empty(0)
    entries = Entries(
        np.array([0, rows.size]), rows, np.ones(rows.size, np.float32), np.zeros(rows.size), rows[:0], nothing, 2 * size
    )
    out = np.zeros(1, OUTCOME)
    pairs_of_target(residuals[None], np.zeros(1, int), chances, entries, 0, np.array([s]), False, out)
    expected = lugannani_rice(lambda t: size * (mp.log1p(0.2 * mp.expm1(t)) + mp.log1p(0.8 * mp.expm1(-t / 4))), s, 0.2)
    assert out["log_tail"][0] == pytest.approx(float(mp.log(expected)), abs=1e-7)
