"""MkDocs' hook for the pages that are generated: the front page, and the lists that the references are built from."""

import runpy
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_STUDIES = ("pyspacrt.workflow.screen_study.ScreenStudy", "pyspacrt.workflow.reading.GwasStudy")
_COMMANDS = """# Commands

::: mkdocs-click
    :module: pyspacrt.cli
    :command: commands
    :prog_name: pyspacrt
    :depth: 1
"""


def on_files(files: Files, config: Any) -> Files:
    pages = {
        "index.md": (_ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "reference.md": _reference(),
        "commands.md": _COMMANDS,
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def _reference() -> str:
    """Each object is found where it is defined, and headed by its public name."""
    # MkDocs loads this file by its path, so its neighbours cannot be imported by name.
    public = runpy.run_path(str(_ROOT / "tools" / "interface.py"))["public_objects"]()
    homes = {name: f"{value.__module__}.{value.__qualname__}" for name, value in public.items()}
    homes |= {home.rpartition(".")[2]: home for home in _STUDIES}
    entries = [
        f"::: {home}\n    options:\n      heading: {name}\n      toc_label: {name.removeprefix('pyspacrt.')}\n"
        + ("      inherited_members: true" if home in _STUDIES or name.endswith(".Law") else "      members: false")
        for name, home in homes.items()
    ]
    return "\n\n".join(["# Python reference", *entries])
