"""Tests of gene programmes. A set's response is a weighted sum of its genes' standardised residuals.

Only the perturbation is resampled, so the correlation among the genes needs no model.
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
_SETS_CHECKED = 16


class Programmes(NamedTuple):
    names: np.ndarray
    weights: sparse.csc_array
    """Genes x sets."""


def programmes(source: TableSource, *labels: np.ndarray) -> Programmes:
    """A gene is looked up in each of `labels` in turn: IDs, and then the symbols that are unique."""
    members, names = read_gene_sets(source)
    gene = np.full(len(members), -1)
    for names_of_genes in labels:
        unique = pd.Series(names_of_genes).drop_duplicates(keep=False)
        found = pd.Index(unique).get_indexer(members["gene"])
        gene = np.where(gene < 0, np.append(unique.index, -1)[found], gene)
    if not np.any(gene >= 0):
        raise InputError(
            f"No gene of gene_sets was measured: they look like {_checks.some(members['gene'], 3)}, and the "
            f"counts have {_checks.some(labels[-1], 3)}."
        )
    if (absent := members["gene"][gene < 0].unique()).size:
        warnings.warn(
            f"{absent.size:,} genes of the sets were not measured, and are left out: {_checks.some(absent)}.",
            stacklevel=2,
        )
    found = members.assign(gene=gene)[gene >= 0].drop_duplicates()
    if (twice := found.duplicated(["set", "gene"])).any():
        raise InputError(f"The set {found['set'][twice].iloc[0]!r} gives one gene two weights; keep one.")
    places = found["gene"], pd.Index(names).get_indexer(found["set"])
    weights = sparse.csc_array((found["weight"], places), shape=(labels[0].size, len(names)))
    weights.eliminate_zeros()
    return Programmes(np.array(names, dtype=object), weights)


@dataclass(frozen=True)
class _Shared:
    design: Design
    comparisons: AgainstControls
    cells: np.ndarray
    n_stored: int
    target_names: np.ndarray
    settings: TestSettings
    noise: TargetNoise | None
    pair_types: PairTypes | None


@dataclass(frozen=True)
class _Block:
    counts: GeneBlock
    weights: sparse.csr_array
    """Its genes x its sets."""
    names: np.ndarray
    pairs: PairBlock


def gene_sets_job(screen: Screen, sets: Programmes, plan: PairPlan, settings: TestSettings, budget: Allowance) -> Job:
    """In `plan`, the sets stand where genes do. Half of the spare memory keeps targets' fits, and half is helpers'."""
    if settings.test == "score":
        raise InputError("The score test resamples the gene, so it cannot test gene_sets; use the default test.")
    controls = np.arange(screen.cells.size) if screen.controls is None else screen.controls
    room = min(budget.spare // (2 * budget.threads), _MOST_KEPT_BYTES)
    comparisons = AgainstControls(screen.covariates, screen.targets, controls, screen.guide_load, settings, room)
    design = build_design(screen.covariates)
    types = screen.pair_types and screen.pair_types.of_targets_alone()
    shared = _Shared(
        design, comparisons, screen.cells, screen.n_stored, screen.target_names, settings, screen.noise, types
    )

    def block(number: int) -> _Block:
        pairs = plan.block(number)
        weights = sets.weights[:, pairs.genes]
        genes = np.unique(weights.indices).astype(np.int64)
        return _Block(screen.source.block(genes), weights.tocsr()[genes], sets.names[pairs.genes], pairs)

    return Job(_test_block, shared, plan.count, block, budget.threads, spare=budget.spare // 2)


def held_out_samples_of_sets(screen: Screen, sets: Programmes, settings: TestSettings) -> HeldOut:
    """For the first few sets, since each costs the fits of its genes."""
    count = min(sets.names.size, _SETS_CHECKED)
    plan = PairPlan(screen.cells.size, count, 1, *NO_PAIRS)
    job = gene_sets_job(screen, sets, plan, settings, Allowance(threads=1, spare=0))
    values = np.vstack([_responses(job.shared, job.block(number)).values for number in range(plan.count)])
    assert screen.noise is not None and screen.noise.samples is not None
    found = screen.noise.samples.units.of_responses(values)
    return screen.noise.samples.of_responses(found).held_out(found, np.arange(count))


class _Responses(NamedTuple):
    """Sets x cells, and how many genes each set was built from."""

    values: np.ndarray
    is_expressed: np.ndarray
    n_genes: np.ndarray
    depth_slopes: np.ndarray
    """How far each set's response moves when log depth is off by 1."""


def _responses(shared: _Shared, block: _Block) -> _Responses:
    """Each gene is fitted on all the cells, without their perturbations. One with no counts, or no fit, is left out."""
    shape = block.names.size, shared.cells.size
    built = _Responses(
        np.zeros(shape), np.zeros(shape, dtype=bool), np.zeros(shape[0], dtype=np.int64), np.zeros(shape[0])
    )
    counts = GeneCounts(block.counts, shared.cells, shared.n_stored).of() if block.weights.nnz else ()
    for gene, y in enumerate(counts):
        fit = fit_glm(shared.design, y, "negative_binomial", None, shared.settings.dispersion)
        if not (y.any() and fit.converged):
            continue
        spread = np.sqrt(fit.mean * (1 + fit.dispersion * fit.mean))
        residual = tested_residuals(shared.design, y, fit.mean, shared.settings.transform)
        spread = spread if shared.settings.transform == "none" else np.full(y.size, residual.std())
        scale = np.divide(1, spread, out=np.zeros(y.size), where=spread > 1e-8)
        # A count moves by its mean, and log(1 + count) by about mean / (1 + mean).
        slope = np.mean(scale * (fit.mean if shared.settings.transform == "none" else y.mean() / (1 + y.mean())))
        entries = slice(*block.weights.indptr[gene : gene + 2])
        for place, weight in zip(block.weights.indices[entries], block.weights.data[entries], strict=True):
            built.values[place] += weight * scale * residual
            built.depth_slopes[place] += weight * slope
            built.is_expressed[place] |= y > 0
            built.n_genes[place] += 1
    return built


