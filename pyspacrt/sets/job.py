"""Set tests as a job. Each block reads its own sets' variants, and tests them against every trait."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyspacrt.gwas.job import TraitTests
from pyspacrt.gwas.scoring.batch import Batch
from pyspacrt.io.genotypes.source import GenotypeSource, VariantBlock
from pyspacrt.scan.job import Job
from pyspacrt.sets.columns import Carriers
from pyspacrt.sets.one_set import SetSettings
from pyspacrt.sets.plan import SetPlan, VariantSet, fingerprints
from pyspacrt.sets.rows import Masks, set_rows


@dataclass(frozen=True)
class _Shared:
    traits: list[TraitTests]
    masks: Masks
    settings: SetSettings
    n_file: int


@dataclass(frozen=True)
class _Block:
    sets: list[VariantSet]
    genotypes: list[VariantBlock]


class _Blocks:
    """A source gives each of its blocks once and in order, but neighbouring blocks of sets share some."""

    def __init__(self, source: GenotypeSource, plan: SetPlan) -> None:
        self._source, self._plan = source, plan
        found = plan.found()
        self._positions = found["position"][np.argsort(found["block"], kind="stable")]
        counts = np.bincount(found["block"])
        self._starts = np.append(0, np.cumsum(counts))
        self._unread = np.flatnonzero(counts)[::-1].tolist()
        self._held: dict[int, VariantBlock] = {}

    def __call__(self, number: int) -> _Block:
        found = self._plan.found(number)
        needed = np.unique(found["block"]).tolist()
        while needed and self._unread and self._unread[-1] <= needed[-1]:
            if (block := self._unread.pop()) >= needed[0]:
                positions = self._positions[self._starts[block] : self._starts[block + 1]]
                self._held[block] = self._source.block(block).only(frozenset(positions.tolist()))
        self._held = {block: held for block, held in self._held.items() if needed and block >= needed[0]}
        wanted = (frozenset(found["position"][found["block"] == block].tolist()) for block in needed)
        return _Block(
            self._plan.sets(number), [self._held[block].only(at) for block, at in zip(needed, wanted, strict=True)]
        )


def sets_job(
    source: GenotypeSource, plan: SetPlan, masks: Masks, traits: list[TraitTests], settings: SetSettings, threads: int
) -> Job:
    n = len(source.samples)
    shared = _Shared(traits, masks, settings, n)
    return Job(_test_block, shared, plan.block_count, _Blocks(source, plan), threads)


def _test_block(shared: _Shared, block: _Block) -> pd.DataFrame:
    carriers: dict[int, Carriers] = {}
    for piece in (piece for genotypes in block.genotypes for piece in genotypes.pieces()):
        Batch.of(piece, shared.n_file, "additive")  # which refuses genotypes outside 0 to 2
        for k, fingerprint in enumerate(fingerprints(piece.variants).tolist()):
            carriers[fingerprint] = Carriers.of(piece, k)
    rows = []
    for variants in block.sets:
        for model, cases in shared.traits:
            rows += set_rows(variants, carriers, model, cases, shared.masks, shared.settings)
    return pd.DataFrame(rows)
