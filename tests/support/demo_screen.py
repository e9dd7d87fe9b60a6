"""The demo's files, and the command that analyses them."""

import pytest

from pyspacrt.cli.demo import write_inputs


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("screen") / "run1"
    write_inputs(folder)
    return folder


@pytest.fixture
def screen(cli, inputs, tmp_path):
    """Runs `pyspacrt screen` on the demo's data, and returns the output folder."""

    def run(*options, counts=(inputs,), out="out", guides=inputs / "guides.csv", fails=None):
        arguments = (
            *counts,
            *(["--guides", guides] if guides else []),
            "--no-report",
            "--calibration-pairs",
            50,
            *options,
        )
        output = cli("screen", *arguments, "--out", tmp_path / out, fails=bool(fails))
        assert (fails or "") in output, output
        return tmp_path / out

    return run
