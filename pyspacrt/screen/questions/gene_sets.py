"""Tests of gene sets, or programmes, by the conditional randomisation test of a pair.

Each gene g is fitted on all the cells without their perturbations, which gives its means mu and dispersion eta. With
the set's weights w, cell i then has the response

    r_i = sum_g w_g (y_ig - mu_ig) / sqrt(mu_ig (1 + eta_g mu_ig)),

a weighted sum of Pearson residuals. On a target's cells and its control cells, let a be the residuals of r's linear fit
on the covariates, x mark the treated cells, and p be their fitted probabilities of treatment. The statistic is

    S = sum_i (x_i - p_i) a_i.

Only the perturbation x is resampled, so the correlation among the genes needs no model. See "Gene sets" in
docs/screen_methods.md.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt._types import TableSource
from pyspacrt.io.annotations.gene_sets import read_gene_sets
from pyspacrt.models.design import Design, Projection, build_design
from pyspacrt.models.families import Fit
from pyspacrt.models.glm import fit_glm
from pyspacrt.procedures.predictor import resample_predictor, studentise_products
from pyspacrt.scan.budget import Allowance
from pyspacrt.scan.job import Job
from pyspacrt.scan.outcomes import Outcomes
from pyspacrt.screen.inputs.chosen_pairs import NO_PAIRS
from pyspacrt.screen.inputs.gene_counts import GeneBlock, GeneCounts
from pyspacrt.screen.inputs.pair_types import PairTypes
from pyspacrt.screen.noise.held_out import HeldOut
from pyspacrt.screen.noise.target_noise import TargetNoise
from pyspacrt.screen.pair_tests.fit_per_pair import AgainstControls, Comparison
from pyspacrt.screen.pair_tests.job import Screen
from pyspacrt.screen.pair_tests.leverage import correct_for_leverage
from pyspacrt.screen.pair_tests.plan import PairBlock, PairPlan
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.transform import tested_residuals
from pyspacrt.tails import ladder
from pyspacrt.tails.approximate.sum_block import SumBlock

_MOST_KEPT_BYTES = 256 << 20
"""A worker keeps at most this much of the targets' fits from one block to the next."""
_SETS_CHECKED = 16
"""The check of samples against their replicates takes only the first sets, since each costs the fits of its genes."""
_LEAST_SD = 1e-8
"""Where a gene's residual has no larger standard deviation, it adds nothing to a response."""
_LABELS_SHOWN = 3


class Programmes(NamedTuple):
    """A collection of gene sets."""

    names: np.ndarray
    weights: sparse.csc_array
    """Genes x sets."""


def programmes(source: TableSource, *labels: np.ndarray) -> Programmes:
    """Read gene sets, and find their genes among the measured ones.

    Each of `labels` names all the measured genes: first by their IDs, say, and then by their symbols.
    """
    members, names = read_gene_sets(source)
    gene = _gene_places(members["gene"], labels)
    is_measured = gene >= 0
    if not is_measured.any():
        raise InputError(
            f"No gene of gene_sets was measured: they look like {_checks.some(members['gene'], _LABELS_SHOWN)}, and "
            f"the counts have {_checks.some(labels[-1], _LABELS_SHOWN)}."
        )
    absent = members["gene"][~is_measured].unique()
    if absent.size:
        warnings.warn(
            f"{absent.size:,} genes of the sets were not measured, and are left out: {_checks.some(absent)}.",
            stacklevel=2,
        )

    measured = members.assign(gene=gene)[is_measured].drop_duplicates()
    is_repeat = measured.duplicated(["set", "gene"])
    if is_repeat.any():
        raise InputError(f"The set {measured['set'][is_repeat].iloc[0]!r} gives one gene two weights; keep one.")
    set_places = pd.Index(names).get_indexer(measured["set"])
    shape = (labels[0].size, len(names))
    weights = sparse.csc_array((measured["weight"], (measured["gene"], set_places)), shape=shape)
    weights.eliminate_zeros()
    return Programmes(np.array(names, dtype=object), weights)


