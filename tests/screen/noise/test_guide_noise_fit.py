"""The fit of the guides' noise, from deviations that are drawn directly."""

import numpy as np
import pytest
from scipy import sparse, stats

from pyspacrt.models.covariates import Covariates
from pyspacrt.screen.noise.control_contrasts import ControlContrasts, Deviations, GeneDeviations
from pyspacrt.screen.noise.guide_noise import GuideNoise, Shares, _fitted_shares
from pyspacrt.screen.noise.guide_units import CELL, CLONE, GUIDE, UNIT, GuideUnits
from pyspacrt.screen.noise.off_targets import OffTargets
from pyspacrt.screen.noise.shrinkage import Variance, posterior_variance
from pyspacrt.screen.noise.target_noise import GuideLoadings, TargetNoise

ERROR = 0.02
"""The standard error that a guide's cells explain. A cell's variance is 1."""


def fitted(values, off_targets=None, sandwich=0.0):
    """`values` is genes x guides. The guides are of one size, and in one sample."""
    n_genes, n_guides = values.shape
    guides, cells = np.arange(n_guides), np.arange(5 * n_guides)
    units = GuideUnits(sparse.csc_array(np.eye(n_guides)[cells // 5]), 0 * cells, True)
    contrasts = ControlContrasts(units, guides, guides, cells, Covariates(cells.size, []), np.ones(cells.size))
    deviations = Deviations(values, np.full(values.shape, ERROR**2), np.ones(values.shape))
    genes = GeneDeviations(deviations, np.ones(n_genes), deviations.variances + sandwich)
    return GuideNoise.fit(contrasts, genes, np.full(n_genes, 0.1), off_targets)


def normal(n_genes, n_guides, sd):
    """Each gene has the same normal quantiles, in an order of its own."""
    quantiles = stats.norm.ppf((np.arange(n_guides) + 0.5) / n_guides)
    return sd * np.random.default_rng(0).permuted(np.tile(quantiles / quantiles.std(), (n_genes, 1)), axis=1)


def relative_uncertainty(noise):
    """That of a new guide's extra variance, if tau is known."""
    extra = noise.extra(Variance(np.ones(1), np.zeros(1)), noise.loadings[:1], noise.loadings[:1])
    return (extra.uncertainty / extra.variance**2).item()


def test_the_extra_variance_has_the_moments_of_the_product_of_tau_and_the_shares():
    shares = Shares(np.array([[0, 1, 0, 0], [0, 0.2, 0.8, 0]]), np.array([0.25, 0.75]))
    loadings, taus = np.array([[9.0, 3, 1, 2]]), np.array([1.0, 5])
    products, chances = np.outer(taus, shares.candidates @ loadings[0]), np.outer([0.5, 0.5], shares.probabilities)
    truth = stats.rv_discrete(values=(products.ravel(), chances.ravel()))
    extra = shares.extra(Variance(taus.mean(keepdims=True), taus.var(keepdims=True)), loadings, loadings)
    assert np.ravel(extra) == pytest.approx([truth.mean(), truth.var(), truth.mean()])


def test_a_few_control_guides_that_are_alike_do_not_vouch_for_the_next_and_many_do():
    few, many = (relative_uncertainty(fitted(normal(40, guides, 0.1))) for guides in (4, 60))
    assert few > 1 and many < 0.15


def test_guides_that_differ_in_their_noise_make_the_next_one_s_uncertain():
    factors = np.resize([0.1, 0.1, 2.8], 30)
    noise = fitted(normal(60, 30, 0.1) * np.sqrt(factors), OffTargets(1e-9, 1.0))
    assert relative_uncertainty(noise) == pytest.approx(factors.var(), rel=0.3)


def test_rare_effects_count_in_a_typical_gene_s_variance_and_not_in_the_unevenness():
    values, slab = normal(50, 20, 0.03), OffTargets(0.01, 0.5**2)
    clean = relative_uncertainty(fitted(values.copy(), slab))
    values[np.arange(10), np.arange(10)] = 0.5
    noise = fitted(values, slab)
    assert relative_uncertainty(noise) == pytest.approx(clean, rel=0.3)
    assert noise.typical == pytest.approx(np.mean(values**2) - ERROR**2, rel=0.15)


def test_one_sample_gives_no_share_to_off_target_effects():
    assert fitted(normal(10, 6, 0.05)).shares.mean[GUIDE] == 0


def test_one_guide_s_accident_is_named_and_leaves_the_noise_as_it_was():
    values = normal(30, 12, 0.04)
    clean = posterior_variance(fitted(values.copy()).log_posteriors).mean
    values[7, 3] = 1.5
    noise = fitted(values)
    assert noise.outlying == [(3, 7)] and noise.off_targets is None
    assert posterior_variance(noise.log_posteriors).mean == pytest.approx(clean, rel=0.25)


def test_a_deviation_that_the_guide_s_own_wild_cells_explain_is_no_effect():
    values = normal(30, 12, ERROR)
    values[7, 3] = 1.5
    assert fitted(values, sandwich=values**2 * (values > 1)).outlying == []


@pytest.mark.parametrize(("z", "outlying"), [(3.9, []), (8, [(3, 7)])])
def test_a_guide_is_named_only_past_what_chance_gives_among_all_genes_and_guides(z, outlying):
    values = normal(100, 20, ERROR)
    values[7, 3] = z * ERROR
    assert fitted(values).outlying == outlying


def test_guides_with_one_effect_are_all_named_although_they_pull_the_mean_and_widen_the_noise():
    values = normal(3, 12, ERROR)
    values[1, :3] += [1.02, 1.01, 1]
    assert fitted(values - values.mean(axis=1, keepdims=True)).outlying == [(0, 1), (1, 1), (2, 1)]


def test_many_outlying_guides_show_what_any_guide_may_do():
    values = normal(30, 12, ERROR)
    values[np.arange(4), np.arange(4)] = 0.8
    assert fitted(values).off_targets.chance == pytest.approx(4 / values.size, rel=0.3)


def test_a_control_guide_is_judged_by_the_noise_of_the_others():
    values = normal(1, 12, 0.1)
    noise = fitted(values, OffTargets(1e-12, 1.0))
    is_held_out = np.abs(values) > 0.1
    tau = noise.scales(np.zeros(1, dtype=int), sparse.csr_array(is_held_out * 1.0))
    others = values[~is_held_out]
    by_inverse_gamma = others @ others / (others.size - 2) - ERROR**2
    assert tau.mean * (noise.loadings[0] @ noise.shares.mean) == pytest.approx(by_inverse_gamma, rel=0.1)


@pytest.mark.parametrize("cause", [GUIDE, UNIT, CLONE])
def test_the_cause_of_the_noise_gets_nearly_all_of_it(cause):
    guides = np.arange(16)
    guide = np.repeat(guides, np.geomspace(4, 400, 16).round().astype(int))
    cells = np.arange(guide.size)
    units = GuideUnits(sparse.csc_array(np.eye(16)[guide]), cells % 4, True)
    contrasts = ControlContrasts(units, guides, guides, cells, Covariates(cells.size, []), np.ones(cells.size))
    of_a_guide = contrasts.loadings[:16].mean(axis=0)
    variances = np.tile(0.01 * contrasts.loadings[:, CELL], (20, 1))
    values = np.sqrt(variances + 0.01 * contrasts.loadings[:, cause] / of_a_guide[cause])
    shares = _fitted_shares(Deviations(values, variances, np.ones(values.shape)), contrasts, np.zeros((20, 2)))
    parts = shares.mean * of_a_guide
    assert parts[cause] > 0.85 * parts.sum()


def of_new_guides(noise):
    """The noise model of as many targets as there are control guides, each a guide of their size."""
    count = len(noise.loadings)
    loadings = GuideLoadings(noise.loadings, noise.loadings, np.ones(count), sparse.csr_array((count, count)))
    return TargetNoise(noise, loadings, None, None, np.zeros(count), False)


def test_a_pair_has_the_slab_of_its_screen():
    first, noise = np.zeros(1, dtype=int), of_new_guides(fitted(normal(5, 6, 0.05), OffTargets(0.01, 0.25)))
    slab = noise.of_pairs(None, first, first, first).slab
    assert slab is not None and np.ravel(slab) == pytest.approx([0.01, 0.25 * (1 - 1 / 6)])


def test_a_guide_s_factor_on_a_chi_square_is_at_least_as_uncertain_as_an_exponential_one():
    noise = of_new_guides(fitted(normal(20, 40, 0.1)))
    extra = noise.of_chi_squares(np.full(40, 3.0), np.full(40, 5.0), np.arange(40))
    assert extra.variance == pytest.approx(3 - 1, rel=0.1) and np.all(extra.uncertainty >= extra.variance**2)
