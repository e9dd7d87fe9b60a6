import subprocess
import sys

import pytest

from pyspacrt.scan.cores import usable_cores


@pytest.mark.slow
def test_after_compile_the_demo_a_gwas_and_a_qtl_study_compile_nothing(cli, tmp_path):
    assert "Compiled: large screens" in cli("compile")
    gwas = "import pyspacrt as ps; ps.run_gwas(*ps.simulate.gwas(rng=0))"
    qtl = "import pyspacrt as ps; ps.simulate.qtl_study('s', 99, 44, rng=1); ps.run_qtl('s/donors', 's/B.bed', out='q')"
    for arguments in (["-m", "pyspacrt", "demo"], ["-c", gwas], ["-c", qtl]):
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True, check=True)
        assert "Compiling" not in done.stderr


@pytest.mark.slow
def test_each_part_for_a_spare_core_compiles_the_kernel_that_runs_wait_for():
    from pyspacrt.scan import first_run, warm_up

    kernels = first_run._large_kernels()
    assert set(kernels) == {*first_run.FOR_SCREENS, *first_run.FOR_VARIANTS}
    for part, kernel in kernels.items():
        getattr(warm_up, part)()
        assert kernel.signatures, part
    assert first_run.has_compiled_before()


@pytest.mark.parametrize("has_compiled", [False, True])
def test_a_scans_processes_start_early_only_once_the_tails_are_compiled(tmp_path, monkeypatch, has_compiled):
    import pyspacrt as ps
    from pyspacrt.workflow import cohort_scan

    started = []
    monkeypatch.setattr(cohort_scan, "_LARGE_BYTES", 0)
    monkeypatch.setattr(cohort_scan, "has_compiled_before", lambda: has_compiled)
    monkeypatch.setattr(cohort_scan.Helpers, "start", lambda helpers: started.append(helpers))
    monkeypatch.setattr("pyspacrt.scan.execute._SECONDS_BEFORE_HELPERS", 1e9)
    ps.simulate.biobank(tmp_path / "b", 300, rng=0)
    ps.run_gwas(tmp_path / "b/exome", tmp_path / "b/traits.tsv", trait="ldl", family="gaussian", threads=2)
    assert bool(started) == has_compiled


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
