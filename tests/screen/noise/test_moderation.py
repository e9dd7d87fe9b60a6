import numpy as np
import pytest
from scipy import integrate, stats

from pyspacrt.screen.noise.moderation import Extra, Noise, SampleContrast, moderated_log_tails, moderated_scores
from pyspacrt.screen.noise.off_targets import Slab


def inverse_gamma(freedom, scale):
    """Its mean and variance."""
    return stats.invgamma(freedom / 2, scale=freedom * scale / 2).stats()


@pytest.mark.parametrize("freedom", [4.5, 12, 99, 101, 5000])
def test_an_inverse_gamma_variance_gives_student_s_test(freedom):
    mean, variance = inverse_gamma(freedom, 3.0)
    estimates = np.array([-0.4, 2.0, 6.0, -14.0])
    extra = Extra(np.full(4, mean - 0.25), np.full(4, variance), np.zeros(4))
    scores = moderated_scores(estimates / 0.5, np.full(4, 0.25), extra)
    assert stats.norm.sf(np.abs(scores)) == pytest.approx(stats.t.sf(np.abs(estimates) / 3**0.5, freedom), rel=0.01)
    assert np.array_equal(np.sign(scores), np.sign(estimates))


def test_several_degrees_of_freedom_give_fisher_s_test_also_where_it_underflows():
    mean, variance = inverse_gamma(9, 1.0)
    found = moderated_log_tails(np.array([30.0, 400]) / mean, np.array([3.0, 40]), np.full(2, variance / mean**2))
    assert found == pytest.approx(stats.f.logsf([10, 10], [3, 40], 9), rel=1e-9)
    far = moderated_log_tails(np.array([5000.0]), np.array([2.0]), np.array([2 / 9996]))
    assert far == pytest.approx(-5000 * np.log1p(5000 / 9998), rel=1e-4)  # The tail of F(2, n) has a closed form.


@pytest.mark.parametrize(("side", "z"), [("two-sided", -4.0), ("greater", 4.0), ("greater", -1.0), ("less", -4.0)])
def test_a_known_variance_gives_the_convolution(side, z):
    def p_value(z):
        return 2 * stats.norm.sf(abs(z)) if side == "two-sided" else stats.norm.sf(z if side == "greater" else -z)

    noise = Noise(Extra.systematic(np.array([0.03])))
    found = noise.widened(np.log([p_value(z)]), np.array([z]), np.array([0.01]), side)
    assert np.exp(found.log_pvalue) == pytest.approx(p_value(z / 2), rel=1e-6)
    assert found.replicate_correlation == pytest.approx(0.75)


def test_a_slab_mixes_in_its_own_tail_and_is_shared_by_replicates():
    noise = Noise(Extra.systematic(np.array([1e-9])), slab=Slab(np.array([0.01]), np.array([400.0])))
    found = noise.widened(np.log([2 * stats.norm.sf(30)]), np.array([30.0]), np.array([1e-3]), "two-sided")
    assert 0.009 < np.exp(found.log_pvalue[0]) < 0.01 and found.replicate_correlation > 0.99
    found = noise.widened(np.log([2 * stats.norm.sf(8)]), np.array([8.0]), np.array([1.0]), "two-sided")
    of_variance = stats.invgamma(3, scale=1202).pdf  # With it, the slab is Student's t with the scale 20.
    truth = integrate.quad(lambda v: of_variance(v) * 2 * stats.norm.sf(8 / v**0.5), 0, np.inf)[0]
    assert np.exp(found.log_pvalue) == pytest.approx(0.01 * truth, rel=0.01)


def test_a_test_of_samples_is_never_stronger_than_that_of_cells_nor_of_the_other_sign():
    extra = Extra.systematic(np.full(3, 3.0))
    noise = Noise(extra, SampleContrast(np.array([10.0, -10, 4]), np.ones(3), extra))
    found = noise.widened(np.log(np.full(3, 0.001)), np.full(3, 3.3), np.ones(3), "two-sided")
    assert np.exp(found.log_pvalue) == pytest.approx([0.001, 1, 2 * stats.norm.sf(2)])


def test_an_uncertain_variance_never_makes_a_chi_square_more_significant():
    chi_square = np.linspace(5, 60, 12)
    found = moderated_log_tails(chi_square, np.full(12, 30.0), np.ones(12))
    assert np.all(found >= stats.chi2.logsf(chi_square, 30) * (1 + 1e-9))


def test_the_total_has_the_moments_of_a_variance_that_gains_the_slab_s_by_chance():
    total = Noise(Extra.systematic(np.array([2.0])), slab=Slab(np.array([0.1]), np.array([5.0]))).total
    truth = stats.rv_discrete(values=([2, 7], [0.9, 0.1]))
    assert np.ravel(total) == pytest.approx([truth.mean(), truth.var(), truth.mean()])


@pytest.mark.parametrize(("freedom", "t"), [(5, 100.0), (101, 8.0)])
def test_the_far_tail_is_student_s_by_relative_error(freedom, t):
    mean, variance = inverse_gamma(freedom, 1.0)
    extra = Extra(np.array([mean - 1]), np.array([variance]), np.zeros(1))
    scores = moderated_scores(np.array([t]), np.ones(1), extra)
    assert stats.norm.sf(scores) == pytest.approx(stats.t.sf(t, freedom), rel=0.01, abs=0)
