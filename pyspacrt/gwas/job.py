"""A GWAS as a job of variant blocks, which `scan` runs on threads, processes or a cluster.

The traits of one job share one pass over the genotypes. They are divided into *panels*, whose rows are stored apart. A
block is read in *pieces*, each of one chromosome. Every trait's scorer tests each piece, and the block returns a table
for each panel. Under `max_p` the table keeps only the small p-values, and a `Tally` describes the others.
"""

import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.gwas.findings.tally import Tally, Tests, points_a_trait
from pyspacrt.gwas.null_models.all_traits import Fitted, NullModels
from pyspacrt.gwas.null_models.method_interface import TraitModel
from pyspacrt.gwas.rows import Rows, variant_frame
from pyspacrt.gwas.scoring.allele_counts import count_in_cases
from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.product import DOUBLE, ROUGH, SINGLE, Plan, Precision
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.io.genotypes.carriers import Group
from pyspacrt.io.genotypes.source import GenotypeSource, Piece, VariantBlock
from pyspacrt.io.variant_names import Variant
from pyspacrt.scan.job import Job, Part
from pyspacrt.tails.ladder import could_be_under

_planning = threading.Lock()
"""This lock is held while a plan is looked up or made, so that threads share one."""
_LEAST_FOR_SINGLE = 30_000
"""The fewest samples for single precision. With fewer, the product is no great part of a scan, and keeps all its
digits."""
_OVERSAMPLING = 4
"""The blocks together keep this many times as many points as the Manhattan plot shows."""
_LEAST_POINTS = 16
"""In one block, each trait's sample for the Manhattan plot has room for at least so many points."""

PanelScorers = tuple[tuple[Scorer | None, ...], ...]
"""For each panel, the scorer of each of its traits on one chromosome. None stands for a fit that failed."""


def trait_name(model: Fitted) -> str:
    return model if isinstance(model, str) else model.name


class TraitTests(NamedTuple):
    """One trait, as a scan needs it."""

    model: Fitted
    cases: Group | None
    """Which of the genotyped samples are cases. None unless the trait is binary."""

    @property
    def name(self) -> str:
        return trait_name(self.model)


@dataclass(frozen=True)
class _Shared:
    """What every block of a job needs."""

    panels: list[list[TraitTests]]
    n_file: int
    """The number of samples in the genotype file."""
    settings: VariantSettings
    sizes: dict[str, tuple[int, int]]
    """The binary traits' numbers of cases and of controls."""
    points: int
    """The size of each sample for the Manhattan plot, in one block's `Tally`."""
    plans: dict[PanelScorers, Plan] = field(default_factory=dict)
    """The latest scorers, with the plan of the matrix products that they share."""

    @property
    def precision(self) -> Precision:
        """Of the sums over each variant's carriers."""
        if self.n_file < _LEAST_FOR_SINGLE:
            return DOUBLE
        if self.settings.max_p:
            return ROUGH  # These sums only choose the tests that are then redone in double precision.
        if self.settings.tail.tail == "checked":
            return SINGLE  # The other tails promise more digits.
        return DOUBLE

    def scorers_and_plan(self, chromosome: str) -> tuple[PanelScorers, Plan]:
        """Every trait's scorer for this chromosome, and the plan of their products."""
        by_panel = []
        for panel in self.panels:
            by_panel.append(tuple(scorer_for(trait.model, chromosome) for trait in panel))
        scorers = tuple(by_panel)
        with _planning:
            if scorers not in self.plans:
                self.plans.clear()  # LOCO fits change with the chromosome.
                self.plans[scorers] = self._plan_for(scorers)
            return scorers, self.plans[scorers]

    def _plan_for(self, scorers: PanelScorers) -> Plan:
        """Gather the tables of weights that each scorer needs summed over the carriers, and each trait's cases."""
        settings = _first_settings(self.settings)
        tables = []
        cases = {}
        for panel, panel_scorers in zip(self.panels, scorers, strict=True):
            panel_tables = []
            for trait, scorer in zip(panel, panel_scorers, strict=True):
                if scorer is None:
                    continue
                panel_tables.extend(scorer.tables(settings))
                if trait.cases:
                    cases[scorer.sample_table] = trait.cases
            tables.append(panel_tables)
        return Plan(tables, cases, self.precision)


def _first_settings(settings: VariantSettings) -> VariantSettings:
    """Those of the test that every variant gets. Under `max_p` it has only a normal p-value, and no effect size."""
    return settings.rough if settings.max_p else settings


