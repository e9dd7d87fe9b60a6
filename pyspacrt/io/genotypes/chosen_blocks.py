"""Reading chosen variants again, for jobs whose blocks are not the genotype file's.

A first pass over the list of variants notes each chosen one's block, position and fingerprint. `ChosenBlocks` then
gives the blocks that hold some of them, and the fingerprints tell those from their neighbours.
"""

from collections import deque
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pyspacrt.io.genotypes.source import GenotypeSource, VariantBlock
from pyspacrt.io.variant_names import Variant


def hashes(texts: Iterable[str]) -> np.ndarray:
    """A 64-bit hash of each text, which is the same in every process."""
    return pd.util.hash_array(np.fromiter(texts, object), categorize=False)


def fingerprints(variants: Iterable[Variant]) -> np.ndarray:
    """A 64-bit hash of all of each variant's fields. It tells apart the variants at one position."""
    as_text = "%s %d %s %s %s %s".__mod__
    return hashes(map(as_text, variants))


class ChosenBlocks:
    """`chosen` is an array with the fields "block" and "position", for all the variants that will be asked for.

    A source gives each block once and in order, but neighbouring requests share some. So those are held until no later
    request can need them. That takes requests in the order of their first variants.
    """

    def __init__(self, source: GenotypeSource, chosen: np.ndarray) -> None:
        self._source = source
        counts = np.bincount(chosen["block"])
        self._positions = chosen["position"][np.argsort(chosen["block"], kind="stable")]
        """Of all the chosen variants, by block."""
        self._starts = np.append(0, np.cumsum(counts))
        """Where each block starts among those."""
        self._unread = deque(np.flatnonzero(counts).tolist())
        """The blocks that have some chosen variant, and have not been reached."""
        self._held: dict[int, VariantBlock] = {}

    def holding(self, variants: np.ndarray) -> list[VariantBlock]:
        """The blocks that have these of the chosen variants, each cut down to their positions."""
        needed = np.unique(variants["block"]).tolist()
        if needed:
            self._hold(first=needed[0], last=needed[-1])
        else:
            self._held = {}  # Requests without variants come last.

        blocks = []
        for block in needed:
            positions = variants["position"][variants["block"] == block]
            blocks.append(self._held[block].only(frozenset(positions.tolist())))
        return blocks

    def _hold(self, first: int, last: int) -> None:
        """Read on to the block `last`. Those before `first` are dropped, or skipped if still unread."""
        while self._unread and self._unread[0] <= last:
            block = self._unread.popleft()
            if block >= first:
                positions = self._positions[self._starts[block] : self._starts[block + 1]]
                self._held[block] = self._source.block(block).only(frozenset(positions.tolist()))
        self._held = {block: genotypes for block, genotypes in self._held.items() if block >= first}
