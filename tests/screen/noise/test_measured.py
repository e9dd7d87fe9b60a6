"""Which random effects a design measures, and which a group of cells borrows."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from pyspacrt.models.covariates import Covariates, Factor
from pyspacrt.screen.inputs.gene_counts import GeneCounts, MatrixGenes
from pyspacrt.screen.noise.guide_units import CELL, CLONE, GUIDE, UNIT
from pyspacrt.screen.noise.measured import Layout, MeasuredNoise

GENES = 8


def measured(guide, sample, is_arrayed, uses_guides=True, whole=None):
    """Guides 0 to 3 are controls, and guide 4 is a target. The samples differ, and the guides do not."""
    rng, cells = np.random.default_rng(0), np.arange(guide.size)
    matrix = MatrixGenes(rng.poisson(20 * rng.lognormal(0, 0.3, (sample.max() + 1, GENES))[sample]))
    survey = SimpleNamespace(
        genes=np.arange(GENES),
        counts=lambda genes, cells: GeneCounts(matrix.block(genes), cells, guide.size),
        weighted=SimpleNamespace(dispersions=np.zeros(GENES), precision=np.ones(GENES)),
    )
    by_perturbation = sparse.csc_array(np.eye(2)[[0, 0, 0, 0, 1]])
    library = SimpleNamespace(ids=np.array(list("abcde")), is_control=np.arange(5) < 4, by_perturbation=by_perturbation)
    samples = Factor("sample", sample, list(map(str, range(sample.max() + 1))))
    assigned, covariates = sparse.csc_array(np.eye(5)[guide]), Covariates(guide.size, [])
    layout = Layout(cells, assigned, cells[guide < 4], samples, is_arrayed, covariates, np.ones(guide.size))
    return MeasuredNoise(survey, library, layout, uses_guides, whole)


def of_target(noise):
    members = sparse.csc_array(np.eye(5)[:, 4:])
    return noise.of_targets(sparse.csc_array(noise.layout.assigned @ members), members, np.zeros(1), False)


def test_the_wells_that_control_guides_share_are_no_noise_of_those_guides():
    sample = np.repeat(np.arange(5), [80, 80, 80, 80, 5])
    noise = measured(np.where(sample < 3, np.arange(sample.size) % 4, 4), sample, True)
    assert np.mean(noise.guides.deviations.values**2) < 2 / (20 * 20)  # A unit has about 20 x 20 counts.
    assert of_target(noise).loadings.counted.all()
    assert [noise.replicates(of_target(noise), least)[0].item() for least in (5, 6)] == [2, 1]


def test_the_clones_of_a_guide_with_wells_of_its_own_count_only_as_noise_of_the_wells():
    sample = np.repeat(np.arange(10), 20)
    counted = of_target(measured(sample // 2, sample, True)).loadings.counted[0]
    assert counted[[CELL, GUIDE]].all() and not counted[[UNIT, CLONE]].any()


@pytest.mark.parametrize(("guides", "is_borrowed"), [([0, 1, 4], True), ([0, 1, 2, 4], False)])
def test_a_group_with_under_three_control_guides_borrows_the_whole_screen_s_noise(guides, is_borrowed):
    one_sample = np.zeros(120, dtype=int)
    whole = measured(np.arange(120) % 5, one_sample, False)
    group = measured(np.resize(guides, 120), one_sample, False, whole=whole)
    assert group.is_borrowed == is_borrowed == (group.guides is whole.guides) and group.guides


def test_one_sample_of_a_pooled_screen_without_guide_noise_borrows_the_noise_of_all():
    cells = np.arange(150)
    whole = measured(cells % 5, cells // 50, False, uses_guides=False)
    group = measured(cells % 5, 0 * cells, False, uses_guides=False, whole=whole)
    assert group.is_borrowed and np.array_equal(group.samples.log_posteriors, whole.samples.log_posteriors)
    assert measured(cells % 5, cells % 5 // 4, True, uses_guides=False, whole=whole).samples is None
