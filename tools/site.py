"""MkDocs' hook for the pages that are generated: the front page, and the reference of functions and commands.

The docstrings are read from the imported package, since their shared parts are filled in at import.
"""

import inspect
import re
import runpy
from functools import cached_property
from pathlib import Path
from typing import Any

import click
from mkdocs.structure.files import File, Files

from pyspacrt.cli import commands
from pyspacrt.workflow.reading import GwasStudy
from pyspacrt.workflow.screen_study import ScreenStudy

_ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    pages = {
        "index.md": (_ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "reference.md": _reference(),
        "commands.md": _commands(),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def _reference() -> str:
    # MkDocs loads this file by its path, so its neighbours cannot be imported by name.
    public = runpy.run_path(str(_ROOT / "tools" / "interface.py"))["public_objects"]()
    parts = ["# Python reference"]
    for name, value in (public | {"ScreenStudy": ScreenStudy, "GwasStudy": GwasStudy}).items():
        is_study = name.endswith("Study")
        parts += [f"## {name}", "" if is_study else _signature(name, value), _markdown(value.__doc__ or "")]
        if is_study or name.endswith(".Law"):
            for member, own in inspect.getmembers(value, _is_documented_member):
                if not member.startswith("_"):
                    parts += [f"### {name.split('.')[-1]}.{member}", _markdown(own.__doc__)]
    return "\n\n".join(parts)


def _is_documented_member(value: object) -> bool:
    return (inspect.isfunction(value) or isinstance(value, property | cached_property)) and bool(value.__doc__)


def _signature(name: str, value: Any) -> str:
    if inspect.isclass(value) and issubclass(value, Exception):
        return ""
    parameters = [own.replace(annotation=own.empty) for own in inspect.signature(value).parameters.values()]
    return f"`{name.split('.')[-1]}{inspect.Signature(parameters)}`"


def _markdown(docstring: str) -> str:
    """From NumPy's style: a section of entries becomes a list, and examples become code."""
    summary, *sections = re.split(r"^(\w+)\n-+\n", inspect.cleandoc(docstring), flags=re.MULTILINE)
    parts = [re.sub(r"docs/(\w+)\.md", r"[\1](\1.md)", summary)]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            text = f"```pycon\n{body.strip()}\n```"
        else:
            entries = re.findall(r"^(\S.*)\n?((?:^ +.*\n?)*)", body, re.MULTILINE)
            text = "\n".join(f"- `{heading}`: {' '.join(about.split())}" for heading, about in entries)
        parts += [f"**{title}**", text]
    return "\n\n".join(parts)


def _commands() -> str:
    parts = ["# Commands"]
    for name, command in commands.commands.items():
        context = click.Context(command, info_name=f"pyspacrt {name}", show_default=True, terminal_width=100)
        parts += [f"## pyspacrt {name}", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(parts)
