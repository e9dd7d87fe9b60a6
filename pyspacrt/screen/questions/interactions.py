"""Tests of genetic interaction: whether two targets' joint fold change is the product of their single ones.

Each gene is fitted once on the covariates. Four classes of cells, with neither target, the first, the second and both,
then each have a rate m: their total count over the total that the fit expects. The interaction is

    (m_both m_neither) / (m_first m_second),

and the null hypothesis is that it is 1. `matched_guides` matches the classes' guides, this module gives each class its
rate and variance, and `contrasts` has the quasi-likelihood ratio test. See "Tests" in docs/screen_methods.md.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt.kernels.pairs import pair_sums as kernels
from pyspacrt.kernels.pairs.pair_sums import COUNT, MEAN, TOTALS
from pyspacrt.models.design import build_design
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.job import Job, Resources
from pyspacrt.scan.outcomes import Outcomes
from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.noise.moderation import Extra
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.pair_tests.job import Block, Screen, cell_memory
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.pair_tests.rates import Rate, dispersion_by_moments
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.shared_fits import SharedFits
from pyspacrt.screen.pair_tests.shared_tester import GENE_BYTES
from pyspacrt.screen.pair_tests.table import labelled
from pyspacrt.screen.questions.contrasts import SIGNS, product_of_folds
from pyspacrt.screen.questions.matched_guides import ClassLoadings, Links, Side

_NEITHER, _FIRST, _SECOND, _BOTH = range(4)
"""The classes, in the order of SIGNS."""
_N_CLASSES = len(SIGNS)
_MEAN_SQUARES = TOTALS - 1
"""The place, among the TOTALS of a set of cells, of the sum of their squared fitted means."""
_LEAST_EXPECTED = 1e-9
"""A class that is expected to have no larger count has no rate."""
_HALF_A_COUNT = 0.5
"""It stands in for no count in the effect sizes, so that every ratio is finite."""

_BYTES_A_TEST = 1500
_BYTES_AN_ENTRY = 24
"""Each entry of the matrix of cells x columns takes this much memory."""
_BYTES_A_FLOAT = 8
_MATRICES_A_GENE = 3
"""A gene has a row in this many matrices: those of counts, means and residuals."""


@dataclass(frozen=True)
class _Shared:
    """What a worker needs for every block."""

    fits: SharedFits
    """It fits the genes on the reference cells, or without those on all. Its targets are the columns of `links`."""
    links: Links
    cells: np.ndarray
    n_stored: int
    target_names: np.ndarray
    sizes: np.ndarray
    """Classes x combinations: their numbers of cells."""
    from_the_fit: np.ndarray
    """For each combination, the factor by which the fit's slopes raise the reference's part of the variance."""
    least_cells: int
    """A combination with fewer in any class is not tested."""
    settings: TestSettings
    noise: TargetNoise
    guide_loadings: np.ndarray
    """Combinations x 4: each contrast's loadings on the random effects of guides."""
    sample_loadings: np.ndarray
    """Each contrast's loading on the random effect of samples."""


class _Classes(NamedTuple):
    """Classes x tests. A rate with the mean m has the variance  linear m + dispersion per_cell m^2."""

    observed: np.ndarray
    """The rate."""
    linear: np.ndarray
    """One over the expected count."""
    per_cell: np.ndarray
    """One over the number of equally deep cells that the class is worth."""
    cell_dispersion: np.ndarray
    """The dispersion that the class's cells show about their rate."""
    pairing: np.ndarray
    """The factor of the doubles' expected count that comes from pairing strong guides with strong ones. It is 1 for
    the other classes."""


