"""A block's saddlepoints: their errors, and the measures by which the ladder judges them."""

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from pyspacrt.kernels.tails.block_saddlepoint import jumps
from tests.support.small_sums import count_sum, lugannani_rice, poisson_cgf, saddlepoint, table_sum


@pytest.mark.parametrize("whole", [count_sum(1, 25, 0.25), table_sum(1, 100, [0, 1], [0.75, 0.25])])
def test_a_sum_at_its_mean_has_the_formulas_limit(whole):
    found, skewness = saddlepoint(whole, 0.0), stats.binom.stats(100, 0.25, moments="s")
    assert np.exp(found["log_tail"]) == pytest.approx(0.5 - skewness / (6 * np.sqrt(2 * np.pi)), rel=1e-9)
    assert found["error"] < 1e-9


def test_the_error_is_what_a_wrong_third_cumulant_changes():
    """A symmetric sum stands in for one whose third cumulant is 100, and whose even ones are the same."""
    s = 1000.0
    expected = lugannani_rice(lambda t: poisson_cgf(5050)(t) + poisson_cgf(4950)(-t), s, 0.1)
    found = saddlepoint(count_sum([1, -1], 5000), s, errors=(100, 0, 0))
    assert found["error"] == pytest.approx(float(abs(found["log_tail"] - mp.log(expected))), rel=0.1)


def test_an_outward_test_has_the_mirror_tail_and_its_error():
    """The lower tail's tilt is too large for a series. So only its mirror image, which is larger, has an error."""
    tails = [lugannani_rice(poisson_cgf(400), s, s / 400) for s in (-150, 150)]
    found = saddlepoint(count_sum(1, 400), -150.0, small=0.5, mirror_gap=30.0)
    change = abs(np.logaddexp(found["log_tail"], found["log_mirror"]) - mp.log(sum(tails)))
    assert 1e-10 < change <= found["error"] < 1e-6


@pytest.mark.parametrize(
    ("weights", "means"), [([1], [50]), ([1, 2], [50, 6]), ([2, 3], [50, 5]), ([3, 5], [50, 5])], ids=str
)
def test_a_lattice_is_found_whichever_multiple_of_its_step_is_typical(weights, means):
    assert abs(saddlepoint(count_sum(0.37 * np.array(weights), means), 1.0)["damping"]) < 1e-9


def test_weights_of_many_sizes_are_no_lattice():
    assert saddlepoint(count_sum(np.random.default_rng(0).uniform(0, 2, 50), 1), 1.0)["damping"] > 10


def test_a_poisson_counts_tilted_skew_is_that_of_a_count_with_the_observed_mean():
    assert saddlepoint(count_sum(0.3, 4), 0.3 * (25 - 4))["tilted_skew"] == pytest.approx(25**-0.5, rel=1e-9)


@pytest.mark.parametrize("shape", [0.3, -0.5, -30.0])
@pytest.mark.parametrize("t", [-0.5, 0.02])
def test_the_jumps_of_a_count_bound_its_characteristic_function(shape, t):
    w = np.linspace(0.01, 7, 100)
    log_modulus = 3 / shape * np.log(np.abs(1 + shape * np.expm1(t + 1j * w)) / (1 + shape * np.expm1(t)))
    (size,), (rate,) = jumps(count_sum(1, 3, shape), t)
    assert (log_modulus <= -rate * (1 - np.cos(w * size)) + 1e-12).all()


def test_the_jumps_of_a_table_become_rare_under_a_tilt_that_makes_it_nearly_constant():
    chance = special.expit(special.logit(0.05) - 3)
    (size,), (rate,) = jumps(table_sum(1, 100, [0, 1], [0.95, 0.05]), -3.0)
    assert rate * size**2 == pytest.approx(100 * chance * (1 - chance), rel=0.3)
