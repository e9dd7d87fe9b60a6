import numpy as np
import pytest
from scipy import stats

from pyspacrt.kernels.tails.discrete import add_term, count_masses, total_masses


@pytest.mark.parametrize(
    ("mean", "shape", "law"),
    [
        (3.0, 0.3, stats.binom(10, 0.3)),
        (0.0, 0.0, stats.poisson(0)),
        (900.0, 0.0, stats.poisson(900)),
        (6.0, -3.0, stats.nbinom(2, 0.25)),
    ],
)
def test_count_masses_match_scipy(mean, shape, law):
    counts, masses = count_masses(mean, shape)
    np.testing.assert_allclose(masses, law.pmf(counts), rtol=1e-9)
    assert law.cdf(counts[0] - 1) + law.sf(counts[-1]) < 1e-18


@pytest.mark.parametrize("max_states", [1, 7, 60, 10_000])
@pytest.mark.parametrize("seed", range(6))
def test_pruning_accounts_for_all_the_mass_and_invents_none(seed, max_states):
    rng = np.random.default_rng(seed)
    values, masses, unlisted, truth = np.zeros(1), np.ones(1), 0.0, np.ones(1)
    for _ in range(12):
        shifts = rng.choice(200, rng.integers(1, 8), replace=False)
        # Equal chances put many outcomes in one bin of the ranking.
        chances = rng.dirichlet(np.full(shifts.size, 0.2)) if seed % 2 else np.full(shifts.size, 1 / shifts.size)
        truth = np.convolve(truth, np.bincount(shifts, chances))
        values, masses, lost = add_term((values, masses), (shifts * 0.1, chances), 1e-17, max_states, True, 1e-9)
        unlisted += lost
        assert 0 < values.size <= max_states * shifts.size
    places = np.rint(values * 10).astype(int)
    assert (np.diff(places) > 0).all()
    assert (masses <= truth[places] * (1 + 1e-12)).all()
    assert masses.sum() + unlisted >= 1 - 1e-12
    assert unlisted < 1e-12 or max_states < truth.size


def test_pruning_keeps_the_heaviest():
    masses = np.array([0.01, 0.5, 0.04, 0.3, 0.15])
    values, kept, lost = add_term((np.arange(5.0), masses), (np.zeros(1), np.ones(1)), 0.0, 3, True, 1e-9)
    assert (values.tolist(), kept.tolist(), lost) == ([1, 3, 4], [0.5, 0.3, 0.15], pytest.approx(0.05))


def test_a_convolution_keeps_its_far_tails():
    counts, masses = total_masses(np.array([40.0, 60.0]), np.zeros(2))
    np.testing.assert_allclose(masses[masses > 1e-15], stats.poisson.pmf(counts[masses > 1e-15], 100), rtol=1e-6)
    assert stats.poisson.cdf(counts[0] - 1, 100) + stats.poisson.sf(counts[-1], 100) < 1e-18
