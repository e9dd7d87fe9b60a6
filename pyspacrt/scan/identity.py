"""What makes two runs the same run: their settings, and the content of their inputs."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt._checks import InputError
from pyspacrt.io.text import existing
from pyspacrt.options.declare import declared
from pyspacrt.options.scan import RunOptions

_ENTRIES_AT_ONCE = 1 << 22
_HASHED_WHOLE = 64 << 20


def is_path(value: object) -> bool:
    return isinstance(value, str | Path)


def input_name(value: object) -> str:
    return str(value) if is_path(value) else f"({type(value).__name__} in memory)"


def recorded_settings(options: object) -> dict[str, Any]:
    """The options that decide the results. Inputs count by their content, so only their roles are here."""
    unrecorded = {entry.name for entry in declared(RunOptions)} - {"format"}
    settings: dict[str, Any] = {"tables": []}
    for entry in declared(options):
        value = getattr(options, entry.name)
        if entry.kind == "table":
            settings["tables"] += [entry.name] * (value is not None)
        elif entry.name not in unrecorded and entry.kind not in ("data", "object"):
            settings[entry.name] = value
    return settings


def content_digest(value: Any) -> str:
    """Of a file, or of data in memory."""
    if is_path(value):
        return file_digest(value)
    digest = hashlib.sha256()
    _feed(digest, value)
    return digest.hexdigest()


def _feed(digest: Any, value: Any) -> None:
    """Add a value's content and labels to the digest. Kinds are told by their attributes, to spare their imports."""
    is_stored_matrix = hasattr(value, "chunks") and hasattr(value, "barcodes")
    if is_stored_matrix:
        for labels in (value.barcodes, value.ids, value.names, value.kinds):
            _feed(digest, labels)
        for chunk in value.chunks(_ENTRIES_AT_ONCE):
            _feed(digest, chunk)
    elif hasattr(value, "tocsr"):
        _feed_sparse_matrix(digest, value)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        digest.update(str(value.shape).encode())
        digest.update(np.ascontiguousarray(value).data)
    elif hasattr(value, "sparse") and value.shape[-1]:  # pandas calls a frame without columns sparse.
        _feed(digest, value.index)
        _feed(digest, value.sparse.to_coo())
    else:
        _feed_as_table(digest, value)


def _feed_sparse_matrix(digest: Any, matrix: Any) -> None:
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()
    digest.update(f"{matrix.format} {matrix.shape}".encode())
    for part in (matrix.indptr, matrix.indices, matrix.data):
        digest.update(np.ascontiguousarray(part).data)


def _feed_as_table(digest: Any, value: Any) -> None:
    """For text, lists and data frames, whose bytes are addresses and not content. A scalar is a table of one cell."""
    is_scalar = not np.ndim(value) and not isinstance(value, dict)
    frame = pd.DataFrame([value] if is_scalar else value)
    column_types = [(name, str(kind)) for name, kind in frame.dtypes.items()]
    digest.update(str(column_types).encode())
    row_hashes = pd.util.hash_pandas_object(frame).to_numpy()
    digest.update(row_hashes.data)


def file_digest(path: str | Path) -> str:
    """Of the content; for a large file, of its size, its time and both its ends."""
    status = existing(path).stat()
    if not existing(path).is_file():
        raise InputError(f"{path} is not a regular file; save the table to a file and give its name.")
    with open(existing(path), "rb") as stream:
        if status.st_size <= _HASHED_WHOLE:
            return hashlib.file_digest(stream, "sha256").hexdigest()
        digest = hashlib.sha256(f"{status.st_size} {int(status.st_mtime)}".encode() + stream.read(1 << 20))
        stream.seek(-1 << 20, 2)
        digest.update(stream.read())
    return digest.hexdigest()
