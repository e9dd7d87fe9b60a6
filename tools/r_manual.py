"""Renews what is generated in the R package: python -m tools.r_manual

That is each help page's list of options, from the Python function's docstring; and the built vignette, since R builds
none when it installs a package from its folder.
"""

import hashlib
import inspect
import re
import subprocess
import tempfile
import textwrap
from pathlib import Path

import pyspacrt

_PACKAGE = Path(__file__).parents[1] / "r_bridge" / "rpkg"
PAGES = _PACKAGE / "man"
_VIGNETTE = _PACKAGE / "vignettes" / "pyspacrt.Rmd"
_BUILT_VIGNETTE = _PACKAGE / "inst" / "doc" / "pyspacrt.html"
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


def _source_stamp() -> str:
    return f"<!-- source {hashlib.sha256(_VIGNETTE.read_text('utf-8').encode()).hexdigest()} -->\n"


def is_vignette_built() -> bool:
    return _BUILT_VIGNETTE.exists() and _BUILT_VIGNETTE.read_text("utf-8").endswith(_source_stamp())


def _build_vignette() -> None:
    """With the installed R package, which must find its Python, or the examples would show no results."""
    code = """stopifnot(pyspacrt::pyspacrt_available())
    rmarkdown::render(commandArgs(TRUE), output_dir = getwd(), intermediates_dir = getwd(), quiet = TRUE)"""
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(["Rscript", "-e", code, _VIGNETTE], cwd=scratch, check=True)
        page = Path(scratch, _BUILT_VIGNETTE.name).read_text("utf-8")
    _BUILT_VIGNETTE.write_text(page + _source_stamp(), "utf-8")


if __name__ == "__main__":
    if not is_vignette_built():
        _build_vignette()
    for path in PAGES.glob("*.Rd"):
        path.write_text(renewed(path.read_text("utf-8")), "utf-8")
