"""The accuracy of a block's tails, and the errors that they are reported with."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import pyspacrt as ps
from pyspacrt.kernels.tails.block_exact import EXACT
from pyspacrt.tails.approximate.sum_block import SumBlock, _unconditional_tails, bounded_logs
from pyspacrt.tails.options import TailOptions

VALUES = np.random.default_rng(0).gamma(2, size=2000)


def lugannani_rice(weights, s):
    terms = np.outer(weights, VALUES - VALUES.mean())
    t = optimize.brentq(lambda t: np.sum(special.softmax(t * terms, axis=1) * terms) - s, 0, 100, xtol=1e-14)
    masses = special.softmax(t * terms, axis=1)
    curvature = np.sum(masses * (terms - np.sum(masses * terms, axis=1, keepdims=True)) ** 2)
    r = np.sqrt(2 * (t * s - special.logsumexp(t * terms, axis=1, b=1 / VALUES.size).sum()))
    return stats.norm.sf(r) + stats.norm.pdf(r) * (1 / (t * np.sqrt(curvature)) - 1 / r)


@pytest.mark.parametrize(
    ("weights", "z"),
    [(np.random.default_rng(1).normal(size=300), 5.0), (np.r_[1, 0.7, 0.5, 0.1, -0.1], 7.0), (-np.ones(8), 3.5)],
)
def test_a_strict_saddlepoint_of_a_long_table_has_nine_digits(weights, z):
    options = TailOptions(tail="saddlepoint", alternative="greater")
    found = SumBlock(ps.laws.Empirical(VALUES), weights).saddlepoints(np.array([z]), options).log_pvalue
    expected = lugannani_rice(weights, z * VALUES.std() * np.linalg.norm(weights))
    assert np.exp(found) == pytest.approx([expected], rel=2e-9, abs=0)


def test_an_outward_p_value_is_at_most_one():
    means = np.repeat(np.geomspace(0.02, 5, 12), 12)
    z = np.tile(np.geomspace(1e-3, 0.5, 12), 12)
    block = SumBlock(ps.laws.Bernoulli(means / (1 + means)), np.ones(144), ends=np.arange(145))
    assert np.nanmax(block.saddlepoints(z, TailOptions(two_sided="outward")).log_pvalue) <= 0


def test_a_conditional_tail_gains_the_other_counts_and_keeps_its_absolute_errors():
    tails = np.zeros(2, EXACT)
    tails["log_tail"], tails["error"], tails["atoms"] = np.log(0.5), 0.01, 0.02
    conditions = np.array([(0.7, 0.2, 0.1)] * 2, [("below", float), ("at", float), ("above", float)])
    found = _unconditional_tails(tails, np.array([True, False]), conditions)
    whole = np.exp(found["log_tail"])
    assert whole == pytest.approx([0.2, 0.8])
    assert found["error"] * whole == pytest.approx(0.001) and found["atoms"] * whole == pytest.approx(0.002)


def test_a_tail_under_its_floor_still_has_an_upper_bound():
    block = SumBlock(ps.laws.Poisson(1.0), np.ones(400))
    tails = block.upper_tails(np.zeros(1, int), np.ones(1), np.array([8.0]), np.array([-3.0]), 0.05)
    ((lower, _, upper),) = bounded_logs(tails, np.zeros(1), np.zeros(1))
    assert lower == -np.inf and stats.poisson.logsf(559, 400) < upper < -3


@pytest.mark.parametrize(
    ("clipped", "log_floor", "tilted_error", "expected"),
    [
        pytest.param(1e-2, -np.inf, 0.0, 1e-2, id="accurate"),
        pytest.param(1e-5, -np.inf, 1e-3, 2e-5, id="lost in its error"),
        pytest.param(1e-5, np.log(1e-5), 1e-3, 1e-5, id="error under the floor"),
        pytest.param(1e-5, np.log(1e-9), 1e-3, 2e-5, id="error over the floor"),
        pytest.param(1e-5, -np.inf, 0.5, 1e-5, id="tilt does worse"),
        pytest.param(-1e-7, -np.inf, np.nan, 1e-6, id="under its error"),
    ],
)
def test_a_clipped_tail_gives_way_to_a_better_tilted_one_and_is_never_under_its_error(
    monkeypatch, clipped, log_floor, tilted_error, expected
):
    """The clipped tail has the absolute error 1e-6, and the tilted tail is 2e-5."""
    tilted = np.zeros(1, EXACT)
    tilted["log_tail"], tilted["error"] = np.log(2e-5), tilted_error
    monkeypatch.setattr(SumBlock, "_clipped_tails", lambda *_: np.array([[clipped], [1e-6], [0.0]]))
    monkeypatch.setattr(SumBlock, "_tilted_tails", lambda *_: tilted)
    block = SumBlock(ps.laws.Rademacher(), np.ones(3))
    found = block._heavy_tails(np.zeros(1, int), np.ones(1), np.ones(1), np.array([log_floor]), 0.05)
    assert np.exp(found["log_tail"]) == pytest.approx([expected], rel=1e-9, abs=0)


def test_finer_steps_are_sought_until_atoms_fit_within_the_width():
    weights = np.random.default_rng(2).integers(1, 30, 40)
    masses = np.fft.irfft(np.exp(np.sum(np.exp(-2j * np.pi * np.outer(weights, np.arange(2049)) / 4096) - 1, axis=0)))
    cutoff = int(weights.sum() + 3 * np.linalg.norm(weights))
    z = np.array([(cutoff - 0.1 - weights.sum()) / np.linalg.norm(weights)])
    block = SumBlock(ps.laws.Poisson(1.0), 1.0 * weights)
    (found,) = block.upper_tails(np.zeros(1, int), np.ones(1), z, np.full(1, -np.inf), 0.005)
    assert found["atoms"] < 0.005 and np.exp(found["log_tail"]) == pytest.approx(masses[cutoff:].sum(), rel=0.005)


def test_an_exact_tail_sees_the_clusters_of_a_long_table():
    counts = np.rint(5 * VALUES).astype(int)
    values = counts + np.random.default_rng(3).normal(0, 0.01, counts.size)
    masses = np.convolve(np.bincount(counts), np.bincount(counts)) / counts.size**2
    block = SumBlock(ps.laws.Empirical(values), np.ones(2))
    for cutoff in 40, 45, 50:
        z = np.array([(cutoff - 0.15 - 2 * values.mean()) / np.sqrt(2 * values.var())])
        (found,) = block.upper_tails(np.zeros(1, int), np.ones(1), z, np.full(1, -np.inf), 0.005)
        assert np.exp(found["log_tail"]) == pytest.approx(masses[cutoff:].sum(), rel=0.01)
