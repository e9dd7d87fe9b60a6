"""The R package, in R sessions of its own. Its own tests, which need no other package, run in R CMD check."""

import re
import signal
import subprocess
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
    threading.Timer(0.2, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT]).start()
    try:
        reply = _from_r.call(encode(None))
    finally:
        _from_r.stop()
    assert decode(reply)["is_interrupted"]
