"""python -m tools.mutations [FILE_PREFIX_OR_DESCRIPTION ...]

Each mutation is made in a copy of the project, and its tests run in a fork of this process. That has the libraries and
the compiled kernels loaded already, which would otherwise take longer than most of the tests.
"""

import gc
import os
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from importlib import import_module
from pathlib import Path

import click
import pytest

from tools.mutations import ROOT, Mutation, listed

_COPIED = ("pyspacrt", "r_bridge", "tests", "tools", "validation", "docs")
_WARM_UP = ("tails", "fits", "single_tests", "variants", "screens", "large_screens", "large_cohorts")
"""Parts of `cli.exercises`."""
_MOST_SECONDS = 600
_OUTCOMES = {0: "SURVIVED", 1: "killed", -signal.SIGALRM: "TIMED OUT"}
"""By the fork's exit status. Any other means that the tests did not run."""


def _work_in_a_copy(folder: Path) -> None:
    """The copy has the compiled kernels too, so only a mutated kernel is compiled again."""
    for name in _COPIED:
        shutil.copytree(ROOT / name, folder / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    os.chdir(folder)
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True  # Two mutants of one size, written within a second, would share theirs.
    os.environ |= {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    os.environ.setdefault("PYSPACRT_DATA", str(ROOT.parent / "shared"))


def _load_kernels() -> None:
    import scipy.stats  # noqa: F401
    import statsmodels.api  # noqa: F401

    from pyspacrt.cli import exercises

    for part in _WARM_UP:
        exercises.run(part)
    gc.freeze()
    gc.enable()  # The exercises turn it off.


def _run_tests(mutation: Mutation, log: Path) -> int:
    """In the fork. Whatever could have seen the unmutated file is forgotten first, and so is imported again."""
    signal.alarm(_MOST_SECONDS)
    with log.open("w") as stream:
        os.dup2(stream.fileno(), 1)
        os.dup2(stream.fileno(), 2)
    keeps_kernels = not mutation.file.startswith("kernels/")
    for name in list(sys.modules):
        if name.partition(".")[0] == "pyspacrt" and not (keeps_kernels and name.startswith("pyspacrt.kernels")):
            del sys.modules[name]
    if keeps_kernels:
        vars(import_module("pyspacrt"))["kernels"] = sys.modules["pyspacrt.kernels"]
    options = ["-x", "-q", "--slow", "--tb=line", "-rfE", "--assert=plain", "-p", "no:cacheprovider"]
    return pytest.main([*options, *(f"tests/{name}" for name in mutation.tests)])


def _outcome(mutation: Mutation, copy: Path) -> tuple[str, str]:
    """Whether a test failed with this mutation in the copy, and which. The copy is restored afterwards."""
    if not mutation.tests:
        return "UNTESTED", ""
    original, mutated = (root / "pyspacrt" / mutation.file for root in (ROOT, copy))
    source = mutated.read_text("utf-8")
    mutated.write_text(mutation.applied_to(source), "utf-8")
    log = copy / "pytest.log"
    if (fork := os.fork()) == 0:
        status = pytest.ExitCode.INTERNAL_ERROR.value
        try:
            status = _run_tests(mutation, log)
            sys.stdout.flush()
        finally:
            os._exit(status)
    status = os.waitstatus_to_exitcode(os.waitpid(fork, 0)[1])
    shutil.copy2(original, mutated)
    if mutation.file.startswith("kernels/"):  # The mutated kernels have displaced the others in the cache.
        shutil.copytree(ROOT / "pyspacrt/kernels", copy / "pyspacrt/kernels", dirs_exist_ok=True)
    failures = [line for line in log.read_text("utf-8").splitlines() if line.startswith(("FAILED", "ERROR"))]
    return _OUTCOMES.get(status, "DID NOT RUN"), "".join(failures[:1])


@click.command()
@click.argument("choices", nargs=-1)
def main(choices: tuple[str, ...]) -> None:
    """Run the mutations whose file begins with one of the CHOICES, or whose description is one; or else all.

    The tests must pass without a mutation. Exits non-zero unless each mutation makes one of them fail.
    """
    chosen = [
        mutation
        for mutation in listed()
        if not choices or mutation.file.startswith(choices) or mutation.removes in choices
    ]
    os.environ["COLUMNS"] = "300"  # pytest cuts its summary of a failure to this width.
    counts: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        _work_in_a_copy(Path(scratch))
        _load_kernels()
        for mutation in chosen:
            started = time.monotonic()
            outcome, failure = _outcome(mutation, Path(scratch))
            counts[outcome] += 1
            click.echo(f"{outcome}\t{time.monotonic() - started:.0f} s\t{mutation.name}\t{failure}")
    click.echo(", ".join(f"{count} {outcome.lower()}" for outcome, count in counts.items()))
    sys.exit(counts["killed"] < len(chosen))


if __name__ == "__main__":
    main()
