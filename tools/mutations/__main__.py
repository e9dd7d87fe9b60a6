"""python -m tools.mutations [WORDS ...] [--jobs N]"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue

import click

from tools.mutations import ROOT, Mutation, listed

_COPIED = ("pyspacrt", "r_bridge", "tests", "tools", "validation", "docs")
_MOST_SECONDS = 600
_OUTCOMES = {0: "SURVIVED", 1: "killed"}
"""By pytest's exit status. Any other means that the tests did not run."""


def _copy_of_the_project(folder: Path) -> Path:
    """With its compiled kernels, so that only a mutated kernel is compiled again."""
    for name in _COPIED:
        shutil.copytree(ROOT / name, folder / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    return folder


def _outcome(mutation: Mutation, copy: Path) -> tuple[str, str]:
    """Whether a test failed with this mutation in the copy, and which. The copy is restored afterwards."""
    if not mutation.tests:
        return "UNTESTED", ""
    file = copy / "pyspacrt" / mutation.file
    source = file.read_text("utf-8")
    command = [sys.executable, "-m", "pytest", "-x", "-q", "--slow", "--tb=no", "-rfE", "-p", "no:cacheprovider"]
    environment = {"PYSPACRT_DATA": str(ROOT.parent / "shared"), **os.environ, "PYTHONPATH": str(copy)}
    try:
        file.write_text(mutation.applied_to(source), "utf-8")
        tests = [f"tests/{name}" for name in mutation.tests]
        done = subprocess.run(
            [*command, *tests], cwd=copy, env=environment, capture_output=True, text=True, timeout=_MOST_SECONDS
        )
    except subprocess.TimeoutExpired:
        return "TIMED OUT", ""
    finally:
        file.write_text(source, "utf-8")
        if mutation.file.startswith("kernels/"):  # The mutated kernels have displaced the others in the cache.
            shutil.copytree(ROOT / "pyspacrt/kernels", copy / "pyspacrt/kernels", dirs_exist_ok=True)
    failures = [line for line in done.stdout.splitlines() if line.startswith(("FAILED", "ERROR"))]
    return _OUTCOMES.get(done.returncode, "DID NOT RUN"), "".join(failures[:1])


@click.command()
@click.argument("words", nargs=-1)
@click.option("--jobs", default=1, help="Mutations to run at once.")
def main(words: tuple[str, ...], jobs: int) -> None:
    """Run the mutations whose file or description has any of the WORDS, or all. The tests must pass without them."""
    chosen = [mutation for mutation in listed() if not words or any(word in mutation.name for word in words)]
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(jobs) as pool:
        idle_copies: SimpleQueue[Path] = SimpleQueue()
        for job in range(jobs):
            idle_copies.put(_copy_of_the_project(Path(scratch, str(job))))

        def run(mutation: Mutation) -> str:
            copy, started = idle_copies.get(), time.monotonic()
            outcome, failure = _outcome(mutation, copy)
            idle_copies.put(copy)
            click.echo(f"{outcome}\t{time.monotonic() - started:.0f} s\t{mutation.name}\t{failure}")
            return outcome

        counts = Counter(pool.map(run, chosen))
    click.echo(", ".join(f"{count} {outcome.lower()}" for outcome, count in counts.items()))
    sys.exit(counts["killed"] < len(chosen))


if __name__ == "__main__":
    main()
