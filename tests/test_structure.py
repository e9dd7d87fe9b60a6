import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import pyspacrt

LAYERS = [
    "_types",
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
    "loco",
    "sets",
    "meta",
    "qtl",
    "release_0_2",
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
    """Also those inside functions. One that only annotations need is never run, and does not count."""
    pending = [ast.parse(path.read_text(encoding="utf-8"))]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            pending += ast.iter_child_nodes(node)


def import_order(root):
    """Raises CycleError if there is none."""
    names = (".".join(path.relative_to(root.parent).with_suffix("").parts) for path in sorted(root.rglob("*.py")))
    modules = dict(zip((name.removesuffix(".__init__") for name in names), sorted(root.rglob("*.py")), strict=True))
    graph = {
        name: {own if own in modules else own.rpartition(".")[0] for own in imported_modules(path)} & modules.keys()
        for name, path in modules.items()
    }
    return list(graphlib.TopologicalSorter(graph).static_order())


def test_there_are_no_import_cycles():
    order = import_order(ROOT)
    assert order.index("pyspacrt.io.counts.matrix") < order.index("pyspacrt.io.counts.formats")


def test_a_cycle_inside_a_function_is_seen(tmp_path):
    (root := tmp_path / "package").mkdir()
    (root / "a.py").write_text("from package.b import f")
    (root / "b.py").write_text("def f():\n    from package import a")
    with pytest.raises(graphlib.CycleError):
        import_order(root)


def test_the_cache_sees_every_import_of_a_kernel():
    """It follows only lines of the form `from pyspacrt.kernels.NAME import`."""
    for path in ROOT.rglob("*.py"):
        source = path.read_text("utf-8")
        is_kernel = path.is_relative_to(ROOT / "kernels")
        assert is_kernel or "kernels.jit" not in source, path
        if is_kernel:
            lines = [line for line in source.splitlines() if line.split()[:1] in (["from"], ["import"])]
            assert all(line.lstrip().startswith("from pyspacrt.kernels.") for line in lines if "pyspacrt" in line), path


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT.parent / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    assert {".".join(path.parent.relative_to(ROOT.parent).parts) for path in ROOT.rglob("*.py")} <= set(listed)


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


def test_tests_import_no_study():
    """They may use the simulators. `test_validation` is about the studies' own machinery."""
    studies = tuple(f"validation.{name}" for name in ("paper", "against_r", "studies", "benchmarks"))
    for path in set(Path(__file__).parent.rglob("*.py")) - {Path(__file__).with_name("test_validation.py")}:
        assert not any(name.startswith(studies) for name in imported_modules(path)), path


def test_only_the_entry_points_know_of_the_old_release():
    for path in ROOT.rglob("*.py"):
        package, source = path.relative_to(ROOT).parts[0], path.read_text("utf-8")
        assert package in ("options", "cli", "workflow", "release_0_2") or not re.search(r"\bas_in\b", source), path
        imports_it = any(name.startswith("pyspacrt.release_0_2") for name in imported_modules(path))
        assert imports_it <= (package == "release_0_2" or path.name == "releases.py"), path


def test_a_test_file_is_named_after_its_module():
    """tests/a/test_b.py, or test_b_TOPIC.py, tests the module or package pyspacrt.a.b."""
    tests = Path(__file__).parent
    for path in tests.rglob("test_*.py"):
        place = path.relative_to(tests)
        of_the_project = place.stem.removeprefix("test_") in (
            "docs",
            "mutations",
            "reference",
            "structure",
            "validation",
        )
        if of_the_project or place.parts[0] in ("bridge", "released") or place.name == "test_fuzzing.py":
            continue
        modules = [module.stem for module in (ROOT / place.parent).iterdir()]
        assert any(f"{path.stem}_".startswith(f"test_{module}_") for module in modules), place
