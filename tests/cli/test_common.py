import os
import subprocess
import sys

import pytest

import pyspacrt as ps


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_no_console_fails_a_finished_run(encoding, tmp_path):
    cells = ps.simulate.perturb_seq(n_genes=20, n_targets=3, n_controls=200, rng=0)
    out = tmp_path / "結果"
    ps.analyze_screen(cells.counts, cells=cells.obs, perturbation="target", covariates=[], out=out, report=False)
    command = [sys.executable, "-m", "pyspacrt", "report", out]
    done = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": encoding}, capture_output=True)
    assert done.returncode == 0 and b"report.html" in done.stdout
