"""Sparse and dense matrices in HDF5 files and Zarr stores, which have one layout, read in pieces."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from pyspacrt._checks import InputError, optional_module
from pyspacrt.io.counts.matrix import MAX_CELLS, check_size
from pyspacrt.io.text import blaming

_MOST_COMPRESSION = 2000
"""Twice the most that gzip can do."""


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """A folder is a Zarr store."""
    library = optional_module("zarr" if path.is_dir() else "h5py", "singlecell", f"Reading {path.name}")
    with blaming(path, "the kind of file that its name says"):
        if path.is_dir():
            yield library.open_group(str(path), mode="r")
        else:
            with library.File(path, "r") as file:
                yield file


def require_stored(dataset: Any) -> None:
    """A dataset may claim any size while it holds nothing, and reading it would still allocate all of it."""
    if hasattr(dataset, "id"):
        where = dataset.file.filename
        is_hollow = dataset.nbytes > _MOST_COMPRESSION * dataset.id.get_storage_size() + (1 << 20)
    else:
        where = dataset.store
        is_hollow = dataset.size > 1 and dataset.nchunks_initialized < dataset.nchunks
    if is_hollow:
        raise InputError(f"{where} is damaged: {dataset.name} claims {dataset.size:,} values, and lacks them.")


def strings(dataset: Any) -> np.ndarray:
    check_size(dataset.file.filename, min(dataset.size, MAX_CELLS + 1), 1, 0)
    require_stored(dataset)
    return np.asarray(dataset.asstr("utf-8")[:], dtype=object)


class Hdf5Matrix:
    """`node` is a dense dataset with cells in rows, or a group with data, indices and indptr."""

    def __init__(self, path: Path, node: Any, shape: tuple[int, int], by_cell: bool) -> None:
        self._path = path
        self._name = node.name
        self.shape = (int(shape[0]), int(shape[1]))
        self._by_cell = by_cell
        is_dense = hasattr(node, "dtype")
        check_size(path, *self.shape, 0 if is_dense else node["data"].size)
        lines = self.shape[0 if by_cell else 1]
        if not is_dense and (node["indptr"].size != lines + 1 or node["indices"].size != node["data"].size):
            raise self._damaged()
        if not is_dense and path.is_dir() and node["data"].size:
            # Zarr reads a chunk that was never copied as zeros.
            require_stored(node["data"])
            require_stored(node["indices"])

    def _damaged(self) -> InputError:
        return InputError(f"The sparse matrix in {self._path} is damaged: its indices do not fit its shape.")

    def check_labels(self, cells: int, features: int) -> None:
        if self.shape != (cells, features):
            raise InputError(
                f"{self._path} labels {cells:,} cells and {features:,} features, but its matrix is {self.shape}."
            )

    def chunks(self, max_entries: int) -> Iterator[Any]:
        with open_hdf5(self._path) as file:
            node = file[self._name]
            if not hasattr(node, "dtype"):
                yield from self._sparse_chunks(node, max_entries)
                return
            step = max(1, max_entries // max(self.shape[1], 1))
            for start in range(0, self.shape[0], step):
                part = sparse.coo_array(node[start : start + step])
                yield sparse.coo_array((part.data, (part.row + start, part.col)), shape=self.shape)

    def _sparse_chunks(self, node: Any, max_entries: int) -> Iterator[Any]:
        """Runs of a compressed matrix's stored entries. Each comes as a matrix of the whole shape, 0 elsewhere."""
        n_indexed = self.shape[1] if self._by_cell else self.shape[0]
        ends = node["indptr"][:].astype(np.int64)
        n_entries = int(ends[-1])
        if ends[0] != 0 or n_entries > node["data"].size or (np.diff(ends) < 0).any():
            raise self._damaged()
        build = sparse.csr_array if self._by_cell else sparse.csc_array
        for start in range(0, n_entries, max_entries):
            stop = min(start + max_entries, n_entries)
            indices = node["indices"][start:stop]
            # SciPy would read out of bounds.
            if indices.min() < 0 or indices.max() >= n_indexed:
                raise self._damaged()
            ends_in_run = (np.clip(ends, start, stop) - start).astype(np.int32)
            values = node["data"][start:stop]
            yield build((values, indices.astype(np.int32, copy=False), ends_in_run), shape=self.shape)
