"""The part of a screen's report in which a reader picks a target, and sees its guides, knockdown and top genes."""

import json
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from pyspacrt.report import page
from pyspacrt.scan.outcomes import plain_text
from pyspacrt.scan.shrinkage import SHRUNK

_STRENGTH = "neg_log_10_p_value"
_MOST_GENES, _FEWEST_GENES = 15, 3
_MOST_GENE_ROWS = 40_000
"""In all. A row takes about 40 bytes, and a screen of many targets lists fewer genes for each."""
_MOST_TARGETS = 20_000
_MOST_GUIDES = 12
TARGET_EFFECTS = {
    "n_significant": "hits",
    "effect_size": "effect size",
    "effect_size_lower": "95% from",
    "effect_size_upper": "to",
}
"""The headings of a target's effects on other genes."""
_TARGET = {
    "n_trt": "cells",
    "own_fold_change": "its own gene's fold change",
    "own_p_value": "p-value of that",
    **TARGET_EFFECTS,
    "q_value": "q-value",
}
_GUIDES = {
    "grna_id": "guide",
    "n_trt": "cells",
    "own_fold_change": "own gene's fold change",
    "n_significant": "top hits that it shows",
    "relative_effect": "strength, of the best guide's",
    "verdict": "",
}
_GENES = {
    "gene": "gene",
    "fold_change": "fold change",
    "fold_change_lower": "95% from",
    "fold_change_upper": "to",
    SHRUNK: "shrunk log2",
    "q_value": "q-value",
}
_CONTROLS = (
    '<p><label>Target: <input id="target-name" list="target-names" autocomplete="off"></label></p>'
    '<datalist id="target-names"></datalist><div id="target-view" aria-live="polite"></div>'
)


class TopGenes:
    """Gathers each target's strongest pairs with p < 0.01, from pieces of the results."""

    def __init__(self, n_targets: int) -> None:
        self._size = int(np.clip(_MOST_GENE_ROWS // max(n_targets, 1), _FEWEST_GENES, _MOST_GENES))
        self.rows = pd.DataFrame()

    def add(self, results: pd.DataFrame) -> None:
        columns = ["response_id", "grna_target", _STRENGTH, *(name for name in _GENES if name in results)]
        strong = plain_text(results.loc[results[_STRENGTH] > 2, columns])
        pooled = pd.concat([self.rows, strong]) if len(self.rows) else strong
        pooled = pooled.sort_values(_STRENGTH, ascending=False, kind="stable")
        self.rows = pooled.groupby("grna_target", sort=False).head(self._size)


def target_picker(targets: pd.DataFrame, guides: pd.DataFrame, top_genes: pd.DataFrame) -> list[str]:
    """`targets` are the real ones, the strongest first. In `top_genes`, `response_id` has the names to show."""
    if targets.empty:
        return []
    shown = targets.head(_MOST_TARGETS)
    codes, gene_names = pd.factorize(top_genes["response_id"])
    genes_of = _rows_by_target(top_genes.assign(gene=codes), _GENES)
    guides_of = {}
    if len(guides):
        verdicts = np.select([guides["looks_dead"], guides["agrees"] == "no"], ["looks dead", "disagrees"], "")
        listed = guides.assign(verdict=verdicts).groupby("grna_target", sort=False).head(_MOST_GUIDES)
        guides_of = _rows_by_target(listed, _GUIDES)
    entries = [
        [name, facts, guides_of.get(name, []), genes_of.get(name, [])]
        for name, facts in zip(shown["grna_target"], _rows(shown, _TARGET), strict=True)
    ]
    columns = {
        "target": [heading for name, heading in _TARGET.items() if name in shown],
        "guides": list(_GUIDES.values()),
        "genes": [heading for name, heading in _GENES.items() if name in top_genes or name == "gene"],
    }
    data = json.dumps({"genes": list(gene_names), "columns": columns, "targets": entries}, separators=(",", ":"))
    # Without a "<", no name can end the script element.
    data = data.replace("<", "\\u003c")
    script = resources.files(__package__).joinpath("target_picker.js").read_text("utf-8")
    body = [page.heading("One target", 3)]
    if len(shown) < len(targets):
        body.append(page.paragraph(f"These are the {len(shown):,} strongest targets."))
    elements = (
        f'<script type="application/json" id="target-data">{data}</script><script type="module">{script}</script>'
    )
    return [*body, _CONTROLS + elements]


def _rows(frame: pd.DataFrame, headings: dict[str, str]) -> list[list[Any]]:
    """Those columns that the frame has, as JSON's values. Decimals keep two digits, and NaN is empty."""
    columns = []
    for name in headings:
        if name in frame:
            values = frame[name].tolist()
            if frame[name].dtype.kind == "f":
                values = [float(f"{value:.2g}") if np.isfinite(value) else "" for value in values]
            columns.append(values)
    return list(map(list, zip(*columns, strict=True)))


def _rows_by_target(frame: pd.DataFrame, headings: dict[str, str]) -> dict[str, list[list[Any]]]:
    by_target: dict[str, list[list[Any]]] = {}
    for target, row in zip(frame["grna_target"], _rows(frame, headings), strict=True):
        by_target.setdefault(target, []).append(row)
    return by_target
