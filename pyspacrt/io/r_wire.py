"""R values as one byte string, for both bridges. The other side is r_bridge/rpkg/R/wire.R.

Neither reticulate's nor rpy2's own conversion is used: they differ by version and mangle NA, one-element
vectors and sparse indices. A value is its type, its length, its data, and a list of named attributes.
"""

import io
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyspacrt._checks import InputError

_NULL, _LOGICAL, _INTEGER, _DOUBLE, _TEXT, _LIST = range(6)
_NA_INTEGER = -(1 << 31)
_NA_DOUBLE = np.array([0x7FF00000000007A2], dtype="<u8").view("<f8")


class NamedSparse(NamedTuple):
    matrix: sparse.csc_array
    rows: Any
    columns: Any


def decode(data: bytes | bytearray | memoryview) -> Any:
    """Vectors stay arrays, whatever their length, unless R marked them as scalars."""
    try:
        return _Reader(data).value()
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"A value from R cannot be read ({error}). It is malformed, or the R and Python packages are of different "
            "releases; check it with validObject(), and install both from one release."
        ) from None


class _Reader:
    def __init__(self, data: bytes | bytearray | memoryview) -> None:
        self._data, self._position = data, 0

    def _take(self, kind: str, count: int) -> np.ndarray:
        values = np.frombuffer(self._data, kind, count, self._position)
        self._position += values.nbytes
        return values.copy()

    def _text(self, count: int) -> np.ndarray:
        sizes = self._take("<i4", count)
        words = self._take("u1", int(np.maximum(sizes, 0).sum()) + count).tobytes().decode().split("\0")
        return np.array([word if size >= 0 else None for word, size in zip(words, sizes, strict=False)], dtype=object)

    def value(self) -> Any:
        kind, count, n_attributes = map(int, self._take("<f8", 3))
        if not (_NULL <= kind <= _LIST and all(0 <= size <= len(self._data) for size in (count, n_attributes))):
            raise ValueError("a header does not fit the data")
        values: Any = None
        if kind in (_LOGICAL, _INTEGER):
            values = self._take("<i4", count)
            missing = values == _NA_INTEGER
            values = values != 0 if kind == _LOGICAL else values
            if missing.any():
                values = (pd.arrays.BooleanArray if kind == _LOGICAL else pd.arrays.IntegerArray)(values, missing)
        elif kind == _DOUBLE:
            values = self._take("<f8", count)
            values[np.isnan(values)] = np.nan  # R's NA signals, which would make NumPy warn.
        elif kind != _NULL:
            values = self._text(count) if kind == _TEXT else [self.value() for _ in range(count)]
        return _from_r(values, {name: self.value() for name in self._text(n_attributes)})


def _from_r(values: Any, attributes: dict[str, Any]) -> Any:
    """The Python object that a vector or list stands for, given its R attributes."""
    classes = list(attributes.get("class", ()))
    names = attributes.get("names")
    if "factor" in classes:
        codes = pd.array(values).fillna(0).to_numpy(dtype=int) - 1
        values = pd.Categorical.from_codes(codes, attributes["levels"], ordered="ordered" in classes)
    if "pyspacrt_scalar" in classes:
        value = None if pd.isna(values[0]) else values.tolist()[0]
        # R's integers end at 2^31, so a larger seed or size is a double.
        return int(value) if isinstance(value, float) and value.is_integer() and 2**31 <= value <= 2**63 else value
    if isinstance(values, list):
        if "data.frame" in classes:
            rows = attributes["row.names"]  # R's row numbers are no labels.
            frame = pd.DataFrame(dict(enumerate(values)), index=rows if rows.dtype == object else range(rows.size))
            return frame.set_axis([] if names is None else list(names), axis=1)
        fields = values if names is None else dict(zip(names, values, strict=True))
        if "pyspacrt_sparse" in classes:
            data, indices, ends, shape, labels = values
            stored = sparse.csc_array((data, indices, ends), shape=tuple(shape))
            stored.check_format()  # An index out of range would reach a kernel.
            return NamedSparse(stored, *labels)
        return fields
    if "dim" in attributes:
        plain = values if isinstance(values, np.ndarray) else values.to_numpy(dtype=float, na_value=np.nan)
        matrix = plain.reshape(attributes["dim"], order="F")
        return (
            pd.DataFrame(matrix, *attributes["dimnames"]) if "dimnames" in attributes and matrix.ndim == 2 else matrix
        )
    return values if names is None else pd.Series(values, index=names)


def encode(value: object) -> bytearray:
    out = io.BytesIO()
    _write(out, value)
    return bytearray(out.getbuffer())


