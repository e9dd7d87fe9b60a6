"""Each gene's window of variants, and the blocks of neighbouring genes that are read together.

The cuts depend only on the genes and the list of variants, so every thread count and shard has the same blocks.
"""

import warnings
from array import array
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.chromosomes import chromosomes_holding, plain_chromosome
from pyspacrt.io.genotypes.source import GenotypeSource

_LISTED = np.dtype([("block", np.int32), ("position", np.int64)])
BYTES_A_VARIANT = 3 * _LISTED.itemsize
_MOST_GENES, _LEAST_GENES = 64, 8
"""In a block. Its rows are held together, so it has fewer genes with more cell types."""
_USUAL_DOSAGES = 8_000_000
"""A block's variants have at most so many dosages, or half as many again as its first window."""
_LEAST_CONTROLS, _MOST_CONTROLS, _GENES_A_CONTROL = 40, 200, 10
_FAR = 5_000_000
"""A negative control's gene starts at least so many bases outside the window, which is beyond nearly all linkage."""

ListedVariants = dict[str, np.ndarray]
"""For each chromosome's plain label, in the file's order: an array of _LISTED."""


def list_variants(source: GenotypeSource) -> ListedVariants:
    listed: ListedVariants = {}
    for chromosome, entries in groupby(source.variants(), lambda entry: plain_chromosome(entry[1].chromosome)):
        blocks, positions = array("i"), array("q")
        for block, variant in entries:
            blocks.append(block)
            positions.append(variant.base_pair_location)
        if chromosome in listed or np.any(np.diff(positions) < 0):
            raise InputError(
                f"The variants of chromosome {chromosome} are not in order. Sort them with plink2 --sort-vars."
            )
        listed[chromosome] = np.rec.fromarrays([blocks, positions], dtype=_LISTED)
    return listed


class GeneBlock(NamedTuple):
    genes: np.ndarray
    """Places in the table of genes."""
    chromosome: str
    variants: np.ndarray
    """An array of _LISTED: a run of that chromosome's variants."""
    windows: list[slice]
    """Each gene's rows of those."""
    controls: dict[int, int]
    """For the places of some of the block's genes, a distant gene to test against their windows."""


def _windows(genes: pd.DataFrame, listed: ListedVariants, distance: int) -> pd.DataFrame:
    """For each gene: `run`, the number of a chromosome among those listed, and the `start` and `stop` of its variants.

    Genes are in the order of the genotypes. Those without a variant come last, with `run` past the last.
    """
    run = np.full(len(genes), len(listed))
    start, stop = np.zeros((2, len(genes)), int)
    positions = genes["position"].to_numpy()
    for number, (chromosome, variants) in enumerate(listed.items()):
        # A gene on X may lie among the variants of X, or among those of a pseudoautosomal region.
        own = np.flatnonzero(genes["chromosome"].isin(chromosomes_holding(chromosome)))
        first = np.searchsorted(variants["position"], positions[own] - distance, "left")
        last = np.searchsorted(variants["position"], positions[own] + distance, "right")
        has_more = last - first > stop[own] - start[own]
        run[own[has_more]], start[own[has_more]], stop[own[has_more]] = number, first[has_more], last[has_more]
    windows = pd.DataFrame({"run": run, "position": positions, "id": genes["id"], "start": start, "stop": stop})
    return windows.sort_values(["run", "position", "id"])


def _require_windows(genes: pd.DataFrame, windows: pd.DataFrame, listed: ListedVariants, distance: int) -> None:
    """Refuse genes and variants that never meet, and warn if they seldom do."""
    genotyped = {label for chromosome in listed for label in chromosomes_holding(chromosome)}
    on_genotyped = int(genes["chromosome"].isin(genotyped).sum())
    if on_genotyped == 0:
        theirs = _checks.some(genes["chromosome"].dropna().unique(), 3)
        raise InputError(
            f"The genes are on the chromosomes {theirs}, and the variants on {_checks.some(listed, 3)}. Name them "
            "alike, or give the genotypes of the genes' chromosomes."
        )
    with_variants = int(np.sum(windows["stop"] > windows["start"]))
    cure = "Check that the genes and the genotypes are on one genome build."
    if with_variants == 0:
        raise InputError(f"No gene has a variant within {distance:,} bases of its start. {cure}")
    if with_variants < on_genotyped / 2:
        warnings.warn(
            f"Only {with_variants:,} of the {on_genotyped:,} genes on the genotyped chromosomes have a variant within "
            f"{distance:,} bases. {cure}",
            stacklevel=2,
        )


def _controls(genes: pd.DataFrame, tested: np.ndarray, distance: int) -> dict[int, int]:
    """For evenly spaced ones of the `tested` genes, the gene half a genome away, if that is far enough."""
    count = min(tested.size, _MOST_CONTROLS, max(tested.size // _GENES_A_CONTROL, _LEAST_CONTROLS))
    placed = genes.dropna(subset="position").sort_values(["chromosome", "position", "id"])
    tested = placed.index[placed.index.isin(tested)].to_numpy()  # In an order that the genotype files do not set.
    hosts = tested[np.arange(count) * tested.size // count]
    partners = placed.iloc[(placed.index.get_indexer(hosts) + len(placed) // 2) % len(placed)]
    own = genes.loc[hosts]
    is_elsewhere = partners["chromosome"].to_numpy() != own["chromosome"].to_numpy()
    is_far = np.abs(partners["position"].to_numpy() - own["position"].to_numpy()) >= distance + _FAR
    return dict(zip(hosts[is_elsewhere | is_far].tolist(), partners.index[is_elsewhere | is_far], strict=True))


def _cuts(starts: np.ndarray, stops: np.ndarray, most_genes: int, usual_span: int) -> Iterator[slice]:
    """Runs of one chromosome's genes. A run also ends where the next window does not touch it."""
    first = 0
    for gene in range(1, starts.size):
        longest = max(usual_span, 3 * (stops[first] - starts[first]) // 2)
        is_apart = starts[gene] - stops[gene - 1] > stops[gene] - starts[gene]
        if gene - first == most_genes or stops[gene] - starts[first] > longest or is_apart:
            yield slice(first, gene)
            first = gene
    yield slice(first, starts.size)


def gene_blocks(
    genes: pd.DataFrame, listed: ListedVariants, distance: int, n_samples: int, n_cell_types: int
) -> list[GeneBlock]:
    """`genes` has the columns id, chromosome and position. The last block may be of the genes without a variant."""
    windows = _windows(genes, listed, distance)
    _require_windows(genes, windows, listed, distance)
    controls = _controls(genes, windows.index[windows["run"] < len(listed)].to_numpy(), distance)
    most_genes = max(_MOST_GENES // n_cell_types, _LEAST_GENES)

    blocks = []
    chromosomes = [*listed, ""]
    for run, of_run in windows.groupby("run"):
        variants = listed.get(chromosomes[run], np.empty(0, _LISTED))
        starts, stops = of_run["start"].to_numpy(), of_run["stop"].to_numpy()
        for cut in _cuts(starts, stops, most_genes if variants.size else len(of_run), _USUAL_DOSAGES // n_samples):
            members = of_run.index.to_numpy()[cut]
            first = starts[cut.start]
            rows = [slice(start - first, stop - first) for start, stop in zip(starts[cut], stops[cut], strict=True)]
            own_controls = {place: controls[gene] for place, gene in enumerate(members.tolist()) if gene in controls}
            blocks.append(GeneBlock(members, chromosomes[run], variants[first : stops[cut][-1]], rows, own_controls))
    return blocks