def _gene_places(wanted: pd.Series, labels: tuple[np.ndarray, ...]) -> np.ndarray:
    """The place of each wanted gene, or -1. It is looked up in each of `labels` in turn, among the unique names."""
    places = np.full(len(wanted), -1)
    for gene_names in labels:
        unique = pd.Series(gene_names).drop_duplicates(keep=False)
        among_unique = pd.Index(unique).get_indexer(wanted)
        # A name that was not found has -1, and so picks the -1 at the end.
        among_all = np.append(unique.index, -1)[among_unique]
        places = np.where(places < 0, among_all, places)
    return places


@dataclass(frozen=True)
class _Shared:
    """What a worker needs for every block. Fields that `Screen` has too are as there."""

    design: Design
    """Of all the cells in use, on which the genes are fitted."""
    comparisons: AgainstControls
    """It gives each target's cells, its controls, and their fitted probabilities of treatment."""
    cells: np.ndarray
    n_stored: int
    target_names: np.ndarray
    settings: TestSettings
    noise: TargetNoise | None
    pair_types: PairTypes | None


@dataclass(frozen=True)
class _Block:
    """A few sets, and their tests."""

    counts: GeneBlock
    """Of the genes that are in any of them."""
    weights: sparse.csr_array
    """Those genes x the sets."""
    names: np.ndarray
    pairs: PairBlock
    """Its `gene` is each test's place among the sets."""


