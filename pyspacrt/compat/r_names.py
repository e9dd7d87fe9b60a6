"""R's dotted names, in results and in arguments."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from pyspacrt import _checks

Function = TypeVar("Function", bound=Callable[..., Any])


class RList(dict):
    """An R list: `result["spa.success"]`, `result["spa_success"]` and `result.spa_success` are one field."""

    def __missing__(self, name: str) -> Any:
        for key, value in self.items():
            if key.replace(".", "_") == name:
                return value
        raise KeyError(name)

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


def takes_dotted_names(function: Function) -> Function:
    """Lets `**{"log.p": True}` stand for `log_p=True`."""
    known = [name.replace("_", ".") for name in inspect.signature(function).parameters]

    @functools.wraps(function)
    def call(*arguments: object, **keywords: object) -> Any:
        for name in keywords:
            _checks.choice("An argument", name.replace("_", "."), known)
        return function(*arguments, **{name.replace(".", "_"): value for name, value in keywords.items()})

    return cast(Function, call)
