import json

import pytest

import pyspacrt as ps
import pyspacrt_r
from validation.__main__ import main
from validation.against_r import records


@pytest.fixture
def fastspa_without_r(monkeypatch, tmp_path):
    def absent(name):
        raise pyspacrt_r.RUnavailableError("R was not found.")

    def run():
        monkeypatch.setattr(pyspacrt_r, "package_version", absent)
        with pytest.raises(SystemExit) as stopped:
            main(["fastspa", "--quick", "--out", str(tmp_path)])
        summary = tmp_path / "fastspa" / "summary.json"
        return stopped.value.code, json.loads(summary.read_text()) if summary.exists() else None

    return run


def test_recorded_results_stand_in_for_r_and_say_so(fastspa_without_r, tmp_path):
    code, summary = fastspa_without_r()
    assert not code and summary["status"] == "passed" and summary["versions"]["SPAtest"] == "3.1.2"
    assert "recorded" in (tmp_path / "index.html").read_text("utf-8")


def test_a_wrong_pvalue_fails_the_study(fastspa_without_r, monkeypatch):
    monkeypatch.setattr(ps, "glm_rr", lambda *data, tail: ps.score_test(*data, family="binomial"))
    code, summary = fastspa_without_r()
    assert code and summary["status"] == "failed"


def test_other_data_is_not_compared_with_the_records(fastspa_without_r, monkeypatch):
    simulate = ps.simulate.gwas
    monkeypatch.setattr(ps.simulate, "gwas", lambda rng: simulate(rng=0))
    assert "not the one recorded" in fastspa_without_r()[0]


def test_with_neither_r_nor_records_a_study_is_skipped(fastspa_without_r, monkeypatch, tmp_path):
    monkeypatch.setattr(records, "FOLDER", tmp_path)
    assert fastspa_without_r()[1]["status"] == "skipped"
