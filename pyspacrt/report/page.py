"""Pieces of a self-contained HTML page. Every piece escapes the text that it is given."""

import base64
import io
import platform
import warnings
from collections.abc import Iterable, Mapping
from html import escape
from importlib import metadata
from typing import Any

import pandas as pd

from pyspacrt import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 1150px; margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ddd; margin-top: 1.8em }
table { border-collapse: collapse; font-size: 13px; margin: 1em 0; display: block; overflow-x: auto }
th, td { padding: 3px 14px 3px 0; text-align: left; border-bottom: 1px solid #eee }
.scrolling { max-height: 26em; overflow-y: auto }
#hits th button { all: unset; cursor: pointer }
th[aria-sort=ascending]::after { content: " ▲" }
th[aria-sort=descending]::after { content: " ▼" }
img { max-width: 100% }
.warning { background: #fdecea; border-left: 5px solid #c0392b; padding: 0.7em 1em }
.verdict { border-left: 5px solid; padding: 0.2em 1em }
.verdict h2 { border: 0; margin: 0.4em 0 }
.verdict p { margin: 0.3em 0 }
.grade0 { background: #eaf6ec; border-color: #2e7d32 }
.grade1 { background: #fff6e0; border-color: #d99100 }
.grade2 { background: #fdecea; border-color: #c0392b }
"""


def page(title: str, body: Iterable[str]) -> bytes:
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    content = "\n".join([heading(title, 1), *body])
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head><body>\n{content}\n'
        "</body></html>\n"
    ).encode()


def heading(text: str, level: int = 2) -> str:
    return f"<h{level}>{escape(text)}</h{level}>"


def paragraph(text: str, warning: bool = False) -> str:
    return ('<p class="warning">' if warning else "<p>") + escape(text) + "</p>"


def table(frame: pd.DataFrame) -> str:
    def row(cells: Iterable[Any], tag: str) -> str:
        texts = (f"{cell:.3g}".replace("nan", "") if isinstance(cell, float) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    return (
        "<table>"
        + row(frame.columns, "th")
        + "".join(row(cells, "td") for cells in frame.itertuples(index=False))
        + "</table>"
    )


def scrolling(content: str) -> str:
    """`content` is HTML already."""
    return f'<div class="scrolling">{content}</div>'


def fields(values: Mapping[str, Any], names: tuple[str, str]) -> str:
    return table(pd.DataFrame([(key, str(value)) for key, value in values.items()], columns=list(names)))


def png(figure: Any) -> bytes:
    out = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(out, format="png", metadata={"Software": None})
    return out.getvalue()


def image(data: bytes, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(data).decode()}">'


def figure(ax: Any, description: str) -> str:
    return image(png(ax.figure), description)


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "numba")}
    return {"pyspacrt": __version__, "Python": platform.python_version(), **libraries}
