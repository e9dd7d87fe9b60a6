"""A GWAS as a job of variant blocks. The traits of one job share one pass over the genotypes."""

import threading
import warnings
from collections.abc import Iterator, Sequence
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
_LEAST_FOR_SINGLE = 30_000
"""Samples. With fewer, the product is no great part of a scan, and keeps all its digits."""
_LEAST_POINTS = 16
"""Of each trait's sample for the Manhattan plot, in one block."""


def trait_name(model: Fitted) -> str:
    return model if isinstance(model, str) else model.name


class TraitTests(NamedTuple):
    """One trait, as a scan needs it."""

    model: Fitted
    cases: Group | None
    """None unless it is binary."""

    @property
    def name(self) -> str:
        return trait_name(self.model)


@dataclass(frozen=True)
class _Shared:
    panels: list[list[TraitTests]]
    """Each panel's rows are stored apart."""
    n_file: int
    settings: VariantSettings
    sizes: dict[str, tuple[int, int]]
    """The binary traits' numbers of cases and of controls."""
    points: int
    """As a block's `Tally` takes them."""
    plans: dict[tuple[tuple[Scorer | None, ...], ...], Plan] = field(default_factory=dict)

    @property
    def precision(self) -> Precision:
        if self.n_file < _LEAST_FOR_SINGLE:
            return DOUBLE
        return ROUGH if self.settings.max_p else SINGLE if self.settings.tail.tail == "checked" else DOUBLE

    def scorers_and_plan(self, chromosome: str) -> tuple[tuple[tuple[Scorer | None, ...], ...], Plan]:
        """The scorers are in panels, as the traits are."""
        scorers = tuple(tuple(scorer_for(trait.model, chromosome) for trait in panel) for panel in self.panels)
        with _planning:
            if scorers not in self.plans:
                self.plans.clear()  # LOCO fits change with the chromosome.
                settings = self.settings.rough if self.settings.max_p else self.settings
                tables = [
                    [table for scorer in filter(None, panel) for table in scorer.tables(settings)] for panel in scorers
                ]
                every = zip(chain(*self.panels), chain(*scorers), strict=True)
                cases = {scorer.people: trait.cases for trait, scorer in every if scorer and trait.cases}
                self.plans[scorers] = Plan(tables, cases, self.precision)
            return scorers, self.plans[scorers]


def gwas_job(
    source: GenotypeSource, nulls: NullModels, panels: Sequence[list[Fitted]], settings: VariantSettings, threads: int
) -> Job:
    """Its function returns a `Part` for each panel of the models."""
    n = len(source.samples)
    traits = [with_cases(nulls, models, n) for models in panels]
    points = max(4 * points_a_trait(len(nulls.names)) // max(source.block_count, 1), _LEAST_POINTS)
    shared = _Shared(traits, n, settings, nulls.cases_and_controls(), points)
    if not any(isinstance(model, TraitModel) and model.chromosomes for model in chain(*panels)):
        shared.scorers_and_plan("")  # Helper processes then share the plan.
    return Job(_test_block, shared, source.block_count, source.block, threads)


def with_cases(nulls: NullModels, models: list[Fitted], n: int) -> list[TraitTests]:
    def cases(model: Fitted) -> Group | None:
        known = np.empty(0, int) if isinstance(model, str) or model.cases is None else model.cases
        return Group.of(known, n) if nulls.is_binary(trait_name(model)) else None

    return [TraitTests(model, cases(model)) for model in models]


def scorer_for(model: Fitted, chromosome: str) -> Scorer | None:
    """None if the fit failed."""
    if isinstance(model, str):
        return None
    try:
        return model.scorer(chromosome)
    except InputError as error:
        warnings.warn(
            f"Trait {model.name!r}, chromosome {chromosome}: {error} Its rows have the status fit_failed.", stacklevel=2
        )
        return None


def _test_block(shared: _Shared, block: VariantBlock) -> list[Part]:
    variants: list[Variant] = []
    kept: list[list[Rows]] = [[] for _ in shared.panels]
    tallies = [
        Tally(shared.sizes, (trait.name for trait in panel), shared.points) if shared.settings.max_p else None
        for panel in shared.panels
    ]
    for piece in block.pieces():
        for found, tally, (batch, tables) in zip(kept, tallies, _test_piece(shared, piece), strict=True):
            every = Rows.of(tables, len(variants))
            found.append(_under_max_p(every, piece, batch, shared.settings, tally) if tally else every)
        variants += piece.variants
    parts = []
    for panel, tally in zip(shared.panels, tallies, strict=True):
        rows, names = Rows.joined(kept.pop(0)), [trait.name for trait in panel]
        frame = variant_frame(
            rows, variants, names, [trait.cases is not None for trait in panel], shared.settings.max_p
        )
        parts.append(Part(frame, rows.variant, tally.stored() if tally else None))
    return parts


def _test_piece(shared: _Shared, piece: Piece) -> Iterator[tuple[Batch, list[VariantTable]]]:
    """For each panel, a table for each of its traits."""
    scorers, plan = shared.scorers_and_plan(piece.variants[0].chromosome)
    batch = Batch.of(piece, shared.n_file, shared.settings.coding, plan)
    for panel, of_panel in zip(shared.panels, scorers, strict=True):
        tests = zip(of_panel, panel, strict=True)
        yield batch, [_test_trait(batch, scorer, trait.cases, shared.settings) for scorer, trait in tests]
        batch.allele_sums.forget()
        batch.coded_sums.forget()


def _test_trait(batch: Batch, scorer: Scorer | None, cases: Group | None, settings: VariantSettings) -> VariantTable:
    """Under `max_p`, all get normal p-values, and those that could be kept are then tested in full.

    That second test is in double precision. So is one for each variant whose variance may have been lost to rounding.
    """
    table = VariantTable(batch.ids.size)
    if scorer is None:
        table.outcomes.skip(slice(None), "fit_failed")
        return table
    _fill(table, batch, scorer, cases, settings.rough if settings.max_p else settings)
    is_redone = table.may_be_rounding() & (batch.allele_sums.plan.precision != DOUBLE)
    if settings.max_p:
        out = table.outcomes
        is_redone |= could_be_under(
            settings.max_p, settings.tail, out.log_pvalue, out.z, table.skew, scorer.sums_counts
        )
    if (redone := np.flatnonzero(is_redone)).size:
        _fill(again := VariantTable(redone.size), batch.only(redone), scorer, cases, settings)
        table.put(redone, again)
    return table


def _fill(table: VariantTable, batch: Batch, scorer: Scorer, cases: Group | None, settings: VariantSettings) -> None:
    scorer.test(batch, settings, table)
    if cases:
        table.cases, table.effect_count_in_cases = count_in_cases(batch, scorer.people, cases)


def _under_max_p(rows: Rows, piece: Piece, batch: Batch, settings: VariantSettings, tally: Tally) -> Rows:
    """The others are added to the tally."""
    is_kept = np.exp(rows.values["log_pvalue"]) < settings.max_p
    others = rows.take(np.flatnonzero(~is_kept))
    places, values = others.variant - rows.variant[0], others.values
    tests = Tests(
        others.trait,
        values["status"],
        0.0 - values["log_pvalue"] / np.log(10),
        values["frequency"],
        pd.Categorical.from_codes(np.zeros(places.size, np.int8), [batch.chromosome]),
        np.array([variant.base_pair_location for variant in piece.variants])[places],
        batch.ids[places],
        np.column_stack([values["cases"], values["called"] - values["cases"]]),
    )
    tally.add(tests)
    return rows.take(np.flatnonzero(is_kept))
