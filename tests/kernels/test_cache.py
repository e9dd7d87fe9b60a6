"""The cache of compiled kernels, on a copy of the package that each test may upgrade or damage."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pyspacrt

KERNEL = """
from pyspacrt.kernels.constant import VALUE
from pyspacrt.kernels.jit import leaf_kernel

@leaf_kernel
def answer(x):
    return x + VALUE
"""
CALL = "from pyspacrt.kernels.example import answer; print(answer(0.0), sum(answer.stats.cache_hits.values()))"
SMALL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048))"


class Copy:
    def __init__(self, root):
        self.root, self.kernels = root, root / "pyspacrt" / "kernels"
        shutil.copytree(Path(pyspacrt.__file__).parent, root / "pyspacrt", ignore=shutil.ignore_patterns("__pycache__"))
        (self.kernels / "example.py").write_text(KERNEL)
        self.release(1)

    def release(self, value):
        (self.kernels / "constant.py").write_text(f"VALUE = {value}")

    def run(self, before="", **changes):
        """The kernel's answer, and whether it came from the cache."""
        settings = {"NUMBA_CACHE_DIR": str(self.root / "cache"), "PYTHONDONTWRITEBYTECODE": "1"} | changes
        command = sys.executable, "-c", f"{before}\n{CALL}"
        value, hits = subprocess.check_output(command, cwd=self.root, env=os.environ | settings).split()
        return float(value), bool(int(hits))


@pytest.fixture
def copy(tmp_path):
    return Copy(tmp_path)


@pytest.mark.slow
def test_an_upgrade_is_seen_even_after_a_failed_write(copy):
    assert [copy.run(), copy.run()] == [(1, False), (1, True)]
    copy.release(2)
    assert [copy.run(SMALL_DISK), copy.run(), copy.run()] == [(2, False), (2, False), (2, True)]
    (stored,) = (path for path in (copy.root / "cache").rglob("*") if path.is_file())
    stored.write_bytes(stored.read_bytes().replace(b"ELF", b"ALF"))
    assert copy.run() == (2, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.caching.CompileResultCacheImpl",
        "del numba.core.caching.CompileResultCacheImpl.rebuild",
        "numba.core.caching.NullCache.a_new_duty = None",
    ],
)
def test_a_numba_that_has_changed_costs_only_the_cache(copy, change):
    copy.run()
    assert copy.run(f"import numba.core.caching; {change}") == (1, False)


@pytest.mark.slow
def test_an_unwritable_cache_is_no_error(copy):
    # A file where each cache folder would go stops even the superuser.
    (blocked := copy.kernels / "__pycache__").touch()
    nowhere = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(blocked))
    assert [copy.run(**nowhere), copy.run(**nowhere)] == [(1, False), (1, False)]


@pytest.mark.slow
def test_an_image_s_portable_kernels_serve_a_user_who_cannot_write_there(copy):
    from pyspacrt.kernels.cache import PORTABLE_CPU

    assert copy.run(NUMBA_CACHE_DIR="", NUMBA_CPU_NAME=PORTABLE_CPU, NUMBA_CPU_FEATURES="") == (1, False)
    read_only = "import tempfile\ndef refuse(**_): raise PermissionError\ntempfile.TemporaryFile = refuse"
    assert copy.run(read_only, NUMBA_CACHE_DIR="") == (1, True)
    if PORTABLE_CPU != "generic":
        assert copy.run(NUMBA_CACHE_DIR="", NUMBA_CPU_NAME="nehalem", NUMBA_CPU_FEATURES="+sse4.2") == (1, False)


@pytest.mark.slow
def test_a_callee_is_compiled_only_into_its_caller(copy):
    (copy.kernels / "example.py").write_text(
        KERNEL.replace("def answer", "def step") + "\n@leaf_kernel\ndef answer(x):\n    return 3 * step(x)"
    )
    assert [copy.run(), copy.run()] == [(3, False), (3, True)]
    assert len(list((copy.root / "cache").rglob("*.kernel"))) == 1
    assert copy.run("from pyspacrt.kernels.example import step; assert step(1.0) == 2") == (3, True)
