"""Counts by gene, from memory or from a spool on disk."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from pyspacrt._checks import InputError
from pyspacrt.kernels.pair_sums import scatter_counts


class GeneBlock(Protocol):
    def vectors(self, cells: np.ndarray, position: np.ndarray) -> Iterator[np.ndarray]:
        """Each gene's counts in `cells`. `position` is the inverse map, with -1 for a cell not in use."""


class GeneSource(Protocol):
    def block(self, genes: np.ndarray) -> GeneBlock:
        """Something small enough to send to a worker."""


@dataclass(frozen=True)
class GeneCounts:
    """A block's counts in the cells that a screen uses, which are `cells` of the source's `n_stored`."""

    block: GeneBlock
    cells: np.ndarray
    n_stored: int

    def of(self, rows: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Each gene's counts in these of the cells, or in all."""
        cells = self.cells if rows is None else self.cells[rows]
        position = np.full(self.n_stored, -1, dtype=np.int32)
        position[cells] = np.arange(cells.size)
        return self.block.vectors(cells, position)


@dataclass(frozen=True)
class MatrixGenes:
    """A dense or CSC matrix with cells in rows."""

    matrix: Any

    def block(self, genes: np.ndarray) -> "MatrixGenes":
        return MatrixGenes(self.matrix[:, genes])

    def vectors(self, cells: np.ndarray, position: np.ndarray) -> Iterator[np.ndarray]:
        matrix = self.matrix
        for j in range(matrix.shape[1]):
            if isinstance(matrix, np.ndarray):
                yield matrix[:, j][cells].astype(float, copy=False)
                continue
            y = np.zeros(cells.size)
            own = slice(*matrix.indptr[j : j + 2])
            scatter_counts(matrix.indices[own], matrix.data[own], position, y)
            yield y


class HeldCounts:
    """As `Spool`, in memory."""

    def __init__(self, pieces: list[tuple[np.ndarray, np.ndarray, np.ndarray]] | None = None) -> None:
        self._pieces = pieces or []
        self._genes = self._pieces[0][0].size - 1 if self._pieces else 0

    def append(self, ends: np.ndarray, cells: np.ndarray, counts: np.ndarray) -> None:
        self._pieces.append((ends, cells, counts.astype(_count_type(counts), copy=False)))

    def block(self, genes: np.ndarray) -> "HeldCounts":
        pieces = []
        for ends, cells, counts in self._pieces:
            spans = [slice(ends[gene], ends[gene + 1]) for gene in genes.tolist()] + [slice(0)]
            own = (np.concatenate([values[span] for span in spans]) for values in (cells, counts))
            pieces.append((np.append(0, np.cumsum(ends[genes + 1] - ends[genes])), *own))
        return HeldCounts(pieces)  # type: ignore[arg-type]

    def vectors(self, cells: np.ndarray, position: np.ndarray) -> Iterator[np.ndarray]:
        for j in range(self._genes):
            y = np.zeros(cells.size)
            for ends, rows, counts in self._pieces:
                scatter_counts(rows[ends[j] : ends[j + 1]], counts[ends[j] : ends[j + 1]], position, y)
            yield y


def _count_type(counts: np.ndarray) -> type:
    return np.uint16 if counts.max(initial=0) < 1 << 16 else np.float64


@dataclass(frozen=True)
class _Piece:
    offset: int
    entries: int
    count_type: Any


class Spool:
    """Pieces of a count matrix, each sorted by gene and appended to one file, so any gene is a few reads away."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.path.write_bytes(b"")
        self._pieces: list[_Piece] = []
        self._ends: list[np.ndarray] = []

    def append(self, ends: np.ndarray, cells: np.ndarray, counts: np.ndarray) -> None:
        """The three arrays of a CSC matrix whose columns are all the genes."""
        count_type = _count_type(counts)
        with open(self.path, "ab") as stream:
            self._pieces.append(_Piece(stream.tell(), cells.size, count_type))
            stream.write(cells.astype(np.int32, copy=False).data)
            stream.write(counts.astype(count_type, copy=False).data)
        self._ends.append(ends.astype(np.int32))

    def block(self, genes: np.ndarray) -> "_SpooledGenes":
        spans = np.array([(ends[genes], ends[genes + 1]) for ends in self._ends], dtype=np.int64)
        return _SpooledGenes(self.path, self._pieces, genes, spans.reshape(len(self._ends), 2, genes.size))


@dataclass(frozen=True)
class _SpooledGenes:
    path: Path
    pieces: list[_Piece]
    genes: np.ndarray
    spans: np.ndarray

    def vectors(self, cells: np.ndarray, position: np.ndarray) -> Iterator[np.ndarray]:
        if not self.path.exists():
            raise InputError(f"A worker cannot see {self.path}. Put --out on a file system that all workers share.")
        with open(self.path, "rb", buffering=0) as stream:
            for j in range(self.genes.size):
                y = np.zeros(cells.size)
                for k in np.flatnonzero(self.spans[:, 1, j] > self.spans[:, 0, j]):
                    piece, (start, stop) = self.pieces[k], self.spans[k, :, j].tolist()
                    rows = _read(stream, piece.offset, np.int32, start, stop)
                    counts = _read(stream, piece.offset + 4 * piece.entries, piece.count_type, start, stop)
                    scatter_counts(rows, counts, position, y)
                yield y


def _read(stream: Any, offset: int, kind: Any, start: int, stop: int) -> np.ndarray:
    out = np.empty(stop - start, dtype=kind)
    stream.seek(offset + start * out.itemsize)
    if stream.readinto(out) != out.nbytes:
        raise OSError(f"{stream.name} was cut short while in use. Is another run writing to the same folder?")
    return out
