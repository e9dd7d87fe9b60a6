"""Set tests as a job of blocks, which `scan` runs. Each block reads its sets' variants, and tests every trait.

There are two kinds of block here: the job's blocks of sets, which `SetPlan` cuts, and the genotype file's blocks of
variants.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyspacrt.gwas.job import TraitTests
from pyspacrt.gwas.scoring.batch import Batch
from pyspacrt.io.genotypes.chosen_blocks import ChosenBlocks, fingerprints
from pyspacrt.io.genotypes.source import GenotypeSource, VariantBlock
from pyspacrt.io.results.score_file import BlockOfScores
from pyspacrt.scan.job import Job, Part
from pyspacrt.sets.columns import Carriers
from pyspacrt.sets.genotyped_set import GenotypedSet
from pyspacrt.sets.one_set import SetSettings
from pyspacrt.sets.plan import SetPlan, VariantSet
from pyspacrt.sets.rows import Masks, set_rows
from pyspacrt.sets.saved_scores import add_scores


@dataclass(frozen=True)
class _Shared:
    """What every block of the job needs."""

    traits: list[TraitTests]
    masks: Masks
    settings: SetSettings
    n_file: int
    """The number of samples in the genotype file."""


@dataclass(frozen=True)
class _Block:
    """Some sets, and the blocks of genotypes that have their variants, each cut down to those variants' positions."""

    sets: list[VariantSet]
    genotypes: list[VariantBlock]


def sets_job(
    source: GenotypeSource, plan: SetPlan, masks: Masks, traits: list[TraitTests], settings: SetSettings, threads: int
) -> Job:
    """The job that tests the plan's sets against these traits. Each block gives a table."""
    shared = _Shared(traits, masks, settings, len(source.samples))
    genotypes = ChosenBlocks(source, plan.found())

    def block(number: int) -> _Block:
        return _Block(plan.sets(number), genotypes.holding(plan.found(number)))

    return Job(_test_block, shared, plan.block_count, block, threads)


def _test_block(shared: _Shared, block: _Block) -> list[Part]:
    """The block's rows: set by set, and within a set trait by trait. Any scores are stored as its tally."""
    settings = shared.settings
    carriers = _read_carriers(block.genotypes, shared.n_file)
    scores = BlockOfScores() if settings.save_scores else None
    rows = []
    for variant_set in block.sets:
        for trait in shared.traits:
            genotyped = GenotypedSet(variant_set, carriers, trait, settings)
            rows += set_rows(genotyped, shared.masks, settings)
            if scores:
                add_scores(scores, genotyped)
    return [Part(pd.DataFrame(rows), np.empty(0, int), scores.arrays() if scores else None)]


def _read_carriers(genotypes: list[VariantBlock], n_file: int) -> dict[int, Carriers]:
    """Every variant of these blocks, by its fingerprint."""
    carriers = {}
    for block in genotypes:
        for piece in block.pieces():
            Batch.of(piece, n_file, "additive")  # Only for its check, which refuses genotypes outside 0 to 2.
            for k, fingerprint in enumerate(fingerprints(piece.variants).tolist()):
                carriers[fingerprint] = Carriers.of(piece, k)
    return carriers