class _Table:
    def __init__(self, size: int) -> None:
        self.outcomes = Outcomes(size)
        self.effect = np.full(size, np.nan)
        self.leverage = np.zeros(size)
        self.variance = np.full(size, np.inf)
        """Of the shift in the response, from the cells."""
        self.treated, self.expressing_treated, self.expressing_controls = np.zeros((3, size), dtype=np.int64)


def _test_block(shared: _Shared, block: _Block) -> pd.DataFrame:
    responses = _responses(shared, block)
    pairs = block.pairs
    table = _Table(block.pairs.row.size)
    for target, rows in pd.Series(pairs.target).groupby(pairs.target).indices.items():
        _test_target(shared, block, shared.comparisons.comparison(int(target)), responses, rows, table)
    out, settings = table.outcomes, shared.settings
    side = settings.tail.alternative
    if settings.allows_for_the_fit:
        out.log_pvalue = correct_for_leverage(out.log_pvalue, table.leverage, side)
    by_cells = {"cell_p_value": np.exp(out.log_pvalue), "replicate_correlation": np.zeros(pairs.row.size)}
    if shared.noise:
        from_depth = responses.depth_slopes[pairs.gene] ** 2 * shared.noise.depth_variance[pairs.target]
        noise = shared.noise.of_responses(responses.values, pairs.gene, pairs.target, from_depth / table.variance)
        widened = noise.widened(out.log_pvalue, out.z, np.ones(pairs.row.size), side)
        out.log_pvalue, by_cells["replicate_correlation"] = widened
    tested = out.columns()
    return pd.DataFrame(
        {
            "row": pairs.row,
            "response_id": block.names[pairs.gene],
            "grna_target": shared.target_names[pairs.target],
            "n_genes": responses.n_genes[pairs.gene],
            "n_trt": table.treated,
            "n_nonzero_trt": table.expressing_treated,
            "n_nonzero_cntrl": table.expressing_controls,
            **{name: tested[name] for name in ("statistic", "z", "p_value", "neg_log_10_p_value")},
            "effect": table.effect,
            **{name: tested[name] for name in ("tail", "status", "error_scale")},
            **(by_cells if settings.keeps_cell_pvalue else {}),
            **({"pair_type": shared.pair_types.column(pairs.gene, pairs.target)} if shared.pair_types else {}),
        }
    )


def _test_target(
    shared: _Shared, block: _Block, comparison: Comparison, responses: _Responses, rows: np.ndarray, table: _Table
) -> None:
    """Fills one target's `rows` of the table, with the test of s = sum_i (x_i - mu_i) a_i for each set.

    Here x marks the treated cells, mu is its fit, and a is the set's score less its linear fit on the covariates.
    The shift in the score is s / sum_i Var(x_i), and the effect is that over the SD of a in the control cells.
    """
    settings = shared.settings
    out = table.outcomes
    x = comparison.x
    fit = comparison.fit
    is_treated = x > 0
    law = fit.law()
    projection = Projection(comparison.design, np.ones(x.size))
    for row in rows.tolist():
        place = block.pairs.gene[row]
        is_expressed = responses.is_expressed[place, comparison.cells]
        table.treated[row] = np.count_nonzero(is_treated)
        treated = table.expressing_treated[row] = np.count_nonzero(is_expressed & is_treated)
        controls = table.expressing_controls[row] = np.count_nonzero(is_expressed) - treated
        if responses.n_genes[place] == 0:
            out.skip(row, "empty")
        elif treated < settings.min_nonzero_trt or controls < settings.min_nonzero_cntrl:
            out.skip(row, "filtered")
        elif not fit.converged:
            out.skip(row, "fit_failed")
        else:
            a = projection.residual(responses.values[place, comparison.cells]) * (treated + controls > 0)
            options = settings.tail.for_test(block.names[place], shared.target_names[block.pairs.target[row]])
            s, variance = (x - fit.mean) @ a, (a * a) @ law.variance
            if settings.test == "gcm":
                out.put(row, studentise_products(x, fit, a, options))
            else:
                known = np.nan
                if options.tail == "checked" and variance:
                    z = np.array([s / np.sqrt(variance)])
                    (known,), _ = ladder.fast_saddlepoints(SumBlock(law, a), z, options)
                out.put(row, resample_predictor(x, fit, a, options, known))
            table.effect[row] = s / law.variance.sum() / a[~is_treated].std() if variance > 0 and controls else np.nan
            table.leverage[row] = comparison.leverage
            table.variance[row] = variance / law.variance.sum() ** 2 if variance > 0 else np.inf
