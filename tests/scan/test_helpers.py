"""Helper processes give the results, warnings and errors that a thread would."""

import os
import time
import warnings
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import pyspacrt as ps
from pyspacrt.scan.helpers import Helpers
from validation.simulators.workloads import write_cohort

pytestmark = pytest.mark.skipif(os.name != "posix", reason="helper processes need POSIX")


def wait_for(helpers):
    helpers.start()
    deadline = time.monotonic() + 300
    while helpers._idle.empty() and time.monotonic() < deadline:
        time.sleep(0.01)


def work(shared, block):
    if block == "warn":
        warnings.warn("mind this", stacklevel=1)
    if block == "fail":
        raise ValueError("bad block")
    if block == "die" and os.getpid() != shared["parent"]:
        os._exit(1)
    return os.getpid(), shared["values"].sum()


def test_a_helper_is_only_a_shortcut():
    with closing(Helpers(1, "os:getpid")) as helpers:
        wait_for(helpers)
        (process,) = helpers._processes
        for size in (10, 100_000, 5):
            call = helpers.sharing(work, {"parent": os.getpid(), "values": np.ones(size)})
            assert call(None, "") == (process.pid, size)
        with pytest.warns(UserWarning, match="mind this"):
            call(None, "warn")
        with pytest.raises(ValueError, match="bad block"):
            call(None, "fail")
        assert call(None, "")[0] == process.pid
        assert call(None, "die") == call(None, "") == (os.getpid(), 5)
    assert process.poll() is not None


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gwas", "stored", "loco", "sets"])
def test_scans_give_the_same_through_a_helper(kind, tmp_path, monkeypatch):
    people = write_cohort(tmp_path / "g", 2000, 300)
    monkeypatch.chdir(tmp_path)
    run, options = ps.run_gwas, {"trait": "y0-y2"}
    if kind == "sets":
        run, options["sets"] = ps.run_set_tests, {f"s{k}": [f"v{j}" for j in range(k, k + 9)] for k in range(0, 290, 9)}
    if kind == "loco":
        predictions = np.random.default_rng(0).normal(0, 0.3, (22, 2000))
        pd.DataFrame(predictions, range(1, 23), "0_" + people.index).to_csv("y0.loco", sep=" ", index_label="FID_IID")
        options = {"trait": "y0", "method": "regenie", "loco": "y0.loco"}
    if kind == "stored":
        options |= {"out": "out", "overwrite": True, "report": False}
    alone = run("g.bed", "g.pheno", ["age"], threads=1, **options)
    answers, ask, start = [], Helpers._ask, Helpers.start

    def ready_at_once(helpers):
        monkeypatch.setattr(Helpers, "start", start)
        wait_for(helpers)

    monkeypatch.setattr(Helpers, "start", ready_at_once)
    monkeypatch.setattr(Helpers, "_ask", lambda *given: answers.append(ask(*given)) or answers[-1])
    monkeypatch.setattr("pyspacrt.workflow.cohort_scan._LARGE_BYTES", 0)
    pd.testing.assert_frame_equal(run("g.bed", "g.pheno", ["age"], threads=2, **options), alone, rtol=1e-6)
    assert answers
