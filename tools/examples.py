"""Runs the tutorials, and renews the output and the pictures that they show: python -m tools.tutorials"""

import contextlib
import io
import re
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

from validation.harness import public_data

_DOCS = Path(__file__).parents[1] / "docs"
_EXAMPLE = re.compile(r"(```python\n(.*?)```\n\n```text\n).*?```", re.DOTALL)


def renew(page: Path) -> None:
    """In the current folder. Each example is followed by a block for what it prints."""
    names: dict[str, Any] = {}

    def with_output(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[2], names)
        return f"{example[1]}{printed.getvalue()}```"

    page.write_text(_EXAMPLE.sub(with_output, page.read_text("utf-8")), "utf-8")
    for picture in Path().glob("*.png"):
        shutil.move(picture, _DOCS / "figures" / f"{page.stem}_{picture.name}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(public_data("papalexi") / "lowmoi_example_data.rda", scratch)
        with contextlib.chdir(scratch):
            for name in ("tutorial.md", "gwas_tutorial.md"):
                renew(_DOCS / name)
