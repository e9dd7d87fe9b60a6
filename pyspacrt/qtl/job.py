"""A QTL study as a job: each block of genes reads its variants once, and gives a part of each table.

The parts are the job's *panels*, in the order of `rows.PANELS`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.chromosomes import plain_chromosome
from pyspacrt.io.genotypes.chosen_blocks import ChosenBlocks
from pyspacrt.io.genotypes.source import GenotypeSource, Piece, VariantBlock
from pyspacrt.io.variant_names import Variant
from pyspacrt.qtl.adjusted_variants import Dosages
from pyspacrt.qtl.block_tests import BlockTests, BlockValues
from pyspacrt.qtl.donors import Donors
from pyspacrt.qtl.inputs.study_inputs import CellType
from pyspacrt.qtl.plan import GeneBlock
from pyspacrt.qtl.rows import PANELS, BlockRows
from pyspacrt.qtl.settings import QtlSettings
from pyspacrt.scan.job import Job, Part


@dataclass(frozen=True)
class _Shared:
    cell_types: dict[str, Donors | None]
    n_samples: int
    """In the genotype file."""
    settings: QtlSettings


class _Block(NamedTuple):
    plan: GeneBlock
    genes: pd.DataFrame
    """The block's genes, and after them those of its negative controls."""
    values: BlockValues
    genotypes: list[VariantBlock]
    """They have the block's variants, and perhaps others."""


def qtl_job(
    source: GenotypeSource,
    genes: pd.DataFrame,
    cell_types: Sequence[CellType],
    plans: Sequence[GeneBlock],
    settings: QtlSettings,
    threads: int,
) -> Job:
    chosen = ChosenBlocks(source, np.concatenate([plan.variants for plan in plans]))

    def block(number: int) -> _Block:
        plan = plans[number]
        members = [*plan.genes, *plan.controls.values()]
        values = {own.name: list(_values_of(own, members, is_needed=plan.variants.size > 0)) for own in cell_types}
        return _Block(plan, genes.iloc[members].reset_index(drop=True), values, chosen.holding(plan.variants))

    shared = _Shared({own.name: own.donors for own in cell_types}, len(source.samples), settings)
    return Job(_test_block, shared, len(plans), block, threads, panels=range(len(PANELS)))


def _values_of(cell_type: CellType, genes: Sequence[int], is_needed: bool) -> Iterator[np.ndarray | None]:
    expression = cell_type.expression
    for row in expression.rows[list(genes)]:
        yield None if row < 0 else expression.values[row, cell_type.columns[: None if is_needed else 0]].astype(float)


def _dense(piece: Piece, chosen: np.ndarray, n_samples: int) -> np.ndarray:
    """Some of a piece's variants, as variants x samples."""
    lists = piece.genotypes.listed(chosen)
    if (wrong := np.flatnonzero(np.isnan(lists.base))).size:
        raise InputError(f"Variant {piece.variants[chosen[wrong[0]]].id!r} has a dosage outside 0 to 2.")
    dosages = np.zeros((chosen.size, n_samples), np.float32)
    dosages[np.repeat(np.arange(chosen.size), lists.carrier_counts), lists.rows] = lists.values
    dosages += lists.base[:, None].astype(np.float32)
    return dosages


def _read_variants(block: _Block, n_samples: int) -> tuple[list[Variant], Dosages]:
    plan = block.plan
    variants: list[Variant] = []
    values = np.empty((plan.variants.size, n_samples), np.float32)
    is_haploid = None
    for piece in (piece for genotypes in block.genotypes for piece in genotypes.pieces()):
        if plain_chromosome(piece.variants[0].chromosome) != plan.chromosome:
            continue
        positions = np.array([variant.base_pair_location for variant in piece.variants])
        first, last = plan.variants["position"][[0, -1]]
        chosen = np.flatnonzero((positions >= first) & (positions <= last))
        values[len(variants) : len(variants) + chosen.size] = _dense(piece, chosen, n_samples)
        for k in chosen.tolist():
            if haploid := piece.haploid[k]:
                is_haploid = np.zeros(values.shape, bool) if is_haploid is None else is_haploid
                is_haploid[len(variants)] = haploid.members
            variants.append(piece.variants[k])
    assert len(variants) == len(values)
    return variants, Dosages(values, is_haploid)


def _test_block(shared: _Shared, block: _Block) -> list[Part]:
    variants, dosages = _read_variants(block, shared.n_samples)
    rows = BlockRows(block.genes, variants, list(shared.cell_types), shared.settings.max_p)
    BlockTests(block.plan, dosages, shared.settings, rows).run(shared.cell_types, block.values)
    return [Part(frame, np.arange(len(frame)), None) for frame in rows.frames()]
