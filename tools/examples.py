"""Runs the manual's examples, and renews the output and the pictures that it shows: python -m tools.examples [PAGE ...]

Every Python example runs, and a shell example runs if a `text` block follows it. That block holds what it prints. The
examples of a page follow on from each other, in one empty folder.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC_FILES = {"lowmoi_example_data.rda": "papalexi/*.rda", "1kg.pgen": "1000genomes/1kg.*"}
"""A page that names one of these gets the files of the public data that match its pattern."""
_BLOCKS = re.compile(r"```(python|sh)\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


class Example(NamedTuple):
    language: str
    code: str
    shown: str | None
    """The output that the page shows, if any."""
    place: tuple[int, int]
    """Of that output in the page's text."""


def examples_of(page: Path) -> list[Example]:
    """Those that are run."""
    blocks = _BLOCKS.finditer(page.read_text("utf-8"))
    every = [Example(block[1], block[2], block[3], block.span(3)) for block in blocks]
    return [example for example in every if example.language == "python" or example.shown is not None]


def public_files_of(page: Path) -> list[str]:
    code = "".join(example.code for example in examples_of(page))
    return [pattern for name, pattern in PUBLIC_FILES.items() if name in code]


def outputs_of(page: Path, data: Path | None) -> Iterator[tuple[Example, str]]:
    """Each example with what it prints, run in the current folder. `data` is the folder of the public data sets."""
    for pattern in public_files_of(page):
        assert data is not None
        for file in data.glob(pattern):
            shutil.copyfile(file, file.name)
    names: dict[str, Any] = {}
    for example in examples_of(page):
        yield example, _run_python(example.code, names) if example.language == "python" else _run_shell(example.code)


def _run_python(code: str, names: dict[str, Any]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        exec(code, names)
    return printed.getvalue()


def _run_shell(code: str) -> str:
    """With this Python's own `pyspacrt`. Progress and warnings go to the standard error, and are left out."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(["bash", "-ec", code], env=os.environ | {"PATH": path}, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{code}\nfailed with:\n{done.stderr}")
    return done.stdout


def renew(page: Path, data: Path) -> None:
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        # From the last to the first, so that the places of the others hold.
        for example, printed in reversed(list(outputs_of(page, data))):
            if example.shown is not None:
                start, end = example.place
                text = text[:start] + printed + text[end:]
        for picture in Path().glob("*.png"):
            shown_as = f"figures/{page.stem}_{picture.name}"
            if shown_as in text:
                shutil.move(picture, ROOT / "docs" / shown_as)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    public_data = Path(os.environ.get("PYSPACRT_DATA", ROOT.parent / "shared")) / "data"
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        renew(chosen, public_data)
