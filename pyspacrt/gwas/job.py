"""A GWAS as a job of variant blocks. All traits share one pass over the genotypes."""

import warnings
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.gwas.null_models.all_traits import NullModels
from pyspacrt.gwas.null_models.method_interface import TraitModel
from pyspacrt.gwas.scoring.allele_counts import count_alleles
from pyspacrt.gwas.scoring.batch import Batch, VariantSettings, VariantTable
from pyspacrt.gwas.scoring.equal_variance import sums_of_each
from pyspacrt.gwas.scoring.scorer import Scorer
from pyspacrt.io.genotypes.carriers import Group
from pyspacrt.io.genotypes.source import GenotypeSource, VariantBlock
from pyspacrt.io.variant_names import Variant
from pyspacrt.scan.job import Job
from pyspacrt.scan.outcomes import Outcomes


@dataclass(frozen=True)
class _Shared:
    models: list[TraitModel | str]
    """A trait whose fit failed stands as its name."""
    n_file: int
    settings: VariantSettings
    cases: list[Group | None]
    """For each model; None unless its trait is binary."""


def gwas_job(source: GenotypeSource, fitted: NullModels, settings: VariantSettings) -> Job:
    n = len(source.samples)
    shared = _Shared(fitted.models, n, settings, cases_of(fitted, n))
    return Job(_test_block, shared, source.block_count, source.block, fitted.threads)


def trait_name(model: TraitModel | str) -> str:
    return model if isinstance(model, str) else model.name


def cases_of(fitted: NullModels, n: int) -> list[Group | None]:
    return [_cases(model, n) if fitted.is_binary(trait_name(model)) else None for model in fitted.models]


def _cases(model: TraitModel | str, n: int) -> Group:
    return Group.of(np.empty(0, int) if isinstance(model, str) or model.cases is None else model.cases, n)


def scorer_for(model: TraitModel | str, chromosome: str) -> Scorer | None:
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


def _test_block(shared: _Shared, block: VariantBlock) -> pd.DataFrame:
    variants: list[Variant] = []
    tables = [[VariantTable(0) for _ in shared.models]]  # A block may have no chosen variant.
    for piece in block.pieces():
        batch = Batch.of(piece, shared.n_file, shared.settings.coding)
        variants += piece.variants
        tables.append(_test_batch(shared, batch))
    return _frame(variants, shared, tables)


def _test_batch(shared: _Shared, batch: Batch) -> list[VariantTable]:
    scorers = [scorer_for(model, batch.chromosome) for model in shared.models]
    people = [scorer.people if scorer else None for scorer in scorers]
    sums = sums_of_each(people, batch.alleles)
    coded_sums = sums if batch.coded is batch.alleles else sums_of_each(people, batch.coded)
    tables = [VariantTable(batch.ids.size) for _ in scorers]
    for scorer, trait_sums, coded, cases, table in zip(scorers, sums, coded_sums, shared.cases, tables, strict=True):
        if not (scorer and trait_sums and coded):
            table.outcomes.skip(slice(None), "fit_failed")
            continue
        scorer.test(batch, trait_sums, coded, shared.settings, table)
        if cases:
            table.cases, table.effect_count_in_cases, _ = count_alleles(batch, cases)
    return tables


def _frame(variants: list[Variant], shared: _Shared, tables: list[list[VariantTable]]) -> pd.DataFrame:
    """Variant by variant, and within a variant trait by trait. `tables` has one list a batch."""
    n_traits = len(shared.models)

    def column(name: str) -> np.ndarray:
        return np.concatenate(
            [np.column_stack(list(map(attrgetter(name), tables_of_batch))).ravel() for tables_of_batch in tables]
        )

    def label(name: str, kind: type = object) -> np.ndarray:
        return np.repeat(np.array(list(map(attrgetter(name), variants)), dtype=kind), n_traits)

    outcomes = Outcomes(0)
    for name in list(vars(outcomes)):
        setattr(outcomes, name, column(f"outcomes.{name}"))
    tested = outcomes.columns()
    called = np.nan_to_num(column("called")).astype(np.int64)
    columns = {
        "chromosome": label("chromosome"),
        "base_pair_location": label("base_pair_location", np.int64),
        "effect_allele": label("effect_allele"),
        "other_allele": label("other_allele"),
        "beta": column("beta"),
        "standard_error": column("standard_error"),
        "effect_allele_frequency": column("frequency"),
        **{name: tested[name] for name in ("p_value", "neg_log_10_p_value")},
        "id": label("id"),
        "trait": np.tile(np.array(list(map(trait_name, shared.models)), dtype=object), len(variants)),
        "n": called,
        "minor_allele_count": column("minor_count"),
        **{name: tested[name] for name in ("statistic", "z", "tail", "status")},
    }
    if any(shared.cases):
        # Beside quantitative traits, which have no cases, the column needs NaN.
        cases = np.nan_to_num(column("cases")).astype(np.int64) if all(shared.cases) else column("cases")
        in_cases = column("effect_count_in_cases")
        columns |= {
            "n_cases": cases,
            "n_controls": called - cases,
            "effect_allele_count_cases": in_cases,
            "effect_allele_count_controls": column("effect_count") - in_cases,
        }
    return pd.DataFrame(columns | {"info": column("info")})
