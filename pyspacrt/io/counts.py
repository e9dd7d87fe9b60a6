"""What every single-cell format is read into, and which reader a path needs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.tables import normalised
from pyspacrt.io.text import existing

MAX_CELLS = 100_000_000
MAX_FEATURES = 10_000_000
MAX_ENTRIES = 100_000_000_000
GENE, GUIDE = "Gene Expression", "CRISPR Guide Capture"


@dataclass
class StoredMatrix:
    """A cells-by-features count matrix that stays on disk."""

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

    def __post_init__(self) -> None:
        known = {normalised(kind): kind for kind in (GENE, GUIDE)}
        spelling = {kind: known.get(normalised(kind), kind) for kind in set(self.kinds)}
        self.kinds = np.array([spelling[kind] for kind in self.kinds], dtype=object)


@dataclass
class Run:
    """One sequencing run: its gene matrix, then its guide matrix if that is separate."""

    matrices: list[StoredMatrix]
    files: list[Path]
    cell_columns: dict[str, Callable[[], Any]] = field(default_factory=dict)
    """Annotations of the first matrix's cells, read when asked for."""


@dataclass(frozen=True)
class Selection:
    """Which parts of an .h5ad or .h5mu file to read."""

    layer: str | None = None
    modality: str | None = None
    guide_modality: str | None = None
    guide_layer: str | None = None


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


def open_run(path: str | Path, selection: Selection) -> Run:
    from pyspacrt.io import anndata_file, cellranger, parse_biosciences, tenx_h5

    path = existing(path)
    if path.suffix.lower() in (".h5ad", ".h5mu"):
        return anndata_file.open_run(path, selection)
    if selection != Selection():
        raise InputError(f"A layer or modality can be chosen only in .h5ad and .h5mu files, and {path} is neither.")
    if path.is_dir():
        return parse_biosciences.open_run(path) if parse_biosciences.recognises(path) else cellranger.open_run(path)
    if path.suffix.lower() in (".h5", ".hdf5"):
        return tenx_h5.open_run(path)
    raise InputError(f"{path} is not a Cell Ranger or Parse Biosciences folder, nor an .h5, .h5ad or .h5mu file.")
