"""The processes that compile kernels and help a scan; and numba's releases."""

import os
import select
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from pyspacrt.kernels.jit import LAST_CHECKED_NUMBA
from pyspacrt.scan.processes import python_process


def test_a_process_imports_nothing_from_the_working_folder(tmp_path, monkeypatch):
    for name in ("select", "random", "numpy"):
        (tmp_path / f"{name}.py").write_text("open('was_run', 'w').close()")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend("")
    with python_process("import random, numpy; print(numpy.add(1, 2))", stdout=subprocess.PIPE) as process:
        assert process.stdout.read().strip() == b"3"
    assert not (tmp_path / "was_run").exists()


@pytest.mark.skipif(os.name != "posix", reason="it passes a descriptor")
def test_a_busy_process_ends_when_its_parent_is_killed():
    """The pipe closes only when both processes that hold it have ended."""
    reading, writing = os.pipe()
    child = f"import os; os.write({writing}, b'+'); exec('while True: pass')"
    code = f"from pyspacrt.scan.processes import *; python_process({child!r}, pass_fds=[{writing}]).wait()"
    parent = subprocess.Popen([sys.executable, "-c", code], pass_fds=[writing], start_new_session=True)
    os.close(writing)

    try:
        assert os.read(reading, 1) == b"+"
        parent.kill()
        assert select.select([reading], [], [], 30)[0] and os.read(reading, 1) == b""
    except AssertionError:
        os.killpg(parent.pid, 9)
        raise
    finally:
        parent.wait()
        os.close(reading)


def test_numba_is_capped_at_the_checked_release():
    needs = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]["dependencies"]
    major, minor = LAST_CHECKED_NUMBA
    assert [need for need in needs if need.startswith("numba")][0].endswith(f",<{major}.{minor + 1}")


def test_a_later_numba_takes_the_plain_path():
    code = (
        "import sys, numba; numba.version_info = numba.version_info._replace(minor=999)\n"
        "import numpy as np; from pyspacrt.kernels.vectors import dot\n"
        "assert dot(np.ones(3), np.ones(3)) == 3 and 'pyspacrt.kernels.callees' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
