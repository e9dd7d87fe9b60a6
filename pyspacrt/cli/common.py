"""Flags from declared options, and what several commands share."""

import gc
from collections.abc import Callable
from typing import Any

import click

from pyspacrt.options.declare import Option, declared

FAMILIES = click.Choice(["binomial", "genotype", "poisson", "negative_binomial", "gaussian"])
Decorator = Callable[[Any], Any]
_METAVARS = {"table": "FILE", "data": "PATH", "names": "NAMES", "numbers": "NUMBERS"}


def flags(options: type, required: tuple[str, ...] = ()) -> Decorator:
    """A flag for each option of an options class."""

    def decorate(function: Any) -> Any:
        for entry in reversed([entry for entry in declared(options) if entry.has_flag]):
            function = _flag(entry, entry.name in required)(function)
        return function

    return decorate


def _flag(entry: Option, required: bool) -> Decorator:
    flag = "--" + entry.name.replace("_", "-")
    text = entry.help + (f" [default: {entry.unset}]" if entry.unset else "")
    settings: dict[str, Any] = {"help": text, "metavar": entry.metavar or _METAVARS.get(entry.kind)}
    settings |= {"required": True} if required else {} if entry.default in (None, ()) else {"default": entry.default}
    match entry.kind:
        case "flag" | "flag or column":
            flag, settings = (
                (f"{flag}/--no-{flag[2:]}", settings) if entry.default else (flag, {"is_flag": True, "help": text})
            )
        case "choice":
            settings["type"] = click.Choice(entry.choices)
        case "whole":
            settings["type"] = click.IntRange(int(entry.low))
        case "number":
            settings["type"] = float
        case "number or text":
            settings |= {"type": str, "callback": _number_or_text}
        case "names" | "numbers" | "mapping":
            settings |= {"multiple": True, "callback": _split}
            settings |= {"default": [",".join(map(str, entry.default))]} if entry.default else {}
        case "data" | "texts":
            settings["multiple"] = True
    return click.option(flag, *entry.aliases, entry.name, **settings)


def _split(_context: object, _parameter: object, values: tuple[str, ...]) -> tuple[str, ...] | None:
    return tuple(name.strip() for value in values for name in value.split(",") if name.strip()) if values else None


def names_option(flag: str, **settings: Any) -> Decorator:
    """Comma-separated names; the flag may also be repeated. None when it is absent."""
    return click.option(flag, multiple=True, callback=_split, metavar="NAMES", **settings)


def _number_or_text(_context: object, _parameter: object, value: Any) -> Any:
    try:
        return float(value)
    except (TypeError, ValueError):
        return value


def take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: options.pop(name) for name in names}


def resume_collection() -> None:
    """The imports are done, and what they made need never be collected."""
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
