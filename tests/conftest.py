import functools
import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest

from pyspacrt.cli import main

pytest.register_assert_rewrite("tests.support")
pytest_plugins = [
    f"tests.support.{name}" for name in ("cohort_files", "demo_screen", "planted_screens", "small_screen")
]
"""The modules whose fixtures several test files use."""

gc.set_threshold(200_000)  # As in the command: frequent collections slow the compiler.


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="Also run the tests that take over a second or two.")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference results, which is not part of the repository."""
    folder = Path(os.environ.get("PYSPACRT_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip(f"no public data in {folder}; set PYSPACRT_DATA")
    return folder


@functools.cache
def _why_not(package):
    import pyspacrt_r

    try:
        pyspacrt_r.package_version(package)
    except pyspacrt_r.RUnavailableError as error:
        return str(error)
    return None


@pytest.fixture(scope="session")
def needs_r():
    def require(*packages):
        for package in ("base", *packages):
            if reason := _why_not(package):
                pytest.skip(reason)

    return require


@pytest.fixture(scope="session")
def r(needs_r):
    """Evaluates a test's own R code on named values, after checking for the packages that it needs."""

    def evaluate(code, packages=(), **values):
        needs_r(*packages)
        from pyspacrt.io.r_wire import decode, encode
        from pyspacrt_r._session import _started

        state = _started()
        rinterface, base = state["rinterface"], state["rinterface"].baseenv
        scope = base["environment"](state["respond"])
        given = scope["wire_decode"](rinterface.ByteSexpVector.from_memoryview(memoryview(encode(values))))
        result = base["eval"](base["parse"](text=code), given, rinterface.globalenv)
        return decode(scope["as_words"](scope["wire_encode"](result)).memoryview().tobytes())

    return evaluate


@pytest.fixture
def cli(capsys):
    """Runs the command line. Returns its output, having checked whether it failed."""

    def run(*arguments, fails=False):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        output = "".join(capsys.readouterr())
        assert bool(stopped.value.code) == fails, output
        assert "Traceback" not in output and "fault in pyspacrt" not in output, output
        return output

    return run


@pytest.fixture(scope="session")
def r_environment(needs_r, tmp_path_factory):
    """For an R process that has our R package, and this Python behind it."""
    needs_r("reticulate", "Matrix")
    library = tmp_path_factory.mktemp("library")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("R_")}
    libraries = os.pathsep.join(filter(None, [str(library), os.environ.get("R_LIBS")]))
    environment |= {"R_LIBS": libraries, "RETICULATE_PYTHON": sys.executable}
    source = Path(__file__).parents[1] / "r_bridge" / "rpkg"
    subprocess.run(["R", "CMD", "INSTALL", "-l", library, source], env=environment, check=True, capture_output=True)
    return environment


@pytest.fixture
def rscript(needs_r, r_environment, tmp_path):
    """Runs R code in a new session, and returns what it prints."""

    def run(code, *packages):
        needs_r(*packages)
        (script := tmp_path / "script.R").write_text(code, "utf-8")
        done = subprocess.run(["Rscript", script], env=r_environment, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout

    return run
