import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_damaged_file_gives_a_result_or_a_clear_error():
    """In a process of its own, whose memory and time are capped."""
    one_thread = dict.fromkeys(["OPENBLAS_NUM_THREADS", "MALLOC_ARENA_MAX"], "1")
    command = sys.executable, "-m", "tests.io.fuzzing", "200"
    done = subprocess.run(command, cwd=Path(__file__).parents[2], env=os.environ | one_thread, capture_output=True)
    assert (done.returncode, done.stdout.decode()) == (0, "0 kinds of fault\n"), done.stderr.decode(errors="replace")[
        -3000:
    ]
