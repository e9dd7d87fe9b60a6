import numpy as np

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.inputs.gene_counts import GeneCounts, MatrixGenes
from pyspacrt.screen.questions.profiles import Profiles, linear_model, principal_components, profile_tiles


def profiles(counts, depth=None, units=None):
    n, genes = counts.shape
    source = GeneCounts(MatrixGenes(counts).block(np.arange(genes)), np.arange(n), n)
    return Profiles(source, np.ones(genes), np.ones(n) if depth is None else depth, None, np.arange(n), units)


def components(counts, units=None):
    return principal_components(profiles(counts, units=units), Covariates(len(counts)), np.arange(len(counts)))


def test_one_very_deep_cell_does_not_decide_the_cubic():
    depth = np.r_[100, np.random.default_rng(0).lognormal(0, 0.2, 3000)]
    assert linear_model(Covariates(depth.size), depth, None).leverages()[0] < 0.2


def test_the_fit_follows_a_bend_with_depth():
    depth = np.exp(np.repeat(np.linspace(-2, 2, 20), 10))
    model = linear_model(Covariates(200), depth, None)
    values = np.log1p(depth)[:, None]
    assert np.abs(values - model.means(model.coefficients(values))).max() < 0.02


def test_a_component_takes_four_genes_and_twenty_cells():
    rng = np.random.default_rng(1)
    assert components(rng.poisson(5, (200, 9))).shape[1] == 2
    assert components(rng.poisson(5, (70, 40))).shape[1] == 3


def test_components_are_found_inside_the_units():
    """Genes 0 and 1 vary together from cell to cell, and the four others from unit to unit."""
    rng, units = np.random.default_rng(2), np.repeat([0, 1], 100)
    counts = rng.poisson(50 * np.exp(np.column_stack([rng.normal(size=200)] * 2 + [units] * 4)))
    assert np.sum(components(counts, units)[:2] ** 2) > 0.95
    assert np.sum(components(counts)[2:] ** 2) > 0.9
    np.testing.assert_allclose(components(counts, units=np.arange(200)), components(counts), atol=1e-5)


def test_a_gene_that_only_follows_depth_has_no_profile():
    rng = np.random.default_rng(3)
    counts = rng.integers(1, 50, (100, 1))
    depth = counts[:, 0] * rng.lognormal(0, 1e-5, 100)
    _, tile = next(profile_tiles(profiles(counts, depth), linear_model(Covariates(100), depth, None)))
    assert not tile.any()
