"""What every single-cell format is read into."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.io.tables.table import normalised

MAX_CELLS = 100_000_000
MAX_FEATURES = 10_000_000
MAX_ENTRIES = 100_000_000_000
GENE, GUIDE, ANTIBODY = "Gene Expression", "CRISPR Guide Capture", "Antibody Capture"
_PROTEIN_MODALITIES = ("prot", "protein", "proteins", "adt", "cite", "antibody", "antibodies", "antibody_capture")


@dataclass
class StoredMatrix:
    """A cells-by-features count matrix, which is read in pieces."""

    source: str
    barcodes: pd.Index
    ids: np.ndarray
    names: np.ndarray
    kinds: np.ndarray
    """Cell Ranger's feature types."""
    chunks: Callable[[int], Iterator[Any]]
    """Given a most number of entries, yields sparse matrices of the full shape that sum to the matrix."""
    advice: str = "Give the raw UMI counts."
    """What to do if the values turn out not to be counts."""
    has_cell_names: bool = True
    """False for a bare matrix, whose rows are matched by position."""
    has_feature_names: bool = True
    is_backed: bool = False

    def __post_init__(self) -> None:
        self.names = np.where(self.names == "", self.ids, self.names)
        known = {normalised(kind): kind for kind in (GENE, GUIDE, ANTIBODY)}
        spelling = {kind: known.get(normalised(kind), kind) for kind in set(self.kinds)}
        self.kinds = np.array([spelling[kind] for kind in self.kinds], dtype=object)


@dataclass(frozen=True)
class LabelledMatrix:
    """A sparse matrix with cells in rows, and its labels, for callers that have no AnnData."""

    matrix: Any
    cells: pd.Index
    features: pd.Index
    feature_columns: pd.DataFrame | None = None
    """As AnnData's `var`."""


@dataclass
class Run:
    """One sequencing run: its gene matrix, then its guide matrix if that is separate."""

    matrices: list[StoredMatrix]
    files: list[Path]
    """Empty for data in memory."""
    cell_columns: dict[str, Callable[[], Any]] = field(default_factory=dict)
    """Annotations of the first matrix's cells, read when asked for."""
    rna: StoredMatrix | None = None
    """The modality with the genes, if another one is tested."""


@dataclass(frozen=True)
class Selection:
    """Which parts of an input to read."""

    layer: str | None = None
    modality: str | None = None
    guide_modality: str | None = None
    guide_layer: str | None = None
    genome: str | None = None
    needs_guides: bool = True

    @property
    def wants_proteins(self) -> bool:
        """Without modalities, they are then the features of the type ANTIBODY."""
        return normalised(self.modality or "") in _PROTEIN_MODALITIES

    def require_plain(self, source: object, has_genomes: bool = False) -> None:
        if self.layer or (self.modality and not self.wants_proteins) or self.guide_modality or self.guide_layer:
            raise InputError(
                f"A layer or modality can be chosen only in AnnData and MuData, and {source} is neither. "
                "The one exception is the modality 'prot', for Cell Ranger's antibodies."
            )
        if self.genome and not has_genomes:
            raise InputError(f"{source} has no genomes to choose from.")


def check_size(source: object, cells: int, features: int, entries: int) -> None:
    """Headers are checked before anything is allocated on their word."""
    limits = [(cells, MAX_CELLS, "cells"), (features, MAX_FEATURES, "features"), (entries, MAX_ENTRIES, "entries")]
    for claimed, limit, what in limits:
        if not 0 <= claimed <= limit:
            raise InputError(f"{source} claims {claimed:,} {what}, past the limit of {limit:,}. Is it damaged?")
    if entries > cells * features:
        raise InputError(
            f"{source} claims {entries:,} entries in {cells:,} cells and {features:,} features; it is damaged."
        )


def chosen_genome(source: object, genomes: list[str], genome: str | None) -> str:
    if genome not in genomes and (genome or len(genomes) > 1):
        raise InputError(f"{source} has the genomes {_checks.some(genomes, 20)}; choose one with --genome.")
    return genome or genomes[0]
