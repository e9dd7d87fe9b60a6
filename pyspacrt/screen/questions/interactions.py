"""Whether two targets' joint fold change is the product of their single ones. See docs/questions.md."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt.kernels.pairs import pair_sums as kernels
from pyspacrt.kernels.pairs.pair_sums import COUNT, MEAN, TOTALS
from pyspacrt.models.design import build_design
from pyspacrt.scan.budget import allowance
from pyspacrt.scan.job import Job, Resources
from pyspacrt.scan.outcomes import Outcomes
from pyspacrt.screen.inputs.gene_counts import GeneCounts
from pyspacrt.screen.pair_tests.job import Block, Screen, cell_memory
from pyspacrt.screen.pair_tests.plan import PairPlan
from pyspacrt.screen.pair_tests.rates import Rate, dispersion_by_moments
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.shared_fits import SharedFits
from pyspacrt.screen.pair_tests.shared_tester import GENE_BYTES
from pyspacrt.screen.pair_tests.table import labelled
from pyspacrt.screen.preparation.guide_noise import TargetNoise
from pyspacrt.screen.questions.combinations import Combinations
from pyspacrt.screen.questions.contrasts import SIGNS, product_of_folds

_NEITHER, _FIRST, _SECOND, _BOTH = range(4)
_BYTES_A_TEST = 1500


@dataclass(frozen=True)
class _Shared:
    fits: SharedFits
    """Its targets are the screen's, and then the combinations."""
    cells: np.ndarray
    n_stored: int
    target_names: np.ndarray
    members: np.ndarray
    """3 x combinations: the places of the first target, the second and the combination among the fits' targets."""
    sizes: np.ndarray
    """Classes x combinations: their numbers of cells."""
    fit_variance: np.ndarray
    """For each combination, the variance that the fit's slopes add to its contrast, over that of one cell."""
    least_cells: int
    settings: TestSettings
    noise: TargetNoise | None


def class_matrix(combinations: Combinations) -> sparse.csc_array:
    """Cells x the targets, and then the combinations. With a reference, each cell is in one column at most."""
    targets = combinations.targets
    if combinations.reference is not None:
        targets = sparse.csc_array(targets * (targets.sum(axis=1) == 1)[:, None])
        targets.eliminate_zeros()
    return sparse.hstack([targets, combinations.both()], format="csc").sorted_indices()


def interactions_job(
    screen: Screen,
    combinations: Combinations,
    plan: PairPlan,
    settings: TestSettings,
    least_cells: int,
    resources: Resources,
    held: int,
) -> Job:
    """The screen's targets are the `class_matrix`, and its controls are the reference."""
    design = build_design(screen.covariates)
    fixed = cell_memory(design.n, len(design.columns)) + 24 * screen.targets.nnz + 8 * plan.size
    per_thread = GENE_BYTES * design.n + _BYTES_A_TEST * plan.largest_block
    what = f"{plan.size:,} interactions"
    threads = allowance(resources.memory, fixed + held, per_thread, resources.threads, what).threads
    fits = SharedFits(design, screen.targets, screen.controls, is_quick=False)
    count = combinations.first.size
    members = np.array([combinations.first, combinations.second, combinations.targets.shape[1] + np.arange(count)])
    sizes = _by_class(fits, fits.design.n, np.diff(fits.entries.ends)[members])
    shared = _Shared(
        fits,
        screen.cells,
        screen.n_stored,
        screen.target_names,
        members,
        sizes,
        _fit_variance(fits, members, sizes),
        least_cells,
        settings,
        screen.noise,
    )
    return Job(_test_block, shared, plan.count, partial(Block.of, screen, plan), threads, fixed)


def _by_class(fits: SharedFits, shared_total: np.ndarray | int, totals: np.ndarray) -> np.ndarray:
    """A sum over each class, from that over the shared cells and those over the two targets and their combination."""
    first, second, both = totals
    if fits.has_added_cells:
        return np.array([np.broadcast_to(shared_total, both.shape), first, second, both])
    return np.array([shared_total - first - second + both, first - both, second - both, both])


