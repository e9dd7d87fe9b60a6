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
from pyspacrt.models.families import Fit
from pyspacrt.models.glm import fit_glm
from pyspacrt.scan.budget import Allowance
from pyspacrt.scan.job import Job
from pyspacrt.screen.inputs.chosen_pairs import NO_PAIRS
from pyspacrt.screen.inputs.gene_counts import GeneBlock, GeneCounts
from pyspacrt.screen.noise.held_out import HeldOut
from pyspacrt.screen.pair_tests.job import Screen
from pyspacrt.screen.pair_tests.plan import PairBlock, PairPlan
from pyspacrt.screen.pair_tests.settings import TestSettings
from pyspacrt.screen.pair_tests.transform import tested_residuals
from pyspacrt.screen.questions.responses import Responses, Shared, test_responses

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
    shared = Shared.of(screen, settings, budget)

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


def _responses(shared: Shared, block: _Block) -> Responses:
    """Fit each gene, and add its standardised residuals to its sets. One with no counts, or no fit, is left out.

    The fit is a negative-binomial regression on the covariates in all the cells, without their perturbations. So a
    response is the same for every target.
    """
    n_sets = block.names.size
    shape = (n_sets, shared.cells.size)
    responses = Responses(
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


def _test_block(shared: Shared, block: _Block) -> pd.DataFrame:
    return test_responses(shared, block.pairs, block.names, _responses(shared, block)).drop(columns="shift")
