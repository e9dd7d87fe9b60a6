import re
import shutil

import pytest

from tools.examples import PAGES, examples_of, outputs_of, public_files_of

NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?(?!\w)")


def examples(language):
    pattern = re.compile(rf"```{language}\n(.*?)```", re.DOTALL)
    return [code for page in PAGES for code in pattern.findall(page.read_text("utf-8"))]


def agrees(shown, printed):
    """Words and whole numbers must be the same. A rounded number may differ by 2%, or by one in its last digit."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    for ours, theirs in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        digits, _, exponent = ours.partition("e")
        last_digit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        expected, found = (float(number.replace(",", "")) for number in (ours, theirs))
        is_rounded = bool(set(ours + theirs) & set(".e"))
        if abs(found - expected) > is_rounded * max(1.01 * last_digit * ("." in ours), 0.02 * abs(expected)):
            return False
    return True


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [
        ("rs7  1,948 cells, p = 1.2e-20", True),
        ("rs7 1,948 cells, p = 1.3e-20", True),
        ("rs7 1,948 cells, p = 1.5e-20", False),
        ("rs7 1,948 cells, p = 1.2e-21", False),
        ("rs7 1,949 cells, p = 1.2e-20", False),
        ("rs8 1,948 cells, p = 1.2e-20", False),
    ],
)
def test_outputs_are_compared_by_their_words_and_values(printed, is_same):
    assert agrees("rs7 1,948 cells, p = 1.2e-20", printed) == is_same


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples_of(page)], ids=lambda page: page.name)
def test_examples_print_what_the_page_shows(page, request, tmp_path, monkeypatch):
    """`python -m tools.examples` renews the pages."""
    monkeypatch.chdir(tmp_path)
    if any("pyspacrt_r" in example.code for example in examples_of(page)):
        request.getfixturevalue("needs_r")("sceptre")
    if any("plink2" in example.code for example in examples_of(page)) and not shutil.which("plink2"):
        pytest.skip("plink2 is not installed")
    data = request.getfixturevalue("shared") / "data" if public_files_of(page) else None
    for example, printed in outputs_of(page, data):
        assert agrees(example.shown or "", printed), f"{example.code}\nprinted:\n{printed}"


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
