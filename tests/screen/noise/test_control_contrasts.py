import numpy as np
import pytest
from scipy import sparse

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.gene_counts import GeneCounts, MatrixGenes
from pyspacrt.screen.noise.control_contrasts import ControlContrasts
from pyspacrt.screen.noise.guide_units import GuideUnits


@pytest.mark.parametrize("mean", [0.02, 5.0])
def test_a_square_has_the_stated_mean_and_the_degrees_of_freedom_of_its_weight(mean):
    rng, guide = np.random.default_rng(0), np.repeat(np.arange(40), 25)
    cells, sample = np.arange(guide.size), np.zeros(guide.size, dtype=int)
    units = GuideUnits(sparse.csc_array(np.eye(40)[guide]), sample, True)
    covariates = Covariates(guide.size, [("x", rng.normal(size=guide.size) + guide % 2)])
    contrasts = ControlContrasts(units, np.arange(40), np.arange(40), cells, covariates, np.ones(guide.size))
    found = contrasts.of_responses(rng.poisson(mean, (3000, guide.size)))
    ratios = found.values**2 / found.variances
    assert ratios.mean() == pytest.approx(1, abs=0.01)
    assert 2 / ratios.var() == pytest.approx(found.weights.mean(), rel=0.2)


def contrasts_of(guide, sample, numeric=()):
    guides, cells = np.unique(guide), np.arange(guide.size)
    units = GuideUnits(sparse.csc_array(np.eye(guides.size)[guide]), sample, False)
    return ControlContrasts(units, guides, guides, cells, Covariates(guide.size, list(numeric)), np.ones(guide.size))


def test_the_weights_add_up_to_the_degrees_of_freedom_of_a_nested_analysis_of_variance():
    cells = np.arange(120)
    light_tailed = np.random.default_rng(0).random((1, 120))
    weights = contrasts_of(cells // 30, cells % 3).of_responses(light_tailed).weights[0]
    assert [weights[:4].sum(), weights[4:].sum()] == pytest.approx([4 - 1, 4 * (3 - 1)])


def test_the_variance_is_unbiased_where_cells_are_few():
    rng, guide = np.random.default_rng(1), np.arange(60) // 15
    contrasts = contrasts_of(guide, 0 * guide, [(name, rng.normal(size=60)) for name in "abcdefghijklmno"])
    found = contrasts.of_responses(rng.normal(size=(5000, 60)))
    assert found.variances.mean(axis=0) == pytest.approx(np.mean(found.values**2, axis=0), rel=0.08)


def test_a_constant_gene_has_no_weight_and_the_variance_of_poisson_counts():
    cells = np.arange(40)
    block = MatrixGenes(np.tile([4, 0], (40, 1))).block(np.arange(2))
    found = contrasts_of(cells // 10, 0 * cells).of_genes(GeneCounts(block, cells, 40))
    assert found.cell_variances == pytest.approx([1 / 4, 40])  # A gene without counts is taken to have one.
    assert not found.deviations.weights[1].any()
