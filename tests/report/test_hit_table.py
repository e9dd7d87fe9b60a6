import json
import os
import re
import shutil
import subprocess

import pytest

import pyspacrt as ps

PROBE = """<script type="module">
const cells = (column) => [...document.querySelectorAll("#hits tbody tr")].map((row) => row.cells[column].textContent);
const seen = { first: cells(0) };
document.querySelectorAll("#hits th button")[3].click();
seen.folds = cells(3);
const search = document.getElementById("hit-search");
search.value = "t1";
search.dispatchEvent(new Event("input"));
document.getElementById("hit-significant").click();
seen.filtered = [cells(0), cells(1), cells(9)];
document.title = "SEEN" + encodeURIComponent(JSON.stringify(seen));
</script>"""


@pytest.mark.slow
def test_the_hit_table_sorts_and_filters_and_names_stay_text(small, tmp_path):
    from urllib.parse import unquote

    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    hostile = "</script><img src=x onerror=alert(1)>"
    small.genes.var_names = ["G0", hostile, *small.genes.var_names[2:]]
    study = ps.analyze_screen(small.genes, guides=small.guides, guide_counts=small.umis, covariates=["lane"], fdr=0.001)
    page = study.report(tmp_path / "report.html").read_text("utf-8")
    assert "Knockdown of each target" in page and not re.search(r"(src|href)=\"(?!data:)", page)
    (tmp_path / "probed.html").write_text(page.replace("</body>", PROBE + "</body>"), "utf-8")
    quiet = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-sync"]
    quiet += ["--disable-component-update", *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)]
    arguments = [browser, "--headless", *quiet, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    shown = subprocess.run(
        [*arguments, (tmp_path / "probed.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    seen = json.loads(unquote(re.search("<title>SEEN(.*?)</title>", shown.stdout)[1]))
    folds = list(map(float, seen["folds"]))
    assert len(seen["first"]) == 100 and set(seen["first"][:2]) == {"G0", hostile}
    assert folds == sorted(folds) and folds[0] == pytest.approx(study.results["fold_change"].min(), abs=0.001)
    assert seen["filtered"] == [[hostile], ["T1"], ["⚑ g2"]]