def gwas_job(
    source: GenotypeSource, nulls: NullModels, panels: Sequence[list[Fitted]], settings: VariantSettings, threads: int
) -> Job:
    """The job that tests the source's variants against these models. Each block gives a `Part` for each panel."""
    n_file = len(source.samples)
    traits = [with_cases(nulls, models, n_file) for models in panels]
    points_in_all_blocks = _OVERSAMPLING * points_a_trait(len(nulls.names))
    points_a_block = max(points_in_all_blocks // max(source.block_count, 1), _LEAST_POINTS)
    shared = _Shared(traits, n_file, settings, nulls.cases_and_controls(), points_a_block)

    has_loco_fits = any(isinstance(model, TraitModel) and model.chromosomes for model in chain(*panels))
    if not has_loco_fits:
        # One plan serves all chromosomes. If it is made now, helper processes share it.
        shared.scorers_and_plan("")
    return Job(_test_block, shared, source.block_count, source.block, threads)


def with_cases(nulls: NullModels, models: list[Fitted], n: int) -> list[TraitTests]:
    """Each model with its cases among the `n` genotyped samples. A binary trait whose fit failed has an empty group."""
    traits = []
    for model in models:
        if not nulls.is_binary(trait_name(model)):
            cases = None
        elif isinstance(model, str) or model.cases is None:
            cases = Group.of(np.empty(0, int), n)
        else:
            cases = Group.of(model.cases, n)
        traits.append(TraitTests(model, cases))
    return traits


def scorer_for(model: Fitted, chromosome: str) -> Scorer | None:
    """The model's scorer for this chromosome. None if the trait's fit failed, or this chromosome's LOCO fit does."""
    if isinstance(model, str):
        return None
    try:
        return model.scorer(chromosome)
    except InputError as error:
        warnings.warn(
            f"Trait {model.name!r}, chromosome {chromosome}: {error} Its rows have the status fit_failed.", stacklevel=2
        )
        return None


class _PanelResults:
    """One panel's results in one block, gathered piece by piece."""

    def __init__(self, panel: list[TraitTests], shared: _Shared) -> None:
        self._names = [trait.name for trait in panel]
        self._are_binary = [trait.cases is not None for trait in panel]
        self._max_p = shared.settings.max_p
        self._kept: list[Rows] = []
        self._tally = Tally(shared.sizes, self._names, shared.points) if self._max_p else None
        """Of the tests that `max_p` leaves out."""

    def add(self, rows: Rows, piece: Piece, batch: Batch) -> None:
        """Keep a piece's rows. Under `max_p`, those that are not under it go to the tally instead."""
        if self._tally is not None:
            is_kept = np.exp(rows.values["log_pvalue"]) < self._max_p
            left_out = rows.take(np.flatnonzero(~is_kept))
            self._tally.add(_as_tests(left_out, rows.variant[0], piece, batch))
            rows = rows.take(np.flatnonzero(is_kept))
        self._kept.append(rows)

    def finish(self, variants: list[Variant]) -> Part:
        """The panel's table. `variants` are all of the block's."""
        rows = Rows.joined(self._kept)
        self._kept.clear()  # That frees the pieces' arrays before the table is made.
        frame = variant_frame(rows, variants, self._names, self._are_binary, self._max_p)
        tally = None if self._tally is None else self._tally.stored()
        return Part(frame, rows.variant, tally)


def _as_tests(rows: Rows, first_variant: int, piece: Piece, batch: Batch) -> Tests:
    """Some of a piece's rows, as a tally takes them. The piece starts at the place `first_variant` in its block."""
    places = rows.variant - first_variant
    positions = np.array([variant.base_pair_location for variant in piece.variants])
    values = rows.values
    controls = values["called"] - values["cases"]
    return Tests(
        trait=rows.trait,
        status=values["status"],
        strength=0.0 - values["log_pvalue"] / np.log(10),  # Subtracting gives p = 1 a zero without a sign.
        frequency=values["frequency"],
        chromosome=pd.Categorical.from_codes(np.zeros(places.size, np.int8), [batch.chromosome]),
        position=positions[places],
        ids=batch.ids[places],
        called=np.column_stack([values["cases"], controls]),
    )


def _test_block(shared: _Shared, block: VariantBlock) -> list[Part]:
    """Test a block's variants against every trait. It returns the rows of each panel."""
    variants: list[Variant] = []
    results = [_PanelResults(panel, shared) for panel in shared.panels]
    for piece in block.pieces():
        _test_piece(shared, piece, len(variants), results)
        variants += piece.variants
    return [panel_results.finish(variants) for panel_results in results]


def _test_piece(shared: _Shared, piece: Piece, first_variant: int, results: list[_PanelResults]) -> None:
    """Add a piece's tests to each panel's results. The piece starts at the place `first_variant` in its block."""
    scorers, plan = shared.scorers_and_plan(piece.variants[0].chromosome)
    batch = Batch.of(piece, shared.n_file, shared.settings.coding, plan)
    for panel, panel_scorers, panel_results in zip(shared.panels, scorers, results, strict=True):
        tables = []
        for trait, scorer in zip(panel, panel_scorers, strict=True):
            tables.append(_test_trait(batch, scorer, trait.cases, shared.settings))
        panel_results.add(Rows.of(tables, first_variant), piece, batch)
        # Only one panel's sums are held at a time.
        batch.allele_sums.forget()
        batch.coded_sums.forget()


def _test_trait(batch: Batch, scorer: Scorer | None, cases: Group | None, settings: VariantSettings) -> VariantTable:
    """One trait's results for a batch of variants.

    Some variants are tested a second time, in full and in double precision: those whose variance may have been lost to
    rounding and, under `max_p`, those whose normal p-value shows that they could be kept.
    """
    table = VariantTable(batch.ids.size)
    if scorer is None:
        table.outcomes.skip(slice(None), "fit_failed")
        return table
    _fill(table, batch, scorer, cases, _first_settings(settings))

    is_single_precision = batch.allele_sums.plan.precision != DOUBLE
    is_redone = table.may_be_rounding() & is_single_precision
    if settings.max_p:
        outcomes = table.outcomes
        is_redone |= could_be_under(
            settings.max_p, settings.tail, outcomes.log_pvalue, outcomes.z, table.skew, scorer.sums_counts
        )
    redone = np.flatnonzero(is_redone)
    if redone.size:
        second_table = VariantTable(redone.size)
        _fill(second_table, batch.only(redone), scorer, cases, settings)
        table.put(redone, second_table)
    return table


def _fill(table: VariantTable, batch: Batch, scorer: Scorer, cases: Group | None, settings: VariantSettings) -> None:
    """Write the batch's tests into the table, with a binary trait's counts among its cases."""
    scorer.test(batch, settings, table)
    if cases:
        table.cases, table.effect_count_in_cases = count_in_cases(batch, scorer.sample_table, cases)
