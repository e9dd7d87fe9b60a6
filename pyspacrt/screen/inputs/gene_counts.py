"""Counts by gene, from memory or from a spool on disk."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pyspacrt._checks import InputError
from pyspacrt.kernels.pairs.tally import scatter_counts

_GENES_AT_ONCE = 8
"""Their counts take at most 48 bytes a cell."""


class Piece(NamedTuple):
    """Some genes' counts in some cells, as a CSC matrix holds them. A gene's counts are the sum of its pieces."""

    ends: np.ndarray
    cells: np.ndarray
    counts: np.ndarray

    def of(self, genes: np.ndarray) -> "Piece":
        """Without a copy, if the genes follow each other."""
        starts, stops = self.ends[genes], self.ends[genes + 1]
        spans = _stretches(starts, stops)
        cells, counts = (_joined([values[span] for span in spans]) for values in (self.cells, self.counts))
        return Piece(_ends(starts, stops), cells, counts)


def _stretches(starts: np.ndarray, stops: np.ndarray) -> list[slice]:
    """The same spans, with neighbours joined."""
    is_gap = starts[1:] != stops[:-1]
    return list(map(slice, starts[np.append(True, is_gap)].tolist(), stops[np.append(is_gap, True)].tolist()))


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _ends(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(stops - starts, dtype=np.int64))


class GeneBlock(Protocol):
    @property
    def size(self) -> int: ...

    def pieces(self, genes: np.ndarray) -> list[Piece]:
        """`genes` are places in the block."""


class GeneSource(Protocol):
    def block(self, genes: np.ndarray) -> GeneBlock:
        """Something small enough to send to a worker."""


@dataclass(frozen=True)
class LaterGenes:
    """A source's columns from `first` on."""

    source: GeneSource
    first: int

    def block(self, genes: np.ndarray) -> GeneBlock:
        return self.source.block(genes + self.first)


def in_batches(block: GeneBlock, size: int = _GENES_AT_ONCE) -> Iterator[tuple[np.ndarray, list[Piece]]]:
    """The block's genes, a few at a time, with their counts."""
    for start in range(0, block.size, size):
        genes = np.arange(start, min(start + size, block.size))
        yield genes, block.pieces(genes)