def gene_sets_job(screen: Screen, sets: Programmes, plan: PairPlan, settings: TestSettings, budget: Allowance) -> Job:
    """The job that tests the pairs of a set and a target. In `plan`, the sets stand where genes do.

    Half of the budget's spare memory keeps the targets' fits, and half is left for helper processes.
    """
    if settings.test == "score":
        raise InputError("The score test resamples the gene, so it cannot test gene_sets; use the default test.")
    controls = np.arange(screen.cells.size) if screen.controls is None else screen.controls
    room = min(budget.spare // (2 * budget.threads), _MOST_KEPT_BYTES)
    comparisons = AgainstControls(screen.covariates, screen.targets, controls, screen.guide_load, settings, room)
    shared = _Shared(
        design=build_design(screen.covariates),
        comparisons=comparisons,
        cells=screen.cells,
        n_stored=screen.n_stored,
        target_names=screen.target_names,
        settings=settings,
        noise=screen.noise,
        pair_types=screen.pair_types.of_targets_alone() if screen.pair_types else None,
    )

    def block(number: int) -> _Block:
        pairs = plan.block(number)
        weights = sets.weights[:, pairs.genes]
        genes = np.unique(weights.indices).astype(np.int64)
        return _Block(screen.source.block(genes), weights.tocsr()[genes], sets.names[pairs.genes], pairs)

    return Job(_test_block, shared, plan.count, block, budget.threads, spare=budget.spare // 2)


def held_out_samples_of_sets(screen: Screen, sets: Programmes, settings: TestSettings) -> HeldOut:
    """The negative controls of a screen whose samples are its units: each sample against its replicates."""
    assert screen.noise is not None and screen.noise.samples is not None
    samples = screen.noise.samples
    n_sets = min(sets.names.size, _SETS_CHECKED)

    # A job with one target serves only to cut the sets into blocks, and is never run.
    plan = PairPlan(screen.cells.size, n_sets, 1, *NO_PAIRS)
    job = gene_sets_job(screen, sets, plan, settings, Allowance(threads=1, spare=0))
    values = np.vstack([_responses(job.shared, job.block(number)).values for number in range(plan.count)])

    by_unit = samples.units.of_responses(values)
    return samples.of_responses(by_unit).held_out(by_unit, np.arange(n_sets))


class _Responses(NamedTuple):
    """The responses of a block's sets."""

    values: np.ndarray
    """Sets x cells."""
    is_expressed: np.ndarray
    """Sets x cells: whether any of the set's genes has a count."""
    n_genes: np.ndarray
    """How many genes each set was built from."""
    depth_slopes: np.ndarray
    """How far each set's response moves when log depth is off by 1."""


def _responses(shared: _Shared, block: _Block) -> _Responses:
    """Fit each gene, and add its standardised residuals to its sets. One with no counts, or no fit, is left out.

    The fit is a negative-binomial regression on the covariates in all the cells, without their perturbations. So a
    response is the same for every target.
    """
    n_sets = block.names.size
    shape = (n_sets, shared.cells.size)
    responses = _Responses(
        values=np.zeros(shape),
        is_expressed=np.zeros(shape, dtype=bool),
        n_genes=np.zeros(n_sets, dtype=np.int64),
        depth_slopes=np.zeros(n_sets),
    )
    weights = block.weights
    if weights.nnz == 0:
        return responses

    transform = shared.settings.transform
    for gene, y in enumerate(GeneCounts(block.counts, shared.cells, shared.n_stored).of()):
        fit = fit_glm(shared.design, y, "negative_binomial", None, shared.settings.dispersion)
        if not (y.any() and fit.converged):
            continue
        residual = tested_residuals(shared.design, y, fit.mean, transform)
        inverse_sd, depth_slope = _standardisation(y, fit, residual, transform)

        entries = slice(weights.indptr[gene], weights.indptr[gene + 1])
        for place, weight in zip(weights.indices[entries], weights.data[entries], strict=True):
            responses.values[place] += weight * inverse_sd * residual
            responses.depth_slopes[place] += weight * depth_slope
            responses.is_expressed[place] |= y > 0
            responses.n_genes[place] += 1
    return responses


def _standardisation(y: np.ndarray, fit: Fit, residual: np.ndarray, transform: str) -> tuple[np.ndarray, np.floating]:
    """One over the standard deviation of a gene's residual in each cell, and the standardised residuals' depth slope.

    Raw counts have the negative binomial's standard deviation, and transformed ones that of all their residuals. Per
    unit of log depth, a count moves by its mean, and log(1 + count) by about mean / (1 + mean).
    """
    if transform == "none":
        sd = np.sqrt(fit.mean * (1 + fit.dispersion * fit.mean))
        slope = fit.mean
    else:
        sd = np.full(y.size, residual.std())
        slope = y.mean() / (1 + y.mean())
    inverse_sd = np.divide(1, sd, out=np.zeros(y.size), where=sd > _LEAST_SD)
    return inverse_sd, np.mean(inverse_sd * slope)


class _Table:
    """The results of a block's tests, with an entry for each, as they are filled in."""

    def __init__(self, size: int) -> None:
        self.outcomes = Outcomes(size)
        self.effect = np.full(size, np.nan)
        """The shift in the response, in standard deviations of the control cells."""
        self.variance = np.full(size, np.inf)
        """Of the shift in the response, from the cells."""
        self.leverage = np.zeros(size)
        """The share of the residuals' variance that their fit on the covariates took."""
        self.n_treated = np.zeros(size, dtype=np.int64)
        self.n_expressing_treated = np.zeros(size, dtype=np.int64)
        self.n_expressing_controls = np.zeros(size, dtype=np.int64)


def _test_block(shared: _Shared, block: _Block) -> pd.DataFrame:
    """The rows of a block.

    Each test first takes the cells as independent, and is corrected for the leverage of the covariates. That gives
    `cell_p_value`. It is then widened for the random effects of guides and samples, and for the error in the target's
    depth. Those variances are all relative to the one that the cells explain.
    """
    pairs = block.pairs
    settings = shared.settings
    side = settings.tail.alternative
    n_tests = pairs.row.size
    responses = _responses(shared, block)

    table = _Table(n_tests)
    rows_by_target = pd.Series(pairs.target).groupby(pairs.target).indices
    for target, rows in rows_by_target.items():
        _test_target(shared, block, shared.comparisons.comparison(int(target)), responses, rows, table)

    outcomes = table.outcomes
    if settings.corrects_for_leverage:
        outcomes.log_pvalue = correct_for_leverage(outcomes.log_pvalue, table.leverage, side)
    cell_p_value = np.exp(outcomes.log_pvalue)
    replicate_correlation = np.zeros(n_tests)
    if shared.noise:
        # An error in a target's depth moves all the genes of a set together, so it adds up.
        from_depth = responses.depth_slopes[pairs.gene] ** 2 * shared.noise.depth_variance[pairs.target]
        noise = shared.noise.of_responses(responses.values, pairs.gene, pairs.target, from_depth / table.variance)
        widened = noise.widened(outcomes.log_pvalue, outcomes.z, np.ones(n_tests), side)
        outcomes.log_pvalue = widened.log_pvalue
        replicate_correlation = widened.replicate_correlation

    tested = outcomes.columns()
    columns = {
        "row": pairs.row,
        "response_id": block.names[pairs.gene],
        "grna_target": shared.target_names[pairs.target],
        "n_genes": responses.n_genes[pairs.gene],
        "n_trt": table.n_treated,
        "n_nonzero_trt": table.n_expressing_treated,
        "n_nonzero_cntrl": table.n_expressing_controls,
        **{name: tested[name] for name in ("statistic", "z", "p_value", "neg_log_10_p_value")},
        "effect": table.effect,
        **{name: tested[name] for name in ("tail", "status", "error_scale")},
    }
    if settings.keeps_cell_pvalue:
        columns["cell_p_value"] = cell_p_value
        columns["replicate_correlation"] = replicate_correlation
    if shared.pair_types:
        columns["pair_type"] = shared.pair_types.column(pairs.gene, pairs.target)
    return pd.DataFrame(columns)


def _test_target(
    shared: _Shared, block: _Block, comparison: Comparison, responses: _Responses, rows: np.ndarray, table: _Table
) -> None:
    """Fill one target's `rows` of the table, with the test of S = sum_i (x_i - p_i) a_i for each set.

    The shift in the response is S / sum_i Var(x_i), and the effect is that over the standard deviation of a in the
    control cells.
    """
    settings = shared.settings
    outcomes = table.outcomes
    x = comparison.x
    fit = comparison.fit
    is_treated = x > 0
    law = fit.law()
    treatment_variance = law.variance.sum()
    projection = Projection(comparison.design, np.ones(x.size))

    for row in rows.tolist():
        place = block.pairs.gene[row]
        is_expressed = responses.is_expressed[place, comparison.cells]
        n_expressing = np.count_nonzero(is_expressed)
        expressing_treated = np.count_nonzero(is_expressed & is_treated)
        expressing_controls = n_expressing - expressing_treated
        table.n_treated[row] = np.count_nonzero(is_treated)
        table.n_expressing_treated[row] = expressing_treated
        table.n_expressing_controls[row] = expressing_controls

        if responses.n_genes[place] == 0:
            outcomes.skip(row, "empty")
            continue
        if expressing_treated < settings.min_nonzero_trt or expressing_controls < settings.min_nonzero_cntrl:
            outcomes.skip(row, "filtered")
            continue
        if not fit.converged:
            outcomes.skip(row, "fit_failed")
            continue

        # Without a count in these cells, the response holds nothing but the genes' fitted means.
        a = projection.residual(responses.values[place, comparison.cells]) * (n_expressing > 0)
        statistic = (x - fit.mean) @ a
        variance = (a * a) @ law.variance
        options = settings.tail.for_test(block.names[place], shared.target_names[block.pairs.target[row]])
        if settings.test == "gcm":
            outcomes.put(row, studentise_products(x, fit, a, options))
        else:
            # The compiled saddlepoint spares the plain engine its root search. NaN leaves that to it.
            known_log_tail = np.nan
            if options.tail == "checked" and variance:
                z = np.array([statistic / np.sqrt(variance)])
                log_tails, _ = ladder.fast_saddlepoints(SumBlock(law, a), z, options)
                known_log_tail = log_tails[0]
            outcomes.put(row, resample_predictor(x, fit, a, options, known_log_tail))

        table.leverage[row] = comparison.leverage
        if variance > 0:
            table.variance[row] = variance / treatment_variance**2
            if expressing_controls:
                table.effect[row] = statistic / treatment_variance / a[~is_treated].std()