def interactions_job(
    screen: Screen,
    links: Links,
    loadings: ClassLoadings,
    plan: PairPlan,
    settings: TestSettings,
    least_cells: int,
    resources: Resources,
    held: int,
) -> Job:
    """The job that tests the pairs of a gene and a combination in `plan`.

    The screen's targets are the columns of `links`, and its controls are the reference. `held` is the memory that the
    run's other jobs keep meanwhile.
    """
    assert screen.noise is not None
    design = build_design(screen.covariates)
    for_cells = cell_memory(design.n, len(design.columns))
    fixed = for_cells + _BYTES_AN_ENTRY * screen.targets.nnz + _BYTES_A_FLOAT * plan.size
    per_thread = GENE_BYTES * design.n + _BYTES_A_TEST * plan.largest_block
    what = f"{plan.size:,} interactions"
    threads, spare = allowance(resources.memory, fixed + held, per_thread, resources.threads, what)

    fits = SharedFits(design, screen.targets, screen.controls, is_quick=False)
    column_sizes = np.diff(fits.entries.ends)
    sizes = links.class_sums(np.array([fits.design.n]), column_sizes[:, None])
    sizes = sizes[..., 0].astype(np.int64)
    # The reference's mean has the variance 1 / its size, in the same units.
    from_the_fit = 1 + _fit_variance(fits, links, sizes) * sizes[_NEITHER]
    guide_loadings, sample_loadings = loadings.summed(from_the_fit)

    shared = _Shared(
        fits=fits,
        links=links,
        cells=screen.cells,
        n_stored=screen.n_stored,
        target_names=screen.target_names,
        sizes=sizes,
        from_the_fit=from_the_fit,
        least_cells=least_cells,
        settings=settings,
        noise=screen.noise,
        guide_loadings=guide_loadings,
        sample_loadings=sample_loadings,
    )
    return Job(_test_block, shared, plan.count, partial(Block.of, screen, plan), threads, fixed, spare=spare // 2)


def _fit_variance(fits: SharedFits, links: Links, sizes: np.ndarray) -> np.ndarray:
    """For each combination, the variance that the gene's fit adds to its contrast, in units of one cell's variance.

    The classes' covariates need not cancel in the contrast, and then an error in the fit enters it. In a basis that is
    orthonormal on the reference cells, that variance is the squared length of the contrast of the classes' mean
    covariates. `sizes` is classes x combinations.
    """
    if not fits.has_added_cells:  # The classes' cells gave the fit, which can only lessen the variance.
        return np.zeros(sizes.shape[1])
    of_shared, of_columns = fits.covariate_sums()
    means = links.class_sums(of_shared, of_columns) / np.maximum(sizes, 1)[..., None]
    imbalance = np.sum(SIGNS[..., None] * means, axis=0)
    return np.sum(imbalance**2, axis=1)


def _test_block(shared: _Shared, block: Block) -> pd.DataFrame:
    """The rows of a block, whose pairs have combinations in the place of targets.

    A test is "too_rare" if a class has too few cells, "degenerate" if a class has no finite rate, and "fit_failed" if
    the gene's fit does not hold.
    """
    pairs = block.pairs
    combination = pairs.target
    sizes = shared.sizes[:, combination]
    targets = shared.links.targets[:, combination]
    noise = shared.noise.of_classes(
        pairs.genes[pairs.gene], shared.guide_loadings[combination], shared.sample_loadings[combination], targets
    )

    outcomes = Outcomes(pairs.row.size)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        classes, fitted_dispersion, is_fitted = _classes(shared, block)
        rates, estimated_quadratic = _rates(shared, combination, classes, fitted_dispersion, noise)
        contrast = product_of_folds(rates, estimated_quadratic, sizes, noise.uncertainty)
        effects = _effect_sizes(classes, rates)
    outcomes.statistic = contrast.chi_square
    outcomes.log_pvalue = contrast.log_pvalue

    # Where several of these apply, the last gives the status.
    has_rates = np.all(np.isfinite(rates.linear * rates.observed), axis=0)
    outcomes.skip(~is_fitted, "fit_failed")
    outcomes.skip(~has_rates, "degenerate")
    outcomes.skip(sizes.min(axis=0) < shared.least_cells, "too_rare")
    tested = outcomes.columns()
    is_ok = tested["status"] == "ok"
    return pd.DataFrame(
        {
            "row": pairs.row,
            "response_id": labelled(block.gene_names, pairs.gene),
            "target_a": labelled(shared.target_names, targets[0]),
            "target_b": labelled(shared.target_names, targets[1]),
            "n_a": sizes[_FIRST],
            "n_b": sizes[_SECOND],
            "n_both": sizes[_BOTH],
            **{name: tested[name] for name in ("statistic", "p_value", "neg_log_10_p_value")},
            **{name: np.where(is_ok, values, np.nan) for name, values in effects.items()},
            "status": tested["status"],
        }
    )


def _effect_sizes(classes: _Classes, rates: Rate) -> dict[str, np.ndarray]:
    """The table's columns of effects: the interaction, and each class's fold change against the cells with neither.

    By the delta method, the log of a rate m has the variance linear / m + quadratic. The four classes' add up to that
    of the log interaction.
    """
    positive_rates = np.where(rates.observed > 0, rates.observed, _HALF_A_COUNT * rates.linear)
    interaction = np.prod(positive_rates**SIGNS, axis=0)
    log_variance = np.sum(rates.linear / positive_rates + rates.quadratic, axis=0)
    folds = classes.observed / positive_rates[_NEITHER]
    return {
        "fold_change": interaction,
        "se_fold_change": interaction * np.sqrt(log_variance),
        "fold_change_a": folds[_FIRST],
        "fold_change_b": folds[_SECOND],
        "fold_change_both": folds[_BOTH],
    }


def _classes(shared: _Shared, block: Block) -> tuple[_Classes, np.ndarray, np.ndarray]:
    """Fit each gene of the block, and sum its observed and expected counts over each test's four classes of cells.

    It also returns for each test its gene's dispersion, and whether the gene's fit holds. A fit on the reference cells
    alone must also be safe to extrapolate to the other cells.
    """
    fits = shared.fits
    pairs = block.pairs
    n_genes = pairs.genes.size
    combinations, combination_of_test = np.unique(pairs.target, return_inverse=True)
    links, columns = shared.links.only(combinations)
    # The tests are sorted by gene.
    first_test = np.searchsorted(pairs.gene, np.arange(n_genes + 1))

    fields = np.empty((len(_Classes._fields), _N_CLASSES, pairs.row.size))
    dispersions = np.empty(n_genes)
    is_fitted = np.empty(n_genes, dtype=bool)
    genes_at_once = GENE_BYTES // (_MATRICES_A_GENE * _BYTES_A_FLOAT)
    space = np.empty((_MATRICES_A_GENE, genes_at_once, fits.cells.size))
    source = GeneCounts(block.counts, shared.cells, shared.n_stored)

    for first_gene, counts in fits.counts(source, space[0]):
        fitted = fits.fit_genes(counts, shared.settings.dispersion, "none", space[1:, : len(counts)])
        for place, fit in enumerate(fitted.fits):
            gene = first_gene + place
            dispersions[gene] = fit.dispersion
            is_fitted[gene] = fitted.is_extrapolable[place] if fits.has_added_cells else fit.converged

            # The gene's classes are found for all the block's combinations, and its tests then pick theirs.
            of_shared, of_columns = _totals(fits, fitted.counts[place], fitted.means[place], columns)
            by_combination = np.array(_matched_classes(links, of_shared, of_columns))
            tests = slice(first_test[gene], first_test[gene + 1])
            fields[..., tests] = by_combination[..., combination_of_test[tests]]
    return _Classes(*fields), dispersions[pairs.gene], is_fitted[pairs.gene]


def _totals(fits: SharedFits, y: np.ndarray, mean: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One gene's TOTALS of counts `y` and fitted means: over the shared cells, and as these columns x TOTALS."""
    y = y * (mean > 0)  # A batch whose reference cells have no count gives no fold change.
    of_columns = kernels.treated_totals(y, mean, fits.entries.ends, fits.entries.rows, columns)
    n_shared = fits.design.n
    of_shared = np.empty(TOTALS)
    kernels.residuals_and_totals(y[:n_shared], mean[:n_shared], np.empty(n_shared), of_shared)
    return of_shared, of_columns


def _matched_classes(links: Links, of_shared: np.ndarray, of_columns: np.ndarray) -> _Classes:
    """One gene's classes x combinations, from the TOTALS of the shared cells and of each column.

    A combination's doubles (a, b) have the shares pi_ab of its expected count. The rate of the first class is that of
    its singles a, weighted as they are among the doubles: sum_ab pi_ab rate_a. So is that of the second. With each
    single's *strength* s, its rate over its class's, the doubles' fold change under the null hypothesis is

        sum_ab pi_ab f_a f_b = f_first f_second pairing,    where  pairing = sum_ab pi_ab s_a s_b.
    """
    n_combinations = links.targets.shape[1]
    totals = np.moveaxis(links.class_sums(of_shared, of_columns), 2, 0)
    counts = np.maximum(totals[COUNT], 0)
    expected = np.where(totals[MEAN] > _LEAST_EXPECTED, totals[MEAN], np.nan)
    classes = _Classes(
        observed=counts / expected,
        linear=1 / expected,
        per_cell=totals[_MEAN_SQUARES] / expected**2,
        cell_dispersion=dispersion_by_moments(counts, *totals[MEAN:]),
        pairing=np.ones(counts.shape),
    )

    # So far each class is a plain sum of its cells. Those with one target are now weighted to match the doubles.
    shares = of_columns[links.doubles, MEAN] / expected[_BOTH, links.combination]
    first, second = (_MatchedSingles(side, of_columns, shares, n_combinations) for side in links.sides)
    paired_shares = shares * first.strength_of_doubles * second.strength_of_doubles
    pairing = np.bincount(links.combination, paired_shares, n_combinations)
    classes.pairing[_BOTH] = pairing
    for place, singles in ((_FIRST, first), (_SECOND, second)):
        classes.observed[place] = singles.rate
        classes.linear[place], classes.per_cell[place] = singles.variance_terms(paired_shares, pairing)
    return classes


class _MatchedSingles:
    """For one gene, the cells with only one `side` of each combination, weighted to match the doubles' guides.

    `of_columns` is columns x TOTALS, and `shares` has each double's pi_ab.
    """

    def __init__(self, side: Side, of_columns: np.ndarray, shares: np.ndarray, n_combinations: int) -> None:
        self._side = side
        self._n_combinations = n_combinations
        totals = side.singles @ of_columns
        counts = totals[:, COUNT]
        self._expected = totals[:, MEAN]
        self._mean_squares = totals[:, _MEAN_SQUARES]

        weights = self._by_single(shares)
        rates = np.maximum(counts, 0) / self._expected
        self.rate = self._by_combination(weights * rates)
        """The class's rate in each combination."""

        # One count at the class's rate keeps a strength steady. They are then scaled to a weighted mean of 1.
        strength = (counts + 1) / (self._expected * self.rate[side.combination] + 1)
        mean_strength = self._by_combination(weights * strength)
        self._strength = strength / mean_strength[side.combination]
        self.strength_of_doubles = self._strength[side.single]
        """For each double, the strength of its single on this side."""

    def variance_terms(self, paired_shares: np.ndarray, pairing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The class's `linear` and `per_cell` in each combination. `paired_shares` has each double's pi_ab s_a s_b.

        By the delta method, a single counts by its part c of the doubles' expected count. With its fitted means mu,

            linear = sum_a c_a^2 / (s_a sum mu),    per_cell = sum_a c_a^2 sum mu^2 / (sum mu)^2.
        """
        parts = self._by_single(paired_shares) / pairing[self._side.combination]
        linear = self._by_combination(parts**2 / (self._strength * self._expected))
        per_cell = self._by_combination(parts**2 * self._mean_squares / self._expected**2)
        return linear, per_cell

    def _by_single(self, of_doubles: np.ndarray) -> np.ndarray:
        """Sum a value of each double over the doubles of each single."""
        return np.bincount(self._side.single, of_doubles, self._side.combination.size)

    def _by_combination(self, of_singles: np.ndarray) -> np.ndarray:
        """Sum a value of each single over the singles of each combination."""
        return np.bincount(self._side.combination, of_singles, self._n_combinations)


def _rates(
    shared: _Shared, combination: np.ndarray, classes: _Classes, fitted_dispersion: np.ndarray, noise: Extra
) -> tuple[Rate, np.ndarray]:
    """The classes' rates with their variances, and the part of the quadratic term that is estimated from few cells.

    Both are classes x tests. `combination`, `fitted_dispersion` and `noise` have an entry for each test.

    No class has a smaller dispersion than the reference. If each target multiplies a cell's rate by a random factor,
    those factors' second moments multiply too. So the class with both has at least the dispersion eta for which

        1 + eta = (1 + eta_first) (1 + eta_second) / (1 + eta_reference).
    """
    # A fit on all the cells counts the effects themselves as dispersion, so it is then no floor.
    floor = fitted_dispersion if shared.fits.has_added_cells else 0
    reference = np.fmax(classes.cell_dispersion[_NEITHER], floor)
    dispersions = np.fmax(classes.cell_dispersion, reference)
    implied = (1 + dispersions[_FIRST]) * (1 + dispersions[_SECOND]) / (1 + reference) - 1
    dispersions[_BOTH] = np.fmax(dispersions[_BOTH], implied)
    estimated_quadratic = (dispersions - reference) * classes.per_cell

    observed = classes.observed / classes.pairing
    linear = classes.linear / classes.pairing
    quadratic = dispersions * classes.per_cell
    from_the_fit = shared.from_the_fit[combination]
    linear[_NEITHER] *= from_the_fit
    quadratic[_NEITHER] *= from_the_fit
    # The noise is normal in the logarithm. Spread evenly over the signs, it adds no skew to the contrast.
    quadratic += noise.variance / _N_CLASSES
    return Rate(observed, linear, quadratic), estimated_quadratic
