"""Two runs at once, Ctrl-C, and files that claim more than they hold."""

import errno
import fcntl
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest

import pyspacrt as ps
from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.lock import folder_lock

DATA = ps.simulate.gwas(2000, rng=0)
BUSY = "Another run is writing"


@pytest.mark.slow
def test_a_second_run_is_refused_and_changes_nothing(screen, cli, tmp_path):
    out = screen("--shard", "1/2")
    before = {path: path.read_bytes() for path in out.rglob("*.*")}
    with folder_lock(out, None):
        screen("--overwrite", fails=BUSY)
        screen("--shard", "2/2", fails=BUSY)
        assert BUSY in cli("merge", out, fails=True)
        with pytest.raises(ps.InputError, match=BUSY):
            ps.run_gwas(*DATA, out=out, overwrite=True)
    assert before == {path: path.read_bytes() for path in out.rglob("*.*")}


@pytest.mark.slow
def test_shards_share_a_folder_but_none_runs_twice(screen, cli, tmp_path):
    with folder_lock(tmp_path / "out", (1, 2)):
        out = screen("--shard", "2/2")
        screen("--shard", "1/2", fails=BUSY)
        screen(fails=BUSY)
        assert BUSY in cli("merge", out, fails=True)
    screen("--shard", "1/2")
    cli("merge", out)
    assert not list(out.glob(".*"))


def test_shards_that_start_together_must_be_of_one_run(tmp_path):
    first, second = RunFolder(tmp_path), RunFolder(tmp_path)
    first.admit("gwas", {"tail": "exact"}, [], False)
    second.admit("gwas", {"tail": "normal"}, [], False)
    first.begin(blocks=2)
    with pytest.raises(ps.InputError, match="different settings"):
        second.begin(blocks=2)


def test_a_refused_input_leaves_no_folder(tmp_path):
    with pytest.raises(ps.InputError):
        ps.run_gwas(DATA.x, DATA.y[1:], out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with pytest.warns(UserWarning, match="without locks"):
        assert len(ps.run_gwas(*DATA, out=tmp_path / "out", report=False)) == 1


def interrupted(command, is_ready):
    """The exit status and messages of a process that would run for hours."""
    process = subprocess.Popen(
        [sys.executable, *map(str, command)],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while not is_ready() and process.poll() is None:
            time.sleep(0.02)
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        return process.communicate(timeout=60)[1], process.returncode
    finally:
        process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_says_how_to_resume_and_frees_the_folder(inputs, tmp_path, threads):
    out, endless = tmp_path / "out", ("--test", "dcrt", "--n-resamples", 10**9, "--threads", threads)
    command = "-m", "pyspacrt", "screen", inputs, "--guides", inputs / "guides.csv", *endless, "--out", out
    messages, status = interrupted(command, (out / "run.json").exists)
    assert status == 130 and messages.count("run the same command again") == 1 and "Traceback" not in messages
    with folder_lock(out, None):
        assert not RunFolder(out).manifest["complete"]


@pytest.mark.slow
def test_ctrl_c_ends_a_call_that_never_returns_to_python(tmp_path):
    code = f"""
import hashlib
from pyspacrt.cli import stopping
stopping.end_soon_after_interrupt()
open({str(tmp_path / "ready")!r}, "w")
hashlib.pbkdf2_hmac("sha512", b"", b"salt", 2**31 - 1, 2**20)
"""
    assert interrupted(("-c", code), (tmp_path / "ready").exists)[1] == 130


@pytest.mark.parametrize("claims", ["barcodes", "features", "both", "indptr"])
def test_an_h5_file_is_refused_before_its_claims_are_read(tmp_path, monkeypatch, claims):
    cells = 99_000_000 if claims == "both" else 1
    sizes = {"barcodes": cells, "indptr": cells + 1, "features": 1} | {claims: 9_000_000}
    with h5py.File(path := tmp_path / "counts.h5", "w") as file:
        group = file.create_group("matrix")
        group["data"], group["indices"], group["shape"] = [1], [0], [1, cells]
        group.create_dataset("indptr", (sizes["indptr"],), "i8")
        group.create_dataset("barcodes", (sizes["barcodes"],), "S18")
        for name in ("id", "name", "feature_type"):
            group.create_dataset(f"features/{name}", (sizes["features"],), "S8")
    read, largest = h5py.Dataset.__getitem__, [0]

    def watched(dataset, *arguments, **options):
        largest.append(dataset.size)
        return read(dataset, *arguments, **options) if dataset.size < 10 else np.empty(0)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", watched)
    with pytest.raises(ps.InputError, match="damaged|labels"):
        ps.assign_guides(path)
    assert max(largest) < 10
