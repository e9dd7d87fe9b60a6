"""The guides' counts, gathered piece by piece. They are the one matrix that a screen holds in memory."""

import numpy as np
from scipy import sparse

BYTES_TO_GATHER = 30
"""For each nonzero count: 12 in the pieces, 8 in the matrix, and what joining and sorting them takes."""


class GuideEntries:
    """Past `most` entries it only counts them, so that an error can say what budget would hold them all."""

    def __init__(self, shape: tuple[int, int], most: float) -> None:
        self._shape, self._most = shape, most
        self._cells, self._guides, self._counts = ([np.empty(0, kind)] for kind in (np.int32, np.int32, np.float32))
        self.size = 0

    def add(self, cells: np.ndarray, guides: np.ndarray, counts: np.ndarray) -> None:
        self.size += counts.size
        for pieces, values in ((self._cells, cells), (self._guides, guides), (self._counts, counts)):
            pieces.append(values.astype(pieces[0].dtype))
            if self.size > self._most:
                del pieces[1:]

    def matrix(self) -> sparse.csc_array:
        """Cells x guides. It uses the entries up."""
        assert self.size <= self._most
        cells, guides, counts = map(_joined, (self._cells, self._guides, self._counts))
        matrix = sparse.csc_array((counts, (cells, guides)), shape=self._shape)
        matrix.eliminate_zeros()
        return matrix


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    whole = np.concatenate(pieces)
    pieces.clear()
    return whole
