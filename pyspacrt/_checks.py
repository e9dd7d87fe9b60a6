"""Argument checks, and the error that they raise."""

import unicodedata
import warnings
from collections.abc import Collection, Iterable
from importlib import import_module
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

from pyspacrt._types import Vector


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the cure.

    Examples
    --------
    >>> import pyspacrt as ps
    >>> try:
    ...     ps.laws.Bernoulli(2)
    ... except ps.InputError as error:
    ...     print("between 0 and 1" in str(error))
    True
    """


class MissingFileError(InputError, FileNotFoundError):
    """An input file is absent."""


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def whole_number(name: str, value: Any, least: int = 1) -> int:
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def number(name: str, value: object, low: float = -np.inf, high: float = np.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}; got {value!r}.")
    return float(value)


def floats(name: str, values: Any) -> np.ndarray:
    """Float64 values in the one memory layout that the kernels are compiled for. Missing becomes NaN."""
    try:
        if hasattr(values, "iloc"):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        elif hasattr(values, "toarray"):
            values = values.toarray()
        elif isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.asarray(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers ({error}).") from None
    return array if array.flags.writeable else array.copy()


def position(index: object) -> str:
    """For a message. The R package finds this phrase, and counts from 1."""
    return f"{index} (counting from 0)"


def require(name: str, values: np.ndarray, good: np.ndarray, rule: str) -> None:
    """Raise, naming the first element of `values` that breaks `rule`."""
    if not good.all():
        where = np.unravel_index(np.argmin(good), np.shape(good))
        place = f"row {position(where[0])} holds" if where else "got"
        raise InputError(f"{name} must {rule}; {place} {values[where]:g}.")


def finite(name: str, values: Vector) -> np.ndarray:
    array = floats(name, values)
    require(name, array, np.isfinite(array), "be finite, with no missing values (drop or impute them)")
    return array


def vector(name: str, values: Vector, length: int | None = None) -> np.ndarray:
    array = finite(name, values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array.ravel()
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{name} must be a vector with one value a row; its shape is {array.shape}.")
    if length is not None and array.size != length:
        raise InputError(f"{name} has {array.size} rows but {length} are needed; the lengths must match.")
    return array


def some(names: Iterable[Any], limit: int = 5) -> str:
    """The first few names, for a message."""
    shown = [repr(str(name)) for name in islice(names, limit + 1)]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")


def optional_module(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the package {module.split('.')[0]}. "
            f'In your pyspacrt checkout, run: pip install ".[{extra}]"  (the extra pyspacrt[{extra}])'
        ) from error


def warn_of_misspelling(labels: Iterable[object], column: str) -> None:
    """Of labels that differ only in case or spaces. It is no error, since alleles and some codes do differ so."""
    seen: dict[str, str] = {}
    for label in sorted(set(map(str, labels))):
        key = "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        if seen.setdefault(key, label) != label:
            # From this one line, so that Python shows it once however many steps meet the column.
            warnings.warn(
                f"The column {column!r} has both {seen[key]!r} and {label!r}, which count as two levels. If they are "
                "one, spell them alike.",
                stacklevel=1,
            )
            return
