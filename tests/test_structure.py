import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pyspacrt

LAYERS = [
    "_checks",
    "options",
    "kernels",
    "tails",
    "laws",
    "models",
    "procedures",
    "io",
    "scan",
    "screen",
    "gwas",
    "sets",
    "meta",
    "report",
    "workflow",
    "simulate",
    "compat",
    "cli",
    "_from_r",
    "__main__",
]
ROOT = Path(pyspacrt.__file__).parent


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_a_layer_imports_only_those_before_it_and_never_r():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        layer = LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        for package, *inner in (name.split(".") for name in imported_modules(path)):
            assert package not in ("rpy2", "pyspacrt_r"), path
            if package == "pyspacrt" and inner and inner[0] in LAYERS:
                assert LAYERS.index(inner[0]) <= layer, (path, inner)


def test_every_public_name_loads_and_importing_loads_nothing_heavy():
    assert all(getattr(pyspacrt, name).__doc__ for name in pyspacrt.__all__)
    code = "import sys, pyspacrt.cli; print({'numpy', 'numba', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_an_unwritable_cache_is_no_error(tmp_path):
    # A file where each cache folder would go stops even the superuser.
    copy = shutil.copytree(ROOT, tmp_path / "pyspacrt", ignore=shutil.ignore_patterns("__pycache__"))
    (blocked := copy / "kernels" / "__pycache__").touch()
    environment = os.environ | dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(blocked))
    code = "from pyspacrt.kernels.elementary import exp; print(exp(0.0), exp.stats.cache_path)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, cwd=tmp_path, env=environment).split() == [
        "1.0",
        "None",
    ]
