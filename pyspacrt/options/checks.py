"""Keywords, checked against their declarations and brought to one form."""

import difflib
import os
import re
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from pyspacrt import _checks
from pyspacrt._checks import InputError
from pyspacrt.options.declare import Option, declared

Options = TypeVar("Options")


def checked_options(options: type[Options], given: Mapping[str, Any]) -> Options:
    """None stands for an option's default."""
    known = {entry.name: entry for entry in declared(options)}
    for name in given.keys() - known.keys():
        similar = difflib.get_close_matches(name, known, 1)
        raise TypeError(f"There is no option {name!r}." + (f" Did you mean {similar[0]!r}?" if similar else ""))
    return options(**{name: checked_option(known[name], value) for name, value in given.items() if value is not None})


def checked_option(entry: Option, value: Any) -> Any:
    name = entry.name
    match entry.kind:
        case "choice":
            return _checks.choice(name, value, entry.choices)
        case "whole":
            return _checks.whole_number(name, value, int(entry.low))
        case "number":
            return _checks.number(name, value, entry.low, entry.high)
        case "numbers":
            return _numbers(entry, value)
        case "flag" if not (isinstance(value, int | np.bool_) and value in (0, 1)):
            raise InputError(f"{name} must be true or false; got {value!r}.")
        case "flag":
            return bool(value)
        case "text" if not isinstance(value, str | os.PathLike):
            raise InputError(f"{name} must be text; got {value!r}.")
        case "names":
            return _names(name, value)
        case "mapping":
            return _mapping(name, value)
        case "shard":
            return _shard(value)
        case "texts":
            return tuple(map(str, np.atleast_1d(value)))
        case "data":
            return as_inputs(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def as_inputs(value: object) -> tuple[Any, ...]:
    """One input or a list of them, with paths as text."""
    listed = value if isinstance(value, list | tuple) else [value]
    return tuple(os.fspath(source) if isinstance(source, os.PathLike) else source for source in listed)


def _names(name: str, value: Any) -> tuple[str, ...]:
    listed = [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value
    if np.ndim(listed) != 1 or not all(isinstance(part, str) for part in listed):
        raise InputError(f"{name} must be a list of names; got {type(value).__name__}.")
    return tuple(map(str, listed))


def _numbers(entry: Option, value: Any) -> tuple[float | str, ...]:
    parts = np.atleast_1d(value.split(",") if isinstance(value, str) else value)
    if entry.words and parts.ndim == 1 and parts.dtype.kind in "UO" and parts.size:
        return tuple(_word(entry, part) or _numbers(entry._replace(words=()), part)[0] for part in parts.tolist())
    listed = _checks.floats(entry.name, parts)
    if listed.ndim != 1 or listed.size == 0:
        raise InputError(f"{entry.name} must be one number or a list of them; got {value!r}.")
    return tuple(_checks.number(entry.name, number, entry.low, entry.high) for number in listed.tolist())


def _word(entry: Option, part: object) -> str | None:
    """The one of the option's words that this is, in any case, or in the plural."""
    text = str(part).strip().casefold().removesuffix("s")
    return text if text in entry.words else None


def _mapping(name: str, value: object) -> dict[str, str]:
    pairs = list(value.items()) if isinstance(value, Mapping) else [part.split("=", 1) for part in _names(name, value)]
    if not all(len(pair) == 2 and all(isinstance(part, str) for part in pair) for pair in pairs):
        raise InputError(f"{name} must pair roles with names, as in grna_target=element; got {value!r}.")
    return {role.strip(): column for role, column in pairs}


def _shard(value: Any) -> tuple[int, int]:
    text = "/".join(f"{part:g}" for part in value) if np.ndim(value) == 1 else str(value)
    found = re.fullmatch(r"(\d+)/(\d+)", text)
    if not (found and 1 <= int(found[1]) <= int(found[2])):
        raise InputError(f"shard must be I/N with I from 1 to N, as in 3/10; got {value!r}.")
    return int(found[1]), int(found[2])
