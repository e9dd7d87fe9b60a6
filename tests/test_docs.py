import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(language):
    return [
        code for page in PAGES for code in re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    ]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("code", examples("python"), ids=lambda code: code.splitlines()[-1][:40])
def test_python_examples_run(code, request, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if "lowmoi_example_data" in code:
        request.getfixturevalue("needs_r")("sceptre")
        shutil.copy(request.getfixturevalue("shared") / "data" / "papalexi" / "lowmoi_example_data.rda", tmp_path)
    exec(code, {})
    assert re.search(r"\d", capsys.readouterr().out)


def test_the_r_example_finds_stat1(needs_r, shared, tmp_path):
    needs_r("reticulate", "Matrix")
    (code,) = (code for code in examples("r") if "lowmoi_example_data" in code)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("R_")}
    options = {
        "env": environment | {"R_LIBS": str(tmp_path), "RETICULATE_PYTHON": sys.executable},
        "check": True,
        "capture_output": True,
        "text": True,
    }
    subprocess.run(["R", "CMD", "INSTALL", "-l", tmp_path, ROOT / "r_bridge" / "rpkg"], **options)
    output = subprocess.run(["Rscript", "-"], input=code, cwd=shared / "data" / "papalexi", **options).stdout
    assert re.search(r"STAT1 +STAT1 +0.29\d+ +2.027\d+e-134", output)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page, target)
