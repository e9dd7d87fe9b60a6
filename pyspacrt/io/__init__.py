"""Files, grouped by what is read."""

from importlib import import_module
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    """Scripts written for 0.1.0 take the Cell Ranger writer from here."""
    if name != "cellranger":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("pyspacrt.io.counts.cellranger")
