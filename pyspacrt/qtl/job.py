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
from pyspacrt.qtl.adjusted_variants import Dosages, adjust
from pyspacrt.qtl.differences import Measured, contrasts
from pyspacrt.qtl.inputs.study_inputs import CellType
from pyspacrt.qtl.linkage import LeastPValue, least_p_values
from pyspacrt.qtl.null_model import Donors, fit_gene
from pyspacrt.qtl.pairs import score_pairs
from pyspacrt.qtl.plan import GeneBlock
from pyspacrt.qtl.rows import PANELS, BlockRows, Difference
from pyspacrt.qtl.settings import QtlSettings
from pyspacrt.qtl.signals import Step, steps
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
    values: dict[str, list[np.ndarray | None]]
    """For each cell type and each of those genes: its expression in the donors that are used, if it has any."""
    genotypes: list[VariantBlock]
    """They have the block's variants, and perhaps others."""


class _Tested(NamedTuple):
    """One gene in one cell type."""

    linkage: LeastPValue
    steps: list[Step]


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
    tested = {name: _test_cell_type(shared, block, name, dosages, rows) for name in shared.cell_types}
    if len(tested) > 1:
        _test_differences(shared, block, tested, dosages, rows)
    return [Part(frame, np.arange(len(frame)), None) for frame in rows.frames()]


def _test_cell_type(shared: _Shared, block: _Block, name: str, dosages: Dosages, rows: BlockRows) -> dict[int, _Tested]:
    """Add the rows of the block's genes and negative controls. Returns the genes that were tested, by their places."""
    donors, values, windows = shared.cell_types[name], block.values[name], block.plan.windows
    measured = [gene for gene in range(len(windows)) if values[gene] is not None]
    if donors is None or len(dosages.values) == 0:
        for gene in measured:
            rows.add_untested(gene, name, donors, "empty" if donors else "fit_failed")
        return {}

    variants = adjust(dosages, donors, shared.settings.filters)
    linkages = least_p_values(variants.adjusted, variants.scales, windows, donors.draws, donors.degrees_of_freedom)
    tested = {}
    for gene in measured:
        y, linkage, window = values[gene], linkages[gene], variants.window(windows[gene])
        assert y is not None
        found = list(steps(y, window, donors, linkage, shared.settings)) if linkage else []
        if not (linkage and found):
            rows.add_untested(gene, name, donors, _why_untested(y, linkage))
            continue
        tested[gene] = _Tested(linkage, found)
        rows.add_gene(gene, name, donors, windows[gene], window, linkage, found)
        if np.exp(found[0].log_pvalue) <= shared.settings.fdr:
            dosage = dosages.values[windows[gene].start + found[0].lead, donors.samples]
            rows.add_expression_by_genotype(gene, name, dosage, found[0].null)

    for gene, host in enumerate(block.plan.controls, start=len(windows)):
        y, linkage = values[gene], linkages[host]
        if y is not None and linkage and (null := fit_gene(y, donors, shared.settings.family)):
            window = variants.window(windows[host])
            rows.add_control(
                gene, host, name, window, linkage, score_pairs(window, null.residuals, donors, shared.settings.tail)
            )
    return tested


def _why_untested(y: np.ndarray, linkage: LeastPValue | None) -> str:
    if linkage is None:
        return "empty"
    return "fit_failed" if np.nan_to_num(y).any() else "too_rare"


def _gene_contrasts(
    shared: _Shared, block: _Block, gene: int, tested: dict[str, _Tested], dosages: Dosages
) -> dict[str, np.ndarray]:
    """The gene's contrast in each cell type that has one. The common effects are those of its strongest cell type."""
    strongest = min(tested.values(), key=lambda own: own.steps[0].log_pvalue)
    signals = [step for step in strongest.steps if np.exp(step.log_pvalue) <= shared.settings.fdr]
    leads = [block.plan.windows[gene].start + step.lead for step in signals]
    measured = []
    for name, own in tested.items():
        y, donors = block.values[name][gene], shared.cell_types[name]
        assert y is not None and donors is not None
        measured.append(Measured(y, donors, own.steps[0].null, dosages.centred(leads, donors.samples)))
    found = zip(tested, contrasts(measured, shared.settings.family), strict=True)
    return {name: contrast for name, contrast in found if contrast.any()}


def _test_differences(
    shared: _Shared, block: _Block, tested: dict[str, dict[int, _Tested]], dosages: Dosages, rows: BlockRows
) -> None:
    """A second pass over the cell types, since only one's adjusted variants are held at a time."""
    windows = block.plan.windows
    by_gene = [{name: own[gene] for name, own in tested.items() if gene in own} for gene in range(len(windows))]
    compared = {
        gene: _gene_contrasts(shared, block, gene, own, dosages) for gene, own in enumerate(by_gene) if len(own) > 1
    }
    found: dict[int, list[Difference]] = {gene: [] for gene in compared}
    for name, donors in shared.cell_types.items():
        genes = [gene for gene, own in compared.items() if name in own]
        if not (genes and donors):
            continue
        variants = adjust(dosages, donors, shared.settings.filters)
        for gene in genes:
            pairs = score_pairs(variants.window(windows[gene]), compared[gene][name], donors, shared.settings.tail)
            log_pvalue = by_gene[gene][name].linkage.log_pvalue(pairs.log_pvalue.min())
            found[gene].append(Difference(name, int(pairs.rows[pairs.best]), log_pvalue))
    for gene, differences in found.items():
        first_steps = {name: own.steps[0] for name, own in by_gene[gene].items()}
        rows.add_difference(gene, windows[gene], differences, first_steps)
