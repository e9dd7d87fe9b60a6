"""Many traits: truncated results, several passes, and tables that are read a pass at a time."""

import gc
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pyspacrt as ps
from pyspacrt.gwas import passes
from pyspacrt.gwas.null_models.all_traits import NullModels
from pyspacrt.io.tables import long_table
from pyspacrt.workflow import cohort_scan
from validation.simulators.workloads import write_cohort

TRAITS = 36


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The first 20 traits are binary. The table is long enough to be read in pieces."""
    folder, rng = tmp_path_factory.mktemp("phenome"), np.random.default_rng(0)
    people = write_cohort(folder / "g", 800, 120)
    (folder / "g.bim").write_text("".join(f"{1 + k // 60} v{k} 0 {k + 1} G A\n" for k in range(120)))
    traits = np.column_stack([rng.binomial(1, 0.3, (800, 20)), rng.normal(size=(800, TRAITS - 20)).round(4)])
    table = pd.DataFrame(np.where(rng.random(traits.shape) < 0.1, np.nan, traits), people.index).add_prefix("t")
    table.assign(age=people["age"], remark="x" * 12_000).to_csv(folder / "long.tsv", sep="\t", na_rep="NA")
    table.assign(age=people["age"]).to_csv(folder / "short.tsv", sep="\t", na_rep="NA")
    return folder


def scan(files, table="short.tsv", **options):
    options = {"trait": f"t0-t{TRAITS - 1}", "family": "auto", "tail": "normal", "threads": 1} | options
    return ps.run_gwas(files / "g.bed", files / table, ["age"], **options)


@pytest.fixture
def in_three_passes(monkeypatch):
    monkeypatch.setattr(cohort_scan, "schedule", lambda *_: passes.Schedule(passes.PANEL, 1, 0))


@pytest.fixture(scope="module")
def whole(files):
    return scan(files)


@pytest.mark.parametrize("stored", [False, True])
def test_passes_and_a_long_table_change_nothing(files, whole, in_three_passes, tmp_path, stored):
    assert isinstance(long_table.open_long_table(files / "long.tsv", ["IID"]), long_table.LongTable)
    options = {"out": tmp_path, "report": False} if stored else {}
    found = scan(files, "long.tsv", **options)
    pd.testing.assert_frame_equal(found.astype(whole.dtypes), whole, rtol=1e-5, check_categorical=False)
    assert found.attrs["notes"] == whole.attrs["notes"]


def test_a_long_table_may_have_line_breaks_in_quoted_cells(files, whole, tmp_path):
    table = pd.read_csv(files / "short.tsv", sep="\t")
    remarks = np.where(table.index < 100, "none", "x" * 4000 + "\n" + "y" * 4000 + "\n" + "z" * 4000)
    table.assign(remark=remarks).to_csv(tmp_path / "remarks.csv", index=False)
    np.testing.assert_allclose(scan(files, tmp_path / "remarks.csv")["p_value"], whole["p_value"], rtol=1e-6)


def test_a_run_resumes_in_other_passes(files, whole, tmp_path, monkeypatch):
    def stop(_step, done, blocks):
        if done == blocks:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(cohort_scan, "schedule", lambda *_: passes.Schedule(passes.PANEL, 1, 0))
        scan(files, out=tmp_path, report=False, progress=stop)
    np.testing.assert_allclose(scan(files, out=tmp_path, report=False)["p_value"], whole["p_value"], rtol=1e-5)


def test_an_absent_trait_of_a_later_pass_is_refused_at_once(files, tmp_path):
    with pytest.raises(ValueError, match="t36"):
        scan(files, "long.tsv", trait=f"t0-t{TRAITS}", out=tmp_path)
    assert not list(tmp_path.glob("*/*.npz"))


def test_a_budget_takes_fewer_traits_a_pass_or_is_refused(files, monkeypatch):
    with pytest.raises(ValueError, match=r"16 traits of 800 samples at a time; raise it to") as refusal:
        scan(files, memory="410M")
    chosen = []
    monkeypatch.setattr(passes, "_BYTES_A_TALLY", 4 << 20)
    monkeypatch.setattr(cohort_scan, "schedule", lambda *given: chosen.append(passes.schedule(*given)) or chosen[-1])
    with pytest.raises(ValueError) as refusal:
        scan(files, memory="410M")
    for memory in (re.search(r"to (\d+M)", str(refusal.value))[1], "8G"):
        scan(files, memory=memory, region="1:1-3")
    assert chosen[0].traits < chosen[1].traits == TRAITS


def test_a_truncated_run_still_describes_every_test(files, cli, tmp_path):
    given = "gwas", files / "g.bed", "--pheno", files / "short.tsv", "--trait", "t0-t2", "--covariates", "age"
    said = [cli(*given, *more, "--out", tmp_path / name) for name, more in (("all", ()), ("few", ("--max-p", 0.01)))]
    lines = [[line for line in text.splitlines() if "inflation" in line] for text in said]
    assert lines[0] and lines[0] == lines[1]
    every, few = (ps.read_run(tmp_path / name).results for name in ("all", "few"))
    assert len(few) == (every["p_value"] < 0.01).sum() < 20
    (tmp_path / "few" / "report.html").unlink()
    cli("report", tmp_path / "few")
    assert (tmp_path / "few" / "report.html").exists()
    for truncated in (tmp_path / "few", tmp_path / "few" / "results.tsv", few):
        with pytest.raises(ValueError, match="max.p"):
            ps.meta_analyze([tmp_path / "all", truncated], trait="t0")
    with pytest.raises(ValueError, match="max.p"):
        ps.plots.qq(few)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "gaussian"},
        {"family": "binomial"},
        {"family": "negative_binomial"},
        {"family": "gaussian", "method": "spamix"},
        {"family": "gaussian", "method": "saige", "grm": True},
        {"family": "binomial", "method": "saige", "grm": True},
        {"family": "binomial", "method": "spagrm", "grm": True},
        {"family": "binomial", "method": "spacox", "time": "time"},
        {"family": "binomial", "method": "spage", "environment": "x0"},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_a_fit_leaves_no_design_in_a_reference_cycle(options, monkeypatch):
    """The command collects garbage so seldom that each trait's copy would stay to the end."""
    n, rng = 3000, np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(n, 20))).add_prefix("x").assign(time=rng.exponential(size=n))
    table["y"] = rng.gamma(4, size=n) if options["family"] == "gaussian" else rng.binomial(1, 0.3, n)
    table["with_a_gap"] = table["y"].mask(table.index == 0)
    options = options | ({"grm": sparse.block_diag([[[1, 0.5], [0.5, 1]]] * (n // 2))} if "grm" in options else {})
    freed, fit = [], NullModels.fit

    def measured_fit(*arguments):
        gc.collect()
        gc.disable()
        tracemalloc.start()
        try:
            models = fit(*arguments)
            held = tracemalloc.get_traced_memory()[0]
            gc.collect()
            freed.append(held - tracemalloc.get_traced_memory()[0])
        finally:
            tracemalloc.stop()
            gc.enable()
        return models

    given = rng.binomial(2, 0.3, (n, 1)), table, [f"x{k}" for k in range(20)]
    options = options | {"trait": ["y", "with_a_gap"], "threads": 1, "tail": "normal"}
    ps.run_gwas(*given, **options)  # Compiling leaves garbage of its own.
    monkeypatch.setattr(NullModels, "fit", measured_fit)
    ps.run_gwas(*given, **options)
    assert freed[0] < n * 20 * 8 / 2
