"""The public interface, one entry a line. At each release: python -m tools.interface > tests/released/VERSION.txt

A line is a name, a colon, what may be given by position, a bar, and what may be given by name or looked up.
A parameter that has no default ends in "!".
"""

import inspect
import re
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType

_SUBMODULES = ("compat", "laws", "plots", "simulate")


def public_objects() -> dict[str, object]:
    package = import_module("pyspacrt")
    modules = {"pyspacrt": package, "pyspacrt_r": import_module("pyspacrt_r")}
    modules |= {f"pyspacrt.{name}": getattr(package, name) for name in _SUBMODULES}
    found = {f"{home}.{name}": getattr(module, name) for home, module in modules.items() for name in module.__all__}
    return {name: value for name, value in found.items() if not isinstance(value, ModuleType)}


def _parameters(function: Callable[..., object]) -> str:
    is_error = inspect.isclass(function) and issubclass(function, Exception)
    by_position, by_name = [], []
    for parameter in () if is_error else inspect.signature(function).parameters.values():
        label = parameter.name + "!" * (parameter.default is parameter.empty)
        if parameter.kind is parameter.KEYWORD_ONLY:
            by_name.append(label)
        elif parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            by_position.append(label)
    return " ".join([*by_position, "|", *by_name])


def python_entries() -> Iterator[str]:
    for name, value in public_objects().items():
        assert callable(value)
        yield f"{name}: {_parameters(value)}"
        if inspect.isclass(value):
            fields = {field for base in value.__mro__ for field in inspect.get_annotations(base)}
            members = sorted(member for member in {*dir(value), *fields} - {*dir(Exception)} if member[0] != "_")
            yield " ".join([f"{name} members: |", *members])


def command_entries() -> Iterator[str]:
    for name, command in import_module("pyspacrt.cli").commands.commands.items():
        flags = [
            flag + "!" * (parameter.required and flag == parameter.opts[0])
            for parameter in command.params
            for flag in [*parameter.opts, *parameter.secondary_opts]
            if flag.startswith("-")
        ]
        yield " ".join([f"command {name}: |", *flags])


def r_entries(package: Path) -> Iterator[str]:
    exported = ",".join(re.findall(r"^export\((.*)\)", (package / "NAMESPACE").read_text(), re.MULTILINE))
    source = "\n".join(path.read_text("utf-8") for path in sorted(package.glob("R/*.R")))
    for name in sorted(re.findall(r"[\w.]+", exported)):
        (formals,) = re.findall(rf"^{name} <- function\(((?:[^()]|\([^()]*\))*)\)", source, re.MULTILINE)
        plain = re.sub(r"\([^()]*\)", "", formals)
        names = [argument.split("=")[0].strip() for argument in plain.split(",")]
        last = names.index("...") if "..." in names else len(names)
        yield " ".join([f"R {name}:", *filter(None, names[:last]), "|", *names[last:]])


def entries(root: Path) -> list[str]:
    return [*python_entries(), *command_entries(), *r_entries(root / "r_bridge" / "rpkg")]


if __name__ == "__main__":
    print("\n".join(entries(Path.cwd())))
