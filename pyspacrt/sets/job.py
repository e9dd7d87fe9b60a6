"""Set tests as a job of blocks, which `scan` runs. Each block reads its sets' variants, and tests every trait.

There are two kinds of block here: the job's blocks of sets, which `SetPlan` cuts, and the genotype file's blocks of
variants.
"""

from collections import deque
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


class _Blocks:
    """Gives the job's blocks by their numbers, which must rise.

    A source gives each block of genotypes once and in order, but neighbouring blocks of sets share some. So those are
    held until no later set can need them. Sets are in the order of their first variants, which tells when that is.
    """

    def __init__(self, source: GenotypeSource, plan: SetPlan) -> None:
        self._source = source
        self._plan = plan
        members = plan.found()
        counts = np.bincount(members["block"])
        self._positions = members["position"][np.argsort(members["block"], kind="stable")]
        """Of the members of all sets, by block of genotypes."""
        self._starts = np.append(0, np.cumsum(counts))
        """Where each block of genotypes starts among those."""
        self._unread = deque(np.flatnonzero(counts).tolist())
        """The blocks of genotypes that have some member, and have not been reached."""
        self._held: dict[int, VariantBlock] = {}

    def __call__(self, number: int) -> _Block:
        members = self._plan.found(number)
        needed = np.unique(members["block"]).tolist()
        if needed:
            self._hold(first=needed[0], last=needed[-1])
        else:
            self._held = {}  # Sets without variants come last.

        sets = self._plan.sets(number)
        genotypes = []
        for block in needed:
            positions = members["position"][members["block"] == block]
            genotypes.append(self._held[block].only(frozenset(positions.tolist())))
        return _Block(sets, genotypes)

    def _hold(self, first: int, last: int) -> None:
        """Read on to the block of genotypes `last`. Those before `first` are dropped, or skipped if still unread."""
        while self._unread and self._unread[0] <= last:
            block = self._unread.popleft()
            if block >= first:
                positions = self._positions[self._starts[block] : self._starts[block + 1]]
                self._held[block] = self._source.block(block).only(frozenset(positions.tolist()))
        self._held = {block: genotypes for block, genotypes in self._held.items() if block >= first}


def sets_job(
    source: GenotypeSource, plan: SetPlan, masks: Masks, traits: list[TraitTests], settings: SetSettings, threads: int
) -> Job:
    """The job that tests the plan's sets against these traits. Each block gives a table."""
    shared = _Shared(traits, masks, settings, len(source.samples))
    return Job(_test_block, shared, plan.block_count, _Blocks(source, plan), threads)


def _test_block(shared: _Shared, block: _Block) -> pd.DataFrame:
    """The block's rows: set by set, and within a set trait by trait."""
    carriers = _read_carriers(block.genotypes, shared.n_file)
    rows = []
    for variant_set in block.sets:
        for trait in shared.traits:
            rows += set_rows(variant_set, carriers, trait.model, trait.cases, shared.masks, shared.settings)
    return pd.DataFrame(rows)


def _read_carriers(genotypes: list[VariantBlock], n_file: int) -> dict[int, Carriers]:
    """Every variant of these blocks, by its fingerprint."""
    carriers = {}
    for block in genotypes:
        for piece in block.pieces():
            Batch.of(piece, n_file, "additive")  # Only for its check, which refuses genotypes outside 0 to 2.
            for k, fingerprint in enumerate(fingerprints(piece.variants).tolist()):
                carriers[fingerprint] = Carriers.of(piece, k)
    return carriers