@dataclass(frozen=True)
class GeneCounts:
    """A block's counts in the cells that a screen uses, which are `cells` of the source's `n_stored`."""

    block: GeneBlock
    cells: np.ndarray
    n_stored: int

    def _positions(self, rows: np.ndarray | None) -> tuple[np.ndarray, int]:
        """Each stored cell's place among these rows, or -1; and their number."""
        cells = self.cells if rows is None else self.cells[rows]
        position = np.full(self.n_stored, -1, dtype=np.int32)
        position[cells] = np.arange(cells.size)
        return position, cells.size

    def of(self, rows: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Each gene's counts in these of the cells, or in all."""
        size = self.cells.size if rows is None else rows.size
        for _, counts in self.matrices(rows, np.empty((1, size))):
            yield counts[0].copy()

    def matrices(self, rows: np.ndarray | None, space: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """As many genes at a time as `space` (genes x cells) holds: the place of the first, and their counts in it."""
        position, _ = self._positions(rows)
        for genes, pieces in in_batches(self.block, max(_GENES_AT_ONCE, len(space))):
            for first in range(0, genes.size, len(space)):
                counts = space[: genes.size - first]
                counts.fill(0)
                for ends, cells, values in pieces:
                    scatter_counts(ends[first : first + len(counts) + 1], cells, values, position, counts.T)
                yield int(genes[first]), counts

    def tiles(self, rows: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A few genes at a time: their places in the block, and their counts as cells x genes."""
        position, size = self._positions(rows)
        for genes, pieces in in_batches(self.block):
            tile = np.zeros((size, genes.size))
            for piece in pieces:
                scatter_counts(*piece, position, tile)
            yield genes, tile


class HeldCounts:
    """As `Spool`, in memory."""

    def __init__(self, pieces: list[Piece] | None = None) -> None:
        self._pieces = pieces or []

    @property
    def size(self) -> int:
        return self._pieces[0].ends.size - 1 if self._pieces else 0

    def append(self, ends: np.ndarray, cells: np.ndarray, counts: np.ndarray) -> None:
        self._pieces.append(_compact(ends, cells, counts))

    def block(self, genes: np.ndarray) -> "HeldCounts":
        return HeldCounts(self.pieces(genes) if genes.size else [])

    def pieces(self, genes: np.ndarray) -> list[Piece]:
        return [piece.of(genes) for piece in self._pieces]


@dataclass(frozen=True)
class MatrixGenes:
    """A dense or CSC matrix with cells in rows."""

    matrix: Any

    def block(self, genes: np.ndarray) -> HeldCounts:
        if genes.size == 0:
            return HeldCounts()
        if isinstance(self.matrix, np.ndarray):
            columns = sparse.csc_array(self.matrix[:, genes].astype(np.result_type(self.matrix, np.float32)))
            return HeldCounts([_compact(columns.indptr, columns.indices, columns.data)])
        whole = Piece(self.matrix.indptr, self.matrix.indices, self.matrix.data)
        return HeldCounts([_compact(*whole.of(genes))])


def _compact(ends: np.ndarray, cells: np.ndarray, counts: np.ndarray) -> Piece:
    """In the few types that the kernels are compiled for."""
    count_type = np.uint16 if counts.max(initial=0) < 1 << 16 else np.float64
    return Piece(ends.astype(np.int64), cells.astype(np.int32, copy=False), counts.astype(count_type, copy=False))


class _StoredPiece(NamedTuple):
    offset: int
    entries: int
    count_type: Any


class Spool:
    """Pieces of a count matrix, each sorted by gene and appended to one file, so any gene is a few reads away."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.path.write_bytes(b"")
        self._pieces: list[_StoredPiece] = []
        self._ends: list[np.ndarray] = []

    def append(self, ends: np.ndarray, cells: np.ndarray, counts: np.ndarray) -> None:
        """The three arrays of a CSC matrix whose columns are all the genes."""
        piece = _compact(ends, cells, counts)
        with open(self.path, "ab") as stream:
            self._pieces.append(_StoredPiece(stream.tell(), cells.size, piece.counts.dtype))
            stream.write(piece.cells.data)
            stream.write(piece.counts.data)
        self._ends.append(ends.astype(np.int32))

    def block(self, genes: np.ndarray) -> "_SpooledGenes":
        spans = np.array([(ends[genes], ends[genes + 1]) for ends in self._ends], dtype=np.int64)
        return _SpooledGenes(self.path, self._pieces, spans.reshape(len(self._ends), 2, genes.size))


@dataclass(frozen=True)
class _SpooledGenes:
    path: Path
    stored: list[_StoredPiece]
    spans: np.ndarray
    """Pieces x (start, stop) x genes."""

    @property
    def size(self) -> int:
        return self.spans.shape[2]

    def pieces(self, genes: np.ndarray) -> list[Piece]:
        if not self.path.exists():
            raise InputError(f"A worker cannot see {self.path}. Put --out on a file system that all workers share.")
        found = []
        with open(self.path, "rb", buffering=0) as stream:
            for (offset, entries, count_type), (starts, stops) in zip(self.stored, self.spans[..., genes], strict=True):
                if (stops > starts).any():
                    spans = _stretches(starts, stops)
                    cells = _joined([_read(stream, offset, np.int32, span) for span in spans])
                    counts = _joined([_read(stream, offset + 4 * entries, count_type, span) for span in spans])
                    found.append(Piece(_ends(starts, stops), cells, counts))
        return found


def _read(stream: Any, offset: int, kind: Any, span: slice) -> np.ndarray:
    out = np.empty(span.stop - span.start, dtype=kind)
    stream.seek(offset + span.start * out.itemsize)
    if stream.readinto(out) != out.nbytes:
        raise OSError(f"{stream.name} was cut short while in use. Is another run writing to the same folder?")
    return out