def _fit_variance(fits: SharedFits, members: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The classes' covariates need not cancel in the contrast, and then an error in the gene's fit enters it."""
    if not fits.has_added_cells:  # The classes' own cells gave the fit, which can only lessen the variance.
        return np.zeros(members.shape[1])
    of_shared, of_targets = fits.covariate_sums()
    means = _by_class(fits, of_shared, of_targets[members]) / np.maximum(sizes, 1)[..., None]
    return np.sum(np.sum(SIGNS[..., None] * means, axis=0) ** 2, axis=1)


def _totals(shared: _Shared, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """TOTALS x classes x tests; and for each test its gene's dispersion, and whether the gene's fit holds."""
    fits, pairs, n = shared.fits, block.pairs, shared.fits.design.n
    totals = np.empty((4, pairs.row.size, TOTALS))
    dispersions, is_fitted = np.empty(pairs.genes.size), np.empty(pairs.genes.size, dtype=bool)
    ends = np.searchsorted(pairs.gene, np.arange(pairs.genes.size + 1))
    space = np.empty((3, GENE_BYTES // 24, fits.cells.size))
    for first, counts in fits.counts(GeneCounts(block.counts, shared.cells, shared.n_stored), space[0]):
        genes = fits.fit_genes(counts, shared.settings.dispersion, "none", space[1:, : len(counts)])
        for gene, (y, mean, fit) in enumerate(zip(genes.counts, genes.means, genes.fits, strict=True), first):
            tests = slice(*ends[gene : gene + 2])
            y = y * (mean > 0)  # A batch whose reference cells have no count gives no fold change.
            columns, places = np.unique(shared.members[:, pairs.target[tests]], return_inverse=True)
            of_columns = kernels.treated_totals(y, mean, fits.entries.ends, fits.entries.rows, columns)
            of_shared = np.empty(TOTALS)
            kernels.residuals_and_totals(y[:n], mean[:n], np.empty(n), of_shared)
            totals[:, tests] = _by_class(fits, of_shared, of_columns[places.reshape(3, -1)])
            dispersions[gene] = fit.dispersion
            is_fitted[gene] = genes.is_extrapolable[gene - first] if fits.has_added_cells else fit.converged
    return totals.transpose(2, 0, 1), dispersions[pairs.gene], is_fitted[pairs.gene]


def _rates(shared: _Shared, block: Block, totals: np.ndarray, fitted_dispersion: np.ndarray) -> tuple[Rate, np.ndarray]:
    """The classes' rates, and the part of their quadratic variance that is estimated from few cells."""
    pairs = block.pairs
    counts, expected, mean_squares = np.maximum(totals[COUNT], 0), totals[MEAN], totals[-1]
    spreads = dispersion_by_moments(counts, *totals[MEAN:])
    # A fit on all the cells counts the effects themselves as dispersion.
    floor = fitted_dispersion if shared.fits.has_added_cells else 0
    reference = np.fmax(spreads[_NEITHER], floor)
    dispersions = np.fmax(spreads, reference)
    # If each target multiplies a cell's rate by a random factor, those factors' second moments multiply too.
    implied = (1 + dispersions[_FIRST]) * (1 + dispersions[_SECOND]) / (1 + reference) - 1
    dispersions[_BOTH] = np.fmax(dispersions[_BOTH], implied)
    per_cell = mean_squares / expected**2
    linear, quadratic = 1 / expected, dispersions * per_cell
    from_the_fit = 1 + shared.fit_variance[pairs.target] * shared.sizes[_NEITHER, pairs.target]
    linear[_NEITHER] *= from_the_fit
    quadratic[_NEITHER] *= from_the_fit
    if shared.noise:
        first, second = (
            shared.noise.of_pairs(pairs.genes, pairs.gene, targets[pairs.target]).variance
            for targets in shared.members[:2]
        )
        quadratic[_FIRST:] += [first, second, np.maximum(first, second)]
    return Rate(counts / expected, linear, quadratic), (dispersions - reference) * per_cell


def _test_block(shared: _Shared, block: Block) -> pd.DataFrame:
    pairs = block.pairs
    totals, fitted_dispersion, is_fitted = _totals(shared, block)
    sizes = shared.sizes[:, pairs.target]
    out = Outcomes(pairs.row.size)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        rates, estimated = _rates(shared, block, totals, fitted_dispersion)
        out.statistic, out.log_pvalue = product_of_folds(rates, estimated, sizes)
        # Half a count stands in for none, so that every ratio is finite.
        levels = np.where(rates.observed > 0, rates.observed, 0.5 * rates.linear)
        fold = np.prod(levels**SIGNS, axis=0)
        error = fold * np.sqrt(np.sum(rates.linear / levels + rates.quadratic, axis=0))
        single_folds = rates.observed[_FIRST:] / levels[_NEITHER]
    out.skip(~is_fitted, "fit_failed")
    out.skip(~np.all(totals[MEAN] > 1e-9, axis=0), "degenerate")
    out.skip(sizes.min(axis=0) < shared.least_cells, "too_rare")
    tested = out.columns()
    effects = {"fold_change": fold, "se_fold_change": error}
    effects |= dict(zip(("fold_change_a", "fold_change_b", "fold_change_both"), single_folds, strict=True))
    return pd.DataFrame(
        {
            "row": pairs.row,
            "response_id": labelled(block.gene_names, pairs.gene),
            "target_a": labelled(shared.target_names, shared.members[0, pairs.target]),
            "target_b": labelled(shared.target_names, shared.members[1, pairs.target]),
            **dict(zip(("n_a", "n_b", "n_both"), sizes[_FIRST:], strict=True)),
            **{name: tested[name] for name in ("statistic", "p_value", "neg_log_10_p_value")},
            **{name: np.where(tested["status"] == "ok", values, np.nan) for name, values in effects.items()},
            "status": tested["status"],
        }
    )
