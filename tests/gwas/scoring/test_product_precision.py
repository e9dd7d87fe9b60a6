import numpy as np

from pyspacrt.gwas.scoring import scorer
from pyspacrt.gwas.scoring.product import ROUGH, SINGLE, Plan
from pyspacrt.gwas.scoring.projector import Projector
from pyspacrt.scan.outcomes import Outcomes
from tests.support.small_scorers import projector_of, regressors_of, variants_of


def rough_over_exact(rng, g, x):
    """The ratio of the variances, for each variant that rough sums do not leave to double precision."""
    n = len(g)
    regressors = regressors_of(n, x)
    tables = [Projector(np.arange(n), n, regressors, np.zeros(n), rng.uniform(1, 2, n), 1.0) for _ in range(3)]
    variants = variants_of(g, Plan([tables], {}, ROUGH))
    kept, rough = scorer.testable_projections(tables[0], variants, Outcomes(g.shape[1]))
    return rough.variance / tables[0].project(variants_of(g)).variance[kept.places]


def test_rough_sums_keep_only_variances_that_are_nearly_right():
    rng, n = np.random.default_rng(0), 16_000
    x = rng.random((n, 1)) ** 3
    ratios = rough_over_exact(rng, x + (rng.random((n, 12)) < 0.15) * np.geomspace(0.02, 1, 12), x)
    assert ratios.size >= 1 and np.abs(ratios - 1).max() > 1e-4
    np.testing.assert_allclose(ratios, 1, atol=0.15)


def test_rough_sums_lose_little_variance_to_many_covariates():
    rng, n = np.random.default_rng(1), 18_000
    ratios = rough_over_exact(rng, 2 * rng.random((n, 3)) ** 2, rng.normal(size=(n, 32)))
    np.testing.assert_allclose(ratios, np.ones(3), atol=0.003)


def test_single_precision_takes_a_trait_in_any_unit():
    rng = np.random.default_rng(2)
    score, g = rng.normal(size=200), rng.binomial(2, 0.2, (200, 3))
    projector = projector_of(1e-30 * score, information=1e-60)
    found = projector.project(variants_of(g, Plan([[projector]], {}, SINGLE)))
    a = g - g.mean(axis=0)
    np.testing.assert_allclose(found.score / np.sqrt(found.variance), score @ a / np.linalg.norm(a, axis=0), atol=1e-4)


def test_single_precision_keeps_only_variances_that_rounding_has_left_right():
    rng = np.random.default_rng(3)
    x = rng.random((500, 1))
    g = x + rng.random((500, 20)) * np.geomspace(1e-4, 1, 20)
    projector = projector_of(rng.normal(size=500), x)
    kept, found = scorer.testable_projections(projector, variants_of(g, Plan([[projector]], {}, SINGLE)), Outcomes(20))
    assert kept.places.size >= 2
    np.testing.assert_allclose(found.variance, np.linalg.lstsq(np.c_[np.ones(500), x], g)[1][kept.places], rtol=1e-4)
