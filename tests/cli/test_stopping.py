import signal
import subprocess
import sys
import time

import pytest

from pyspacrt.scan.folder import RunFolder
from pyspacrt.scan.lock import folder_lock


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
