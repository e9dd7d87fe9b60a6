import errno
import fcntl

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
