import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(language, pages=PAGES):
    return [
        code for page in pages for code in re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples("python", [page])], ids=lambda page: page.name)
def test_python_examples_run(page, request, tmp_path, monkeypatch, capsys):
    """A page's examples follow on from each other."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in examples("python", [page]):
        if "pyspacrt_r" in code:
            request.getfixturevalue("needs_r")("sceptre")
        if "lowmoi_example_data" in code:
            shutil.copy(request.getfixturevalue("shared") / "data" / "papalexi" / "lowmoi_example_data.rda", tmp_path)
        exec(code, names)
    assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.slow
def test_the_r_example_takes_a_sceptre_object_to_a_report(rscript, shared, tmp_path):
    (code,) = (code for code in examples("r") if "lowmoi_example_data" in code)
    shutil.copy(shared / "data" / "papalexi" / "lowmoi_example_data.rda", tmp_path)
    assert "Positive controls: 9 of 9" in rscript(code, "sceptre")
    assert "STAT1" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_r_example_of_a_gwas_finds_its_variant(rscript):
    (code,) = (code for code in examples("r") if "run_gwas" in code)
    assert "rs7" in rscript(code)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert target.startswith("https://") or (page.parent / target).exists(), (page, target)
