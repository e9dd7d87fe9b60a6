"""Writes each R help page's list of options from the Python function's docstring: python -m tools.r_manual"""

import inspect
import re
import textwrap
from pathlib import Path

import pyspacrt

PAGES = Path(__file__).parents[1] / "r_bridge" / "rpkg" / "man"
_SECTION = re.compile(r"% options of (\w+)\n.*?% end of options\n", re.DOTALL)
_PYTHON_ONLY = {"client", "id_column", "covariate_file", "layer:run_screen"}


def _escaped(text: str) -> str:
    return re.sub(r"`([^`]+)`", r"\\code{\1}", re.sub(r"([%{}])", r"\\\1", text))


def _in_r(default: object) -> str:
    if isinstance(default, bool):
        return str(default).upper()
    if isinstance(default, tuple):
        return f"c({', '.join(map(_in_r, default))})"
    return f'"{default}"' if isinstance(default, str) else f"{default:g}"


def _section(name: str, described: set[str]) -> str:
    function = getattr(pyspacrt, name)
    parameters = inspect.signature(function).parameters
    listing = (inspect.getdoc(function) or "").split("Parameters\n----------\n")[1].split("\n\n")[0]
    items = []
    for heading, text in re.findall(r"^(\w.*)\n((?:    .*\n?)+)", listing, re.MULTILINE):
        left_out = described | {entry.removesuffix(f":{name}") for entry in _PYTHON_ONLY}
        names = [argument for argument in heading.split(", ") if argument not in left_out]
        defaults = [(argument, parameters[argument].default) for argument in names]
        shown = [
            argument if default in (None, ()) else f"{argument} = {_in_r(default)}" for argument, default in defaults
        ]
        if names:
            item = f"\\item{{\\code{{{_escaped(', '.join(shown))}}}}}{{{_escaped(' '.join(text.split()))}}}"
            items.append(textwrap.fill(item, 120, break_long_words=False, break_on_hyphens=False))
    return "\\section{Options}{\\describe{\n" + "\n".join(items) + "\n}}\n"


def renewed(page: str) -> str:
    described = {name for names in re.findall(r"\\item\{([\w, .]+)\}", page) for name in names.split(", ")}
    return _SECTION.sub(
        lambda found: f"% options of {found[1]}\n{_section(found[1], described)}% end of options\n", page
    )


if __name__ == "__main__":
    for path in PAGES.glob("*.Rd"):
        path.write_text(renewed(path.read_text("utf-8")), "utf-8")