def _write(out: io.BytesIO, value: object) -> None:
    kind, values, attributes = _to_r(value)
    out.write(struct.pack("<3d", kind, len(values), len(attributes)))
    if kind == _LIST:
        for item in values:
            _write(out, item)
    elif kind == _TEXT:
        _write_text(out, values)
    elif kind != _NULL:
        out.write(np.ascontiguousarray(values).data)
    _write_text(out, attributes)
    for attribute in attributes.values():
        _write(out, attribute)


def _write_text(out: io.BytesIO, texts: Any) -> None:
    words = [None if text is None else str(text).replace("\0", "").encode() for text in texts]
    out.write(np.array([-1 if word is None else len(word) for word in words], dtype="<i4").tobytes())
    out.write(b"".join((word or b"") + b"\0" for word in words))


def _labels(index: Any) -> np.ndarray | None:
    return None if index is None or isinstance(index, pd.RangeIndex) else np.array(list(map(str, index)), dtype=object)


class _RValue(NamedTuple):
    """A value as R stores it: a vector or a list, and the attributes that make it a factor, matrix or data frame."""

    kind: int
    values: Any
    attributes: dict[str, Any]


def _to_r(value: Any) -> _RValue:
    """The items of a list, and the attributes, are still Python's. `_write` converts them in turn."""
    if value is None:
        return _RValue(_NULL, (), {})
    if isinstance(value, NamedSparse):
        return _sparse_to_r(value)
    if sparse.issparse(value):
        return _sparse_to_r(NamedSparse(value, None, None))
    if isinstance(value, pd.DataFrame):
        return _frame_to_r(value)
    if isinstance(value, Mapping):
        return _RValue(_LIST, list(value.values()), {"names": _labels(list(value))})
    if isinstance(value, list | tuple):
        return _RValue(_LIST, value, {})
    if isinstance(value, pd.Series):
        vector, names = _to_r(value.array), _labels(value.index)
        return vector if names is None else vector._replace(attributes=vector.attributes | {"names": names})
    if isinstance(value, pd.Categorical):
        return _factor_to_r(value)
    if np.ndim(value) > 1:  # R stores an array by column.
        return _RValue(*_atomic(np.ravel(value, order="F")), {"dim": np.array(np.shape(value))})
    vector_or_scalar = value if np.ndim(value) else np.array([value])
    return _RValue(*_atomic(vector_or_scalar), {})


def _sparse_to_r(named: NamedSparse) -> _RValue:
    """The slots of a dgCMatrix, as a list."""
    matrix = sparse.csc_array(named.matrix, dtype=float, copy=True)
    matrix.sum_duplicates()  # which also sorts the indices, as R's Matrix requires
    labels = [_labels(named.rows), _labels(named.columns)]
    slots = [matrix.data, matrix.indices, matrix.indptr, np.array(matrix.shape), labels]
    return _RValue(_LIST, slots, {"class": "pyspacrt_sparse"})


def _frame_to_r(frame: pd.DataFrame) -> _RValue:
    """R's row names must be unique, so other rows are numbered."""
    row_names = _labels(frame.index) if frame.index.is_unique else None
    if row_names is None:
        row_names = np.arange(1, len(frame) + 1)
    columns = [column.array for _, column in frame.items()]
    attributes = {"names": _labels(list(frame.columns)), "row.names": row_names, "class": "data.frame"}
    return _RValue(_LIST, columns, attributes)


def _factor_to_r(labels: pd.Categorical) -> _RValue:
    """R's codes count from 1, and pandas' from 0 with -1 for a missing value."""
    classes = np.array(["ordered", "factor"] if labels.ordered else ["factor"], dtype=object)
    codes = np.where(labels.codes < 0, _NA_INTEGER, labels.codes.astype("<i4") + 1).astype("<i4")
    return _RValue(_INTEGER, codes, {"levels": _labels(list(labels.categories)), "class": classes})


def _atomic(values: Any) -> tuple[int, Any]:
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":  # The commonest case, without pandas' overhead.
        return _DOUBLE, np.where(np.isnan(values), _NA_DOUBLE, values.astype("<f8", copy=False))
    column = pd.Series(values).infer_objects()
    kind = column.dtype.kind
    missing = column.isna().to_numpy()
    if kind not in "biuf":
        return _TEXT, [None if absent else text for text, absent in zip(column.tolist(), missing, strict=True)]
    numbers = column.to_numpy(dtype="<f8", na_value=np.nan)
    if kind == "f" or np.abs(numbers[~missing]).max(initial=0) >= 1 << 31:
        return _DOUBLE, np.where(missing, _NA_DOUBLE, numbers)
    return _LOGICAL if kind == "b" else _INTEGER, np.where(missing, _NA_INTEGER, numbers).astype("<i4")
