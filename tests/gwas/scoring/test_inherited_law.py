import numpy as np
import pytest
from scipy import sparse, stats

import pyspacrt as ps
from pyspacrt.gwas.scoring.inherited_law import InheritedLaw, _bernoulli_terms


def unrelated(residual):
    grm = sparse.eye_array(residual.size, format="csr")
    return InheritedLaw(residual, np.zeros(residual.size, int), grm, 0 * grm)


@pytest.mark.parametrize("seed", range(4))
def test_the_variance_holds_when_every_family_is_enumerated(seed):
    residual = np.random.default_rng(seed).uniform(1, 2, 4)
    total = unrelated(residual).total(np.array([0.3]))
    assert (total.sd * total.unit) ** 2 == pytest.approx(stats.binom.var(2, 0.3) * residual @ residual, rel=1e-4)


def test_the_other_families_terms_have_their_variance_and_third_cumulant():
    chance, weights = _bernoulli_terms(2.0, 1.5)
    variance, skewness = stats.bernoulli.stats(chance, moments="vs")
    assert (variance * np.sum(weights**2), skewness * variance**1.5 * np.sum(weights**3)) == pytest.approx((2, 1.5))


def test_the_other_families_terms_have_a_tail_without_steps():
    chance, weights = _bernoulli_terms(1.0, 0.0)
    for s in 2.0, 2.06, 2.11:
        found = ps.tail_probability(ps.laws.Bernoulli(chance), weights, s, tail="exact", alternative="greater")
        assert found.pvalue == pytest.approx(stats.norm.sf(s), rel=0.05)


def test_the_chance_that_one_allele_is_as_extreme():
    law = unrelated(np.r_[5, -6, 7, np.linspace(-1, 1, 50)])
    assert law.chance_of_one_beyond(4.0, np.array([0.001])) == pytest.approx(stats.binom.sf(0, 6, 0.001), rel=0.01)


@pytest.mark.parametrize(("both_shared", "truth"), [(0.25, (0.3 * 1.3 / 2) ** 2), (0.0, 0.3**3)])
def test_a_dominant_pair_is_homozygous_as_often_as_siblings_or_a_parent_and_child(both_shared, truth):
    grm, sharing = sparse.csr_array([[1, 0.5], [0.5, 1]]), sparse.csr_array([[0, 1 + both_shared], [0, 0]])
    total = InheritedLaw(np.ones(2), np.zeros(2, int), grm, sharing).total(np.array([0.3]))
    s = (3.5 - 4 * 0.3) / total.unit
    assert ps.tail_probability(
        total.law, total.weights, s, tail="exact", alternative="greater"
    ).pvalue == pytest.approx(truth, rel=0.02)


def test_distant_relatives_have_the_variance_of_their_grm():
    residual, grm = (
        np.random.default_rng(4).normal(size=20),
        sparse.csr_array(np.kron(np.eye(10), [[1, 0.125], [0.125, 1]])),
    )
    total = InheritedLaw(residual, np.zeros(20, int), grm, 0 * grm).total(np.array([0.005]))
    assert (total.sd * total.unit) ** 2 == pytest.approx(
        stats.binom.var(2, 0.005) * residual @ grm @ residual, rel=0.02
    )


def test_a_rare_variant_keeps_the_long_tail_of_the_families_that_do_not_dominate():
    law = unrelated(np.r_[10.0, np.resize([1.0, -1.0], 1000)])
    total, frequency = law.total(np.array([5e-4])), 5e-4
    found = ps.tail_probability(total.law, total.weights, 3.5 / total.unit, tail="exact", alternative="greater")
    # Either the first sample is a carrier, or four more of those at +1 are than of those at -1.
    truth = 2 * frequency + stats.skellam.sf(3, 1000 * frequency, 1000 * frequency)
    assert found.pvalue == pytest.approx(truth, rel=0.02)
