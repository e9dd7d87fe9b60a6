"""The R package, in R sessions of its own. Its own tests, which need no other package, run in R CMD check."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tools import r_manual

ROOT = Path(__file__).parents[2]


def test_the_help_pages_list_todays_options():
    for path in r_manual.PAGES.glob("*.Rd"):
        page = path.read_text("utf-8")
        assert r_manual.renewed(page) == page, "run: python -m tools.r_manual"
    assert "min_nonzero_trt = 0" in (r_manual.PAGES / "analyze_screen.Rd").read_text("utf-8")


def test_an_install_from_the_folder_has_the_vignette_the_help_page_and_the_citation(rscript):
    assert r_manual.is_vignette_built(), "run: python -m tools.r_manual"
    code = """
    found <- vignette("pyspacrt", package = "pyspacrt")
    cat(readLines(file.path(found$Dir, "doc", found$PDF)), format(citation("pyspacrt")))
    stopifnot(length(help("pyspacrt", package = "pyspacrt")) == 1)
    """
    printed = rscript(code, "knitr")
    assert "Strongest results" in printed and "Katsevich" in printed


@pytest.fixture
def python_that_r_finds(r_environment, tmp_path):
    """What a new session says, in a project whose .venv lacks the package, when no Python is chosen for it."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / ".venv"], check=True)
    (tmp_path / "bin").mkdir()
    for name in ("python", "python3"):
        (tmp_path / "bin" / name).write_text("#!/bin/sh\nexit 1\n")
        (tmp_path / "bin" / name).chmod(0o755)
    chosen = ("RETICULATE_PYTHON", "VIRTUAL_ENV", "PYTHONPATH")
    environment = {name: value for name, value in r_environment.items() if name not in chosen}
    environment |= {"R_USER_CONFIG_DIR": str(tmp_path), "WORKON_HOME": str(tmp_path / "environments")}
    environment["PATH"] = os.pathsep.join([str(tmp_path / "bin"), environment["PATH"]])

    def run(code):
        code += "; try(pyspacrt:::python_module()); cat(reticulate::py_available())"
        done = subprocess.run(["Rscript", "-e", code], env=environment, cwd=tmp_path, capture_output=True, text=True)
        return " ".join((done.stderr + done.stdout).split())

    return run


def test_the_installed_environment_is_found_whatever_its_name_and_the_projects(python_that_r_finds, tmp_path):
    without = python_that_r_finds("NULL")
    assert "No Python here has" in without and str(tmp_path / ".venv") in without
    assert without.endswith("FALSE"), "Python must stay unstarted, so that an install can follow in the same session."

    python_that_r_finds(f"pyspacrt:::remember_python('{sys.executable}')")
    found = python_that_r_finds("NULL")
    assert f"using {sys.executable}, since the project's" in found and "Error" not in found and found.endswith("TRUE")

    overruled = python_that_r_finds("reticulate::use_virtualenv('./.venv', required = TRUE)")
    assert re.search(r"cannot be loaded in \S*\.venv", overruled)


@pytest.mark.slow
def test_sceptres_analyses_from_r(rscript):
    rscript(Path(__file__).with_name("sceptre_analyses.R").read_text(), "sceptre")


@pytest.mark.slow
def test_both_packages_answer_alike(rscript):
    lines = rscript(Path(__file__).with_name("differential.R").read_text(), "SPAtest", "spacrt").splitlines()
    assert [line for line in lines if not line.endswith(("\tsame", "\tlisted"))] == []
    for package in ("SPAtest", "spacrt"):
        own = [line for line in lines if line.startswith(package)]
        counted = f"{sum(line.endswith('same') for line in own)} of {len(own)} "
        assert counted in (ROOT / "docs" / "r_reference.md").read_text("utf-8")


@pytest.mark.slow
def test_a_sceptre_object_at_each_stage(rscript):
    rscript(Path(__file__).with_name("sceptre_stages.R").read_text(), "sceptre")


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_stops_a_run_and_leaves_the_session_usable(needs_r, r_environment, threads):
    code = f"""
    library(pyspacrt); set.seed(1); n <- 50000
    counts <- Matrix::rsparsematrix(64, n, 0.3, rand.x = function(k) rpois(k, 2) + 1)
    guides <- matrix(runif(4 * n) < 0.2, 4)
    run <- function(...) run_screen(counts, guides, test = "dcrt", threads = {threads}, ...)
    invisible(run(n_resamples = 1))
    message(tryCatch(run(n_resamples = 1e6, progress = TRUE), interrupt = function(e) "interrupted"))
    before <- proc.time(); Sys.sleep(1); message("idle: ", sum((proc.time() - before)[1:2]) < 0.5)
    message("rows: ", nrow(run(n_resamples = 1)))
    """
    process = subprocess.Popen(["Rscript", "-e", code.strip()], env=r_environment, stderr=subprocess.PIPE, text=True)
    try:
        shown = ""
        while "%" not in shown and (letter := process.stderr.read(1)):
            shown += letter
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        shown += process.communicate(timeout=120)[1]
    finally:
        process.kill()
    assert re.search(r"Testing.*interrupted\s+idle: TRUE\s+rows: 256", shown, re.DOTALL), shown


def test_an_interrupt_that_python_takes_returns_to_r_as_a_reply(monkeypatch):
    import threading

    from pyspacrt import _from_r
    from pyspacrt.io.r_wire import decode, encode

    monkeypatch.setattr(_from_r._Call, "_answer", lambda *_: [time.sleep(0.01) for _ in range(6000)])
    monkeypatch.setattr(_from_r, "_TURN_SECONDS", 30)
    # A shell's background job starts with interrupts ignored.
    inherited_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.2, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT]).start()
    try:
        reply = _from_r.call(encode(None))
    finally:
        _from_r.stop()
        signal.signal(signal.SIGINT, inherited_handler)
    assert decode(reply)["is_interrupted"]
