"""Whether two targets' joint fold change is the product of their single ones.

Four classes of cells have a rate each: with neither target, the first, the second and both. `like_guides` matches their
guides, and `contrasts` has the likelihood ratio test. See docs/screen_methods.md.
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
from pyspacrt.screen.questions.like_guides import ClassLoadings, Links

_NEITHER, _FIRST, _SECOND, _BOTH = range(4)
_MEAN_SQUARES = TOTALS - 1
_BYTES_A_TEST = 1500


@dataclass(frozen=True)
class _Shared:
    fits: SharedFits
    """Its targets are the columns of `links`."""
    links: Links
    cells: np.ndarray
    n_stored: int
    target_names: np.ndarray
    sizes: np.ndarray
    """Classes x combinations: their numbers of cells."""
    from_the_fit: np.ndarray
    """For each combination, the factor by which the fit's slopes raise the reference's part of the variance."""
    least_cells: int
    settings: TestSettings
    noise: TargetNoise
    loadings: tuple[np.ndarray, np.ndarray]
    """Each combination's, on the noise of guides and on that of samples."""


class _Classes(NamedTuple):
    """Classes x tests. A rate with the mean m has the variance linear m + dispersion per_cell m^2."""

    observed: np.ndarray
    linear: np.ndarray
    per_cell: np.ndarray
    spread: np.ndarray
    """The dispersion that the class's own cells show."""
    pairing: np.ndarray
    """The factor of the doubles' expected count that comes from pairing strong guides with strong ones."""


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
    """The screen's targets are the columns of `links`, and its controls are the reference."""
    design = build_design(screen.covariates)
    fixed = cell_memory(design.n, len(design.columns)) + 24 * screen.targets.nnz + 8 * plan.size
    per_thread = GENE_BYTES * design.n + _BYTES_A_TEST * plan.largest_block
    what = f"{plan.size:,} interactions"
    threads, spare = allowance(resources.memory, fixed + held, per_thread, resources.threads, what)
    fits = SharedFits(design, screen.targets, screen.controls, is_quick=False)
    sizes = links.class_sums(np.array([fits.design.n]), np.diff(fits.entries.ends)[:, None])[..., 0].astype(np.int64)
    from_the_fit = 1 + _fit_variance(fits, links, sizes) * sizes[_NEITHER]
    assert screen.noise is not None
    shared = _Shared(
        fits,
        links,
        screen.cells,
        screen.n_stored,
        screen.target_names,
        sizes,
        from_the_fit,
        least_cells,
        settings,
        screen.noise,
        loadings.summed(from_the_fit),
    )
    return Job(_test_block, shared, plan.count, partial(Block.of, screen, plan), threads, fixed, spare=spare // 2)


def _fit_variance(fits: SharedFits, links: Links, sizes: np.ndarray) -> np.ndarray:
    """The classes' covariates need not cancel in the contrast, and then an error in the gene's fit enters it."""
    if not fits.has_added_cells:  # The classes' own cells gave the fit, which can only lessen the variance.
        return np.zeros(sizes.shape[1])
    means = links.class_sums(*fits.covariate_sums()) / np.maximum(sizes, 1)[..., None]
    return np.sum(np.sum(SIGNS[..., None] * means, axis=0) ** 2, axis=1)


def _matched_classes(links: Links, of_shared: np.ndarray, of_columns: np.ndarray) -> _Classes:
    """For one gene and every combination, from the TOTALS of the shared cells and of each column."""
    count = links.targets.shape[1]

    def summed(combination: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(combination, values, count)

    totals = np.moveaxis(links.class_sums(of_shared, of_columns), 2, 0)
    counts, expected = np.maximum(totals[COUNT], 0), np.where(totals[MEAN] > 1e-9, totals[MEAN], np.nan)
    spread = dispersion_by_moments(counts, *totals[MEAN:])
    found = _Classes(
        counts / expected, 1 / expected, totals[_MEAN_SQUARES] / expected**2, spread, np.ones(counts.shape)
    )

    shares = of_columns[links.doubles, MEAN] / expected[_BOTH, links.combination]
    singles = [side.singles @ of_columns for side in links.sides]
    strengths = []
    for place, side, single in zip((_FIRST, _SECOND), links.sides, singles, strict=True):
        weights = np.bincount(side.single, shares, side.combination.size)
        rates = np.maximum(single[:, COUNT], 0) / single[:, MEAN]
        found.observed[place] = summed(side.combination, weights * rates)
        # A single's strength is its rate over its class's. One count at the class's rate keeps that steady.
        strength = (single[:, COUNT] + 1) / (single[:, MEAN] * found.observed[place, side.combination] + 1)
        strengths.append(strength / summed(side.combination, weights * strength)[side.combination])
    products = shares * strengths[0][links.sides[0].single] * strengths[1][links.sides[1].single]
    found.pairing[_BOTH] = summed(links.combination, products)

    # By the delta method, a single counts by its part of the doubles' expected count.
    for place, side, single, strength in zip((_FIRST, _SECOND), links.sides, singles, strengths, strict=True):
        part = np.bincount(side.single, products, side.combination.size) / found.pairing[_BOTH, side.combination]
        found.linear[place] = summed(side.combination, part**2 / (strength * single[:, MEAN]))
        found.per_cell[place] = summed(side.combination, part**2 * single[:, _MEAN_SQUARES] / single[:, MEAN] ** 2)
    return found


def _classes(shared: _Shared, block: Block) -> tuple[_Classes, np.ndarray, np.ndarray]:
    """Fits each gene of the block, and sums its observed and expected counts over each test's four classes of cells.

    It also returns for each test its gene's dispersion, and whether the gene's fit holds.
    """
    fits, pairs, n = shared.fits, block.pairs, shared.fits.design.n
    combinations, places = np.unique(pairs.target, return_inverse=True)
    links, columns = shared.links.only(combinations)
    found = np.empty((len(_Classes._fields), 4, pairs.row.size))
    dispersions, is_fitted = np.empty(pairs.genes.size), np.empty(pairs.genes.size, dtype=bool)
    ends = np.searchsorted(pairs.gene, np.arange(pairs.genes.size + 1))
    space = np.empty((3, GENE_BYTES // 24, fits.cells.size))
    for first, counts in fits.counts(GeneCounts(block.counts, shared.cells, shared.n_stored), space[0]):
        genes = fits.fit_genes(counts, shared.settings.dispersion, "none", space[1:, : len(counts)])
        for gene, (y, mean, fit) in enumerate(zip(genes.counts, genes.means, genes.fits, strict=True), first):
            tests = slice(*ends[gene : gene + 2])
            y = y * (mean > 0)  # A batch whose reference cells have no count gives no fold change.
            of_columns = kernels.treated_totals(y, mean, fits.entries.ends, fits.entries.rows, columns)
            of_shared = np.empty(TOTALS)
            kernels.residuals_and_totals(y[:n], mean[:n], np.empty(n), of_shared)
            found[..., tests] = np.array(_matched_classes(links, of_shared, of_columns))[..., places[tests]]
            dispersions[gene] = fit.dispersion
            is_fitted[gene] = genes.is_extrapolable[gene - first] if fits.has_added_cells else fit.converged
    return _Classes(*found), dispersions[pairs.gene], is_fitted[pairs.gene]


def _rates(
    shared: _Shared, combination: np.ndarray, classes: _Classes, fitted_dispersion: np.ndarray, noise: Extra
) -> tuple[Rate, np.ndarray]:
    """The classes' rates, and the part of their quadratic variance that is estimated from few cells."""
    # A fit on all the cells counts the effects themselves as dispersion.
    floor = fitted_dispersion if shared.fits.has_added_cells else 0
    reference = np.fmax(classes.spread[_NEITHER], floor)
    dispersions = np.fmax(classes.spread, reference)
    # If each target multiplies a cell's rate by a random factor, those factors' second moments multiply too.
    implied = (1 + dispersions[_FIRST]) * (1 + dispersions[_SECOND]) / (1 + reference) - 1
    dispersions[_BOTH] = np.fmax(dispersions[_BOTH], implied)
    linear, quadratic = classes.linear / classes.pairing, dispersions * classes.per_cell
    linear[_NEITHER] *= shared.from_the_fit[combination]
    quadratic[_NEITHER] *= shared.from_the_fit[combination]
    # The noise is normal in the logarithm. Spread evenly over the signs, it adds no skew to the contrast.
    quadratic += noise.variance / len(SIGNS)
    return Rate(classes.observed / classes.pairing, linear, quadratic), (dispersions - reference) * classes.per_cell


def _test_block(shared: _Shared, block: Block) -> pd.DataFrame:
    pairs = block.pairs
    sizes = shared.sizes[:, pairs.target]
    of_guides, of_samples = (values[pairs.target] for values in shared.loadings)
    noise = shared.noise.of_classes(
        pairs.genes[pairs.gene], of_guides, of_samples, shared.links.targets[:, pairs.target]
    )
    out = Outcomes(pairs.row.size)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        classes, fitted_dispersion, is_fitted = _classes(shared, block)
        rates, estimated = _rates(shared, pairs.target, classes, fitted_dispersion, noise)
        out.statistic, out.log_pvalue = product_of_folds(rates, estimated, sizes, noise.uncertainty)
        # Half a count stands in for none, so that every ratio is finite.
        levels = np.where(rates.observed > 0, rates.observed, 0.5 * rates.linear)
        fold = np.prod(levels**SIGNS, axis=0)
        error = fold * np.sqrt(np.sum(rates.linear / levels + rates.quadratic, axis=0))
        single_folds = classes.observed[_FIRST:] / levels[_NEITHER]
    out.skip(~is_fitted, "fit_failed")
    out.skip(~np.all(np.isfinite(rates.linear * rates.observed), axis=0), "degenerate")
    out.skip(sizes.min(axis=0) < shared.least_cells, "too_rare")
    tested = out.columns()
    effects = {"fold_change": fold, "se_fold_change": error}
    effects |= dict(zip(("fold_change_a", "fold_change_b", "fold_change_both"), single_folds, strict=True))
    return pd.DataFrame(
        {
            "row": pairs.row,
            "response_id": labelled(block.gene_names, pairs.gene),
            "target_a": labelled(shared.target_names, shared.links.targets[0, pairs.target]),
            "target_b": labelled(shared.target_names, shared.links.targets[1, pairs.target]),
            **dict(zip(("n_a", "n_b", "n_both"), sizes[_FIRST:], strict=True)),
            **{name: tested[name] for name in ("statistic", "p_value", "neg_log_10_p_value")},
            **{name: np.where(tested["status"] == "ok", values, np.nan) for name, values in effects.items()},
            "status": tested["status"],
        }
    )
