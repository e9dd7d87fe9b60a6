"""Where the test for many weak effects is refused, and its tail against known distributions."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from pyspacrt.models.covariates import Covariates, parse_covariates
from pyspacrt.screen.inputs.gene_counts import GeneCounts, MatrixGenes
from pyspacrt.screen.noise.moderation import Extra, Noise
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.preparation.pooled_model import PooledModel
from pyspacrt.screen.questions import broad_effects
from pyspacrt.screen.questions.profiles import Profiles

N, GENES = 200, 12


def profiles(means=5, left_out=None):
    rng = np.random.default_rng(0)
    counts = GeneCounts(MatrixGenes(rng.poisson(means, (N, GENES))).block(np.arange(GENES)), np.arange(N), N)
    left_out = sparse.csr_array((GENES, N) if left_out is None else left_out)
    return Profiles(counts, np.ones(GENES), np.ones(N), left_out, rng.permutation(N), None)


def log_pvalues(genes, n_treated, covariates=None, controls=None):
    """Of one target, which has the first cells."""
    targets = sparse.csc_array((np.arange(N) < n_treated)[:, None] * 1.0)
    noise = TargetNoise(None, None, None, None, np.zeros(1), False)
    found = broad_effects.broad_effects(
        genes, parse_covariates(covariates, N), controls, targets, noise, np.empty(0, int)
    )
    return np.append(found.along, found.elsewhere)


def test_a_target_needs_five_cells():
    assert np.isfinite(log_pvalues(profiles(), 5)).all() and np.isnan(log_pvalues(profiles(), 4)).all()


def test_a_target_that_a_covariate_tells_has_no_test():
    label = pd.DataFrame({"label": (np.arange(N) < 50) + np.random.default_rng(1).normal(0, 0.01, N)})
    assert np.isnan(log_pvalues(profiles(), 50, label)).all()


def test_a_known_effect_is_no_broad_one():
    is_known = np.outer(np.arange(GENES) == 0, np.arange(N) < 50)
    means, controls = np.where(is_known.T, 1, 30), np.arange(50, N)
    assert log_pvalues(profiles(means), 50, controls=controls).min() < np.log(1e-8)
    assert log_pvalues(profiles(means, is_known * 1.0), 50, controls=controls).min() > np.log(1e-3)


def test_squared_residuals_are_corrected_for_their_leverage_within_bounds():
    """A residual about the mean of n cells has the variance 1 - 1 / n, or 1 + 1 / n if it is not one of them."""

    def error_squares(batch, is_reference, residual_squares):
        model = PooledModel(parse_covariates(pd.DataFrame({"batch": list(batch)}), 6), np.ones(6), is_reference)
        return broad_effects._Sums(model, sparse.csc_array(np.ones((6, 1)))).error_squares(residual_squares)

    is_reference = np.arange(6) % 3 > 0
    assert error_squares("aaabbb", is_reference, np.where(is_reference, 0.5, 1.5)) == pytest.approx(1)
    assert error_squares("abbbbb", np.ones(6, bool), np.ones(6))[0] < 20


def test_no_cell_gives_both_angles_and_components():
    model = PooledModel(Covariates(N), np.ones(N), np.ones(N, bool))
    assert sorted(np.concatenate(broad_effects._split_cells(profiles(), model))) == list(range(N))


def tails(ratios, cell_squares=None, triangles=1e-4, mean_cube=0.0, extra=(0.0, 0.0, 0.0)):
    """The p-values of one target's squared length over its mean, with the cosines of 100 independent directions."""
    cell_squares = np.ones(10_000) if cell_squares is None else cell_squares
    members = np.ones((np.size(ratios), cell_squares.size))
    sums = SimpleNamespace(members=members, variances=members.dot)
    noise = SimpleNamespace(of_chi_squares=lambda *_: Extra(*extra))
    angles = broad_effects._AngleMoments(0.01, mean_cube, triangles)
    lengths = np.atleast_1d(ratios) * cell_squares.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.exp(broad_effects._in_other_directions(lengths, cell_squares, angles, sums, noise, None))


@pytest.mark.parametrize("triangles", [1e-4, 1e-6])
def test_independent_directions_give_a_chi_square_even_if_their_triangles_seem_too_few(triangles):
    assert tails(1.7, triangles=triangles) == pytest.approx(stats.chi2.sf(170, 100), rel=0.01)


def test_the_tail_is_at_most_as_skewed_as_that_of_one_direction():
    three_sd = 3 * stats.chi2.std(100) / 100
    assert tails(1 + three_sd, triangles=0.01) == pytest.approx(stats.chi2.sf(1 + 3 * stats.chi2.std(1), 1), rel=0.01)


def test_a_target_of_few_cells_has_its_level():
    directions = stats.uniform_direction.rvs(100, (3000, 3), random_state=2)
    ratios = np.sum(directions.sum(axis=1) ** 2, axis=1) / 3
    assert np.mean(tails(ratios, np.ones(3)) < 0.1) == pytest.approx(0.1, abs=0.017)


def test_a_slight_excess_in_a_target_that_one_cell_dominates_is_no_hit():
    assert tails(1.1, np.r_[1, np.full(4, 1e-4)]) > 0.01


def test_guide_noise_makes_the_tail_that_of_an_f_test():
    inflation = stats.invgamma(20, scale=38)  # 38 times 2, over a chi-square with 40 degrees of freedom.
    found = tails(5.0, extra=(inflation.mean() - 1, inflation.var(), 0.0))
    assert found == pytest.approx(stats.f.sf(5 * 20 / 38, 100, 40), rel=0.01)


def test_the_noise_of_samples_widens_the_components_tests_and_leaves_no_other():
    def found(variance, samples):
        noise = SimpleNamespace(
            samples=samples,
            of_responses=lambda *tests: Noise(Extra.systematic(np.full(tests[1].size, variance))),
            of_chi_squares=lambda *_: Extra(0.0, 0.0, 0.0),
        )
        targets = sparse.csc_array((np.arange(N) < 50)[:, None] * 1.0)
        along, elsewhere, *_ = broad_effects.broad_effects(profiles(), Covariates(N), None, targets, noise, None)
        return stats.norm.isf(np.exp(along) / 2), elsewhere

    (z, elsewhere), (widened, refused) = found(0.0, None), found(3.0, object())
    assert widened == pytest.approx(z / 2, rel=1e-4)
    assert np.isfinite(elsewhere) and np.isnan(refused)


def test_cells_that_coincide_in_pairs_have_the_tail_of_their_coincidences():
    """Each of 20 cells has one of 101 genes, so R is Pearson's statistic over its mean. The truth is a mid-p-value."""
    genes = np.random.default_rng(3).integers(101, size=(20, 40_000))
    pairs = sum((genes[:k] == genes[k]).sum(axis=0) for k in range(20))
    truth = np.mean(pairs > 7) + np.mean(pairs == 7) / 2
    pearson = stats.chisquare(np.repeat([2, 1, 0], [7, 6, 88])).statistic
    assert tails(pearson / 100, np.ones(20), mean_cube=0.0099) == pytest.approx(truth, rel=0.4)
