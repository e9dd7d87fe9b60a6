import numpy as np
import pytest

from pyspacrt.gwas.scoring.local_variance import LocalVariance
from tests.support.small_scorers import projector_of, two_groups, variants_of


def ratios(residual, x, g):
    projector, variants = projector_of(residual, x), variants_of(g)
    return LocalVariance(projector, residual).ratios(variants, projector.project(variants))


@pytest.mark.parametrize("scale", [1, 3])
def test_either_allele_of_a_groups_own_variant_gets_the_groups_share_of_the_variance(scale):
    is_small, residual, g = two_groups()
    found = ratios(scale * residual, is_small, np.c_[g, 2 - g])
    np.testing.assert_allclose(found, residual[is_small].var() / residual.var(), rtol=0.04)


def test_smaller_residuals_and_chance_concentrations_leave_the_variance_alone():
    is_small, residual, _ = two_groups()
    g = np.random.default_rng(0).binomial(2, 0.01, (4000, 20))
    assert (ratios(residual, is_small, np.c_[g, ~is_small & (np.arange(4000) % 2 == 0)]) == 1).all()


def test_a_tiny_group_gets_its_unbiased_variance():
    is_tiny = np.arange(4000) < 4
    residual = np.tile([1.0, -1.0], 2000) * np.where(is_tiny, 2, 1)
    assert ratios(residual, is_tiny, np.arange(4000) < 3)[0] == pytest.approx(residual[:4].var(ddof=1), rel=0.02)


def test_a_sample_with_a_covariate_of_its_own_does_not_take_over():
    is_small, residual, g = two_groups()
    with_own = ratios(residual, np.c_[is_small, np.arange(4000) == 3999], g)
    np.testing.assert_allclose(with_own, ratios(residual, is_small, g), rtol=0.02)
