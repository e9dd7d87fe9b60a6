import json
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pyspacrt as ps
from pyspacrt.cli import commands
from pyspacrt.scan import job
from pyspacrt.scan.helpers import Helpers
from tests.support.planted_screens import GENES, analyse

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TABLES = ("results", "targets", "group_results", "group_differences", "interactions")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power_at": 1}, "1 is no change"),
        ({"power_at": 2, "alternative": "less"}, "cannot find a fold change of 2"),
        ({"power_at": 0.8, "transform": "log"}, "resampling test of raw counts"),
        ({"groups": "type"}, "no column 'type'.*'kind'"),
        ({"groups": "score"}, "cut a measurement into a few classes"),
        ({"interactions": True, "by": "guide"}, "pairs of targets"),
        ({"modality": "prot"}, "no features of type 'Antibody Capture'"),
    ],
)
def test_what_cannot_be_honoured_is_refused(cell_types, options, message):
    data = cell_types.copy()
    data.obs["score"] = np.arange(len(data)) / 7
    with pytest.raises(ps.InputError, match=message):
        analyse(data, **options)


@pytest.mark.slow
@pytest.mark.parametrize("format", ["tsv", "parquet"])
def test_the_command_in_shards_stores_what_python_gives(combined, tmp_path, format):
    data = combined.copy()
    data.obs["lane"] = data.obs["lane"].map({"x": "007", "y": "=<b>"})
    data.write(tmp_path / "cells.h5ad")
    flags = f"--perturbation target --groups lane --interactions --power-at 0.8 --calibration-pairs 0 --format {format}"
    for shard in ("1/2", "2/2"):
        arguments = ["screen", tmp_path / "cells.h5ad", *flags.split(), "--out", tmp_path / "out", "--shard", shard]
        assert CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False).exit_code == 0
    assert CliRunner().invoke(commands, ["merge", str(tmp_path / "out")], catch_exceptions=False).exit_code == 0
    stored, direct = ps.read_run(tmp_path / "out"), analyse(data, groups="lane", interactions=True, power_at=0.8)
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(stored, name), getattr(direct, name), check_dtype=False, rtol=1e-5)
    assert stored.summary() == direct.summary()
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    headings = re.findall("<h2>(.*?)</h2>", page)
    assert headings[0].startswith("Verdict") and headings[1] == "Targets" and {"Groups", "Interactions"} < set(headings)
    assert "=&lt;b&gt;" in page and "Heatmap of targets" in page
    assert json.loads((tmp_path / "out" / "run.json").read_text())["format_version"] == 1


@pytest.mark.slow
def test_a_run_that_is_stopped_among_its_further_questions_resumes(combined, tmp_path):
    def stop_near_the_end(label, done, total):
        if label == "Testing" and done == total - 2:
            raise KeyboardInterrupt

    asked = {"groups": "lane", "interactions": True, "power_at": 0.8}
    with pytest.raises(KeyboardInterrupt):
        analyse(combined, out=tmp_path, progress=stop_near_the_end, **asked)
    left = []
    resumed = analyse(combined, out=tmp_path, progress=lambda *shown: left.append(shown), **asked)
    assert {total for label, _, total in left if label == "Testing"} <= {2, 3}
    direct = analyse(combined, **asked)
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(resumed, name), getattr(direct, name), check_dtype=False, rtol=1e-5)


@pytest.mark.parametrize("question", [{"interactions": True}, {"gene_sets": {"first": GENES[:10]}}])
def test_further_questions_leave_a_large_budget_to_the_helpers(combined, question, monkeypatch):
    counts = []
    monkeypatch.setattr(job, "Helpers", lambda count, *given: counts.append(count) or Helpers(0, *given))
    analyse(combined, threads=2, memory="4G", **question)
    assert counts == [1]
