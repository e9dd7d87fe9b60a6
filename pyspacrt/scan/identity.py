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
    if hasattr(value, "chunks") and hasattr(value, "barcodes"):
        for part in (value.barcodes, value.ids, value.names, value.kinds):
            _feed(digest, part)
        for chunk in value.chunks(1 << 22):
            _feed(digest, chunk)
    elif hasattr(value, "tocsr"):
        matrix = value if value.format in ("csr", "csc") else value.tocsr()
        digest.update(f"{matrix.format} {matrix.shape}".encode())
        for part in (matrix.indptr, matrix.indices, matrix.data):
            digest.update(np.ascontiguousarray(part).data)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        digest.update(str(value.shape).encode())
        digest.update(np.ascontiguousarray(value).data)
    elif hasattr(value, "sparse") and value.shape[-1]:  # pandas calls a frame without columns sparse.
        _feed(digest, value.index)
        _feed(digest, value.sparse.to_coo())
    else:
        frame = pd.DataFrame(value if np.ndim(value) or isinstance(value, dict) else [value])
        digest.update(str([(name, str(kind)) for name, kind in frame.dtypes.items()]).encode())
        digest.update(pd.util.hash_pandas_object(frame).to_numpy().data)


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
