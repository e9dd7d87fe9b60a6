import errno
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import pyspacrt as ps
from pyspacrt.scan.folder import RunFolder

TABLES = "results.tsv", "calibration.tsv", "power.tsv"


def content(folder):
    return [(folder / name).read_bytes() for name in TABLES]


def assert_same_across_processes(folder, other):
    # A kernel that was just compiled may add in another order than its cached copy, which moves the last digits.
    for name in TABLES:
        pd.testing.assert_frame_equal(
            *(pd.read_csv(own / name, sep="\t") for own in (folder, other)), rtol=1e-7, atol=0
        )


@pytest.mark.slow
def test_a_full_disk_resumes_without_redoing_blocks_and_nothing_else_is_let_in(screen, inputs, monkeypatch):
    expected, saved, save = content(screen(out="whole")), [], RunFolder.save_block

    def fill_up_once(folder, number, frame):
        saved.append(number)
        if len(saved) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        save(folder, number, frame)

    monkeypatch.setattr(RunFolder, "save_block", fill_up_once)
    out = screen("--threads", 1, fails="Free some disk space")
    assert not (out / "results.tsv").exists()
    screen("--threshold", 6, fails="different settings (threshold)")
    screen("--cells", inputs / "cells.csv", fails="different inputs")
    assert content(screen("--threads", 2)) == expected and sorted(saved) == [0, 1, 2, 2, 3, 4, 5]
    screen(fails="--overwrite")
    screen("--overwrite", "--min-umis", 10**9, fails="No cell passes")
    assert content(out) == expected != content(screen("--overwrite", "--threshold", 40))


@pytest.mark.slow
def test_a_killed_process_resumes(screen, inputs, tmp_path):
    slow = "--test", "dcrt", "--n-resamples", "300"
    arguments = (
        "screen",
        inputs,
        "--guides",
        inputs / "guides.csv",
        "--calibration-pairs",
        "50",
        *slow,
        "--threads",
        "1",
    )
    process = subprocess.Popen([sys.executable, "-m", "pyspacrt", *arguments, "--out", tmp_path / "out"])
    while not any((tmp_path / "out").glob("*/*.npz")) and process.poll() is None:
        time.sleep(0.005)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert_same_across_processes(screen(*slow), screen(*slow, out="whole"))


@pytest.mark.slow
def test_shards_merge_into_the_same_table(screen, cli, tmp_path):
    screen("--shard", "1/3")
    out = screen("--shard", "3/3")
    assert "blocks are missing" in cli("merge", out, fails=True)
    cli("merge", out, screen("--shard", "2/3", out="elsewhere"))
    assert content(out) == content(screen(out="whole"))


@pytest.mark.slow
def test_parquet_holds_the_same_table(screen, cli):
    out = screen("--format", "parquet")
    text = pd.read_csv(screen(out="text") / "results.tsv", sep="\t")
    pd.testing.assert_frame_equal(pd.read_parquet(out / "results.parquet"), text, rtol=1e-10, check_dtype=False)
    assert "1,280" in cli("report", out)


@pytest.mark.slow
def test_a_newer_format_is_refused(screen, cli):
    manifest = screen() / "run.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 2}))
    assert "newer pyspacrt" in cli("report", manifest.parent, fails=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_dask_gives_the_same_table_with_a_worker_killed_mid_run(screen, tmp_path):
    slow = "--test", "dcrt", "--n-resamples", 300
    expected = screen(*slow, out="threads")
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def kill_after_the_first_block():
            deadline = time.time() + 120
            while not any((tmp_path / "out").glob("*/*.npz")) and time.time() < deadline:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            return not (tmp_path / "out" / "results.tsv").exists()

        with ThreadPoolExecutor() as pool:
            killed_in_time = pool.submit(kill_after_the_first_block)
            assert_same_across_processes(screen(*slow, "--scheduler", cluster.scheduler_address), expected)
            assert killed_in_time.result()
        data = ps.simulate.screen(1000, 9, 9, 20, prevalence=0.1, rng=0)._asdict()
        pd.testing.assert_frame_equal(ps.run_screen(**data, client=client), ps.run_screen(**data))
        once = {"cells": (labelled := ps.simulate.perturb_seq(9, 9, n_controls=2000, n_batches=2, rng=0)).obs}
        once |= {"perturbation": "target", "gene_fit": "once"}
        pd.testing.assert_frame_equal(
            *(ps.analyze_screen(labelled.counts, **once, client=own).results for own in (client, None))
        )
        x, y, z = ps.simulate.gwas(2000, odds_ratio=6, rng=0)
        pd.testing.assert_frame_equal(ps.run_gwas(x, y, z, client=client), ps.run_gwas(x, y, z))
