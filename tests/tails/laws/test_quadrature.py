import numpy as np
import pytest

from pyspacrt.tails.laws.quadrature import TabulatedLaw, _gauss_rule, _lanczos_basis


@pytest.mark.parametrize("origin", [0, 1e11])
def test_a_rule_holds_up_to_its_limit(origin):
    # Far from zero, nodes are rounded too coarsely for any rule to hold.
    values = origin + np.random.default_rng(0).uniform(-1, 1, 500)
    rule = TabulatedLaw(values, np.full(500, 1 / 500)).rule(3.0)
    assert rule.limit >= 3
    u = min(rule.limit, 50)
    truth = np.exp(u * (values - origin)).mean()
    assert rule.masses @ np.exp(u * (rule.values - origin)) == pytest.approx(truth, rel=1e-10, abs=0)


def test_the_rule_of_three_repeated_values_is_those_values():
    nodes, masses = _gauss_rule(np.repeat([-1, 0.3, 2], [2, 3, 5]), np.full(10, 0.1))
    assert nodes == pytest.approx([-1, 0.3, 2]) and masses == pytest.approx([0.2, 0.3, 0.5])


def test_the_lanczos_basis_of_tight_clusters_is_orthonormal():
    values = np.repeat([-1, 0.3, 1], 10) + np.random.default_rng(1).normal(0, 1e-7, 30)
    basis = _lanczos_basis(values, np.full(30, 1 / 30))
    assert basis @ basis.T == pytest.approx(np.eye(len(basis)), abs=1e-12)


def test_an_outlier_does_not_coarsen_the_other_values_bins():
    values = np.r_[np.random.default_rng(2).normal(size=1999), 1e6]
    means, masses = TabulatedLaw(values, np.full(2000, 1 / 2000)).binned
    for cutoff in (-1, 0.5, 2):
        assert masses[means > cutoff].sum() == pytest.approx(np.mean(values > cutoff), rel=0.05, abs=0)
