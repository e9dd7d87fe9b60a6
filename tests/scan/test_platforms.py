"""Other systems, as far as this one can stand in for them; and the first run."""

import inspect
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import special

import pyspacrt as ps
from pyspacrt.scan import lock
from pyspacrt.scan.cores import usable_cores
from pyspacrt.tails.sides import normal_scores


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"proc/self/cgroup": "0::/", "sys/fs/cgroup/cpu.max": "250000 100000"}, 3),
        ({"proc/self/cgroup": "0::/", "sys/fs/cgroup/cpu.max": "max 100000"}, 64),
        (
            {
                "proc/self/cgroup": "0::/jobs/7",
                "sys/fs/cgroup/jobs/cpu.max": "400000 100000",
                "sys/fs/cgroup/jobs/7/cpu.max": "max 100000",
            },
            4,
        ),
        (
            {
                "proc/self/cgroup": "5:memory:/docker/a\n4:cpu,cpuacct:/docker/a",
                "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "50000\n",
                "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
            },
            1,
        ),
        ({}, 64),
    ],
)
def test_threads_follow_the_control_group_s_quota(files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_cores(tmp_path) == cores


def test_the_library_that_locks_on_windows_keeps_the_same_rules(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "IS_WINDOWS", True)
    with lock.folder_lock(tmp_path, (1, 2)), lock.folder_lock(tmp_path, (2, 2)):
        for shard in (None, (1, 2)):
            with pytest.raises(ps.InputError, match="Another run is writing"), lock.folder_lock(tmp_path, shard):
                pass
    with lock.folder_lock(tmp_path, None), lock.manifest_lock(tmp_path):
        pass
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_no_console_fails_a_finished_run(encoding, tmp_path):
    cells = ps.simulate.perturb_seq(n_genes=20, n_targets=3, n_controls=200, rng=0)
    out = tmp_path / "結果"
    ps.analyze_screen(cells.counts, cells=cells.obs, perturbation="target", covariates=[], out=out, report=False)
    command = [sys.executable, "-m", "pyspacrt", "report", out]
    done = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": encoding}, capture_output=True)
    assert done.returncode == 0 and b"report.html" in done.stdout


@pytest.mark.slow
def test_without_pgenlib_only_pgen_is_refused(tmp_path, monkeypatch):
    from pyspacrt.cli import exercises

    monkeypatch.chdir(tmp_path)
    calls, people = exercises._cohort()
    names = exercises._write_genotypes(calls, people["IID"].tolist())
    found = [ps.run_gwas(name, people, trait="case", threads=1)["p_value"] for name in names]
    assert len(names) == 6 and all(np.allclose(other, found[0], rtol=1e-6) for other in found)
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    assert len(ps.run_gwas("a.bed", people, trait="case")) == 300
    os.utime("b.pgen", (0, 0))
    with pytest.raises(ImportError, match=r"plink2 --make-bed.*pyspacrt\[pgen\]"):
        ps.run_gwas("b.pgen", people, trait="case")


@pytest.mark.parametrize("name", ["analyze_screen", "run_gwas", "run_set_tests", "meta_analyze"])
def test_signatures_say_what_may_be_given(name):
    types = {key: str(value.annotation) for key, value in inspect.signature(getattr(ps, name)).parameters.items()}
    assert types["out"] == "str | Path | None" and types["format"] == "Literal['tsv', 'parquet']"
    assert [key for key, text in types.items() if "Any" in text] == []


def test_normal_scores_invert_the_normal_tail():
    logs = -np.geomspace(1e-12, 1e9, 400)
    assert normal_scores(logs, "greater") == pytest.approx(-special.ndtri_exp(logs), rel=1e-9, abs=1e-12)
    assert normal_scores(logs) == pytest.approx(-special.ndtri_exp(logs - np.log(2)), rel=1e-9, abs=1e-12)
    assert normal_scores(0.0) == 0 and np.isnan(normal_scores(np.nan))


@pytest.mark.slow
def test_after_compile_the_demo_and_a_gwas_compile_nothing(cli, tmp_path):
    assert "Compiled: large screens" in cli("compile")
    gwas = "import pyspacrt as ps; ps.run_gwas(*ps.simulate.gwas(rng=0))"
    for arguments in (["-m", "pyspacrt", "demo"], ["-c", gwas]):
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True, check=True)
        assert "Compiling" not in done.stderr


def test_a_first_run_says_that_it_compiles(capsys):
    from pyspacrt.kernels.cache import before_compiling
    from pyspacrt.scan.first_run import first_run_help

    for progress, expected in ((None, "Compiling kernels"), (True, "kernel 2, usable cores"), (False, "")):
        with first_run_help(1, progress):
            for _ in range(2):
                before_compiling[-1](usable_cores)
        said = capsys.readouterr().err
        assert expected in said and bool(said) == bool(expected)
    assert before_compiling == []


@pytest.mark.slow
def test_the_demo_needs_no_exact_tail_which_is_the_largest_kernel(cli, tmp_path, monkeypatch):
    from pyspacrt.tails import engine

    exact, compared, calls = engine._exact, engine.ladder.compared_with_exact, []
    monkeypatch.setattr(engine, "_exact", lambda *arguments: calls.append(1) or exact(*arguments))
    monkeypatch.setattr(engine.ladder, "compared_with_exact", lambda *given: calls.extend(given[1]) or compared(*given))
    assert "5 of 5 found" in cli("demo", "--out", tmp_path / "smooth")
    assert not calls
    monkeypatch.setattr(engine.ladder, "SMOOTH_SKEW", 0.0)
    cli("demo", "--out", tmp_path / "checked")
    assert len(calls) > 20
    assert (tmp_path / "smooth/results.tsv").read_text() == (tmp_path / "checked/results.tsv").read_text()
