"""How an option is declared, and the Python signature and docstring that follow from it."""

import dataclasses
import inspect
import math
import textwrap
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from pyspacrt._types import CountsSource

Function = TypeVar("Function", bound=Callable[..., Any])
_ACCEPTED = {
    "text": "str",
    "texts": "str | Sequence[str]",
    "names": "str | Sequence[str]",
    "flag": "bool",
    "whole": "int",
    "number": "float",
    "numbers": "float | Sequence[float]",
    "number or text": "float | str",
    "mapping": "Mapping[str, str] | Sequence[str]",
    "shard": "str | tuple[int, int]",
    "column": "str | ArrayLike",
    "flag or column": "bool | str | ArrayLike",
    "table": "str | Path | pd.DataFrame",
    "data": f"{CountsSource} | Sequence[{CountsSource}]",
}
"""By kind. An object names its own."""


class Option(NamedTuple):
    name: str
    default: Any
    help: str
    kind: str
    """text, texts, flag, choice, whole, number, numbers, number or text, names, mapping, shard, column,
    flag or column, table, data, or object. A table, data or an object may be in memory, and an object has no flag."""
    choices: tuple[str, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    metavar: str | None = None
    unset: str | None = None
    """What happens when the option is not given, if its default does not say."""
    aliases: tuple[str, ...] = ()
    """Further flags."""
    accepts: str | None = None
    """Its type in Python, if its kind does not say."""
    words: tuple[str, ...] = ()
    """What may stand among its numbers."""

    @property
    def annotation(self) -> str:
        """What a caller may give. The field holds that once it is checked."""
        choices = f"Literal[{', '.join(map(repr, self.choices))}]" if self.choices else None
        return (self.accepts or choices or _ACCEPTED[self.kind]) + " | None" * (self.default is None)

    @property
    def has_flag(self) -> bool:
        return self.kind != "object"

    @property
    def description(self) -> str:
        choices = f" One of {', '.join(self.choices)}." if self.choices else ""
        return self.help + choices + (f" By default: {self.unset}." if self.unset else "")


def option(default: Any, help: str, kind: str = "text", **details: Any) -> Any:
    """A field of an options class. The details are the other fields of `Option`."""
    kind = "choice" if "choices" in details else "flag" if isinstance(default, bool) and kind == "text" else kind
    return dataclasses.field(default=default, metadata={"option": Option("", default, help, kind, **details)})


def borrowed(options: type, name: str, **changes: Any) -> Any:
    """A field that is declared as in another options class, but for these fields of `Option`."""
    entry = next(entry for entry in declared(options) if entry.name == name)._replace(**changes)
    return dataclasses.field(default=entry.default, metadata={"option": entry})


def declared(options: Any) -> Iterator[Option]:
    """Those of an options class, its own before those that it inherits."""
    fields = {field.name: field for field in dataclasses.fields(options)}
    seen = set()
    for owner in (options if isinstance(options, type) else type(options)).__mro__:
        for name in vars(owner).get("__annotations__", ()):
            if name not in seen:
                seen.add(name)
                yield fields[name].metadata["option"]._replace(name=name)


def takes(options: type) -> Callable[[Function], Function]:
    """Show a function's `**options` as keywords, in its signature and at OPTIONS in its docstring."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        named = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
        listed = [entry for entry in declared(options) if entry.name not in signature.parameters]
        keyword = inspect.Parameter.KEYWORD_ONLY
        added = [inspect.Parameter(o.name, keyword, default=o.default, annotation=o.annotation) for o in listed]
        function.__signature__ = signature.replace(parameters=named + added)  # type: ignore[attr-defined]
        entries = "\n".join(f"{o.name}\n{textwrap.indent(textwrap.fill(o.description, 112), '    ')}" for o in listed)
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("OPTIONS", entries)
        return function

    return decorate
