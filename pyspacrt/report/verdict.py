"""Whether a screen can be trusted, and why. It is green only if every table passed a check that could fail."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from pyspacrt import _checks
from pyspacrt.report import page
from pyspacrt.report.digest import Digest

GOOD, DOUBTFUL, BAD = range(3)
_HEADLINES = ("This screen passes its checks.", "Read this screen with care.", "Do not trust this screen's hits yet.")
TITLES = {
    "results": "pairs",
    "targets": "targets",
    "gene_sets": "gene sets",
    "group_results": "tests within groups",
    "group_differences": "differences between groups",
    "interactions": "interactions",
}
NEGATIVE_CONTROLS = {
    "results": "calibration",
    "gene_sets": "gene_set_calibration",
    "group_results": "group_calibration",
    "group_differences": "group_difference_calibration",
    "interactions": "interaction_calibration",
}
"""The table that checks each."""
_SAME_VARIANCES = {"targets": "results", "interactions": "results", "group_differences": "group_results"}
"""Where samples are the units, these tables rest on the variances of another."""
_FALSE_DISCOVERIES = 3
_STAND_INS = {
    "guides": "guides that do nothing",
    "samples": "replicate samples",
    "cells": "random sets of cells",
}
"""What stands in for a target, in each kind of check."""


class Finding(NamedTuple):
    grade: int
    text: str


class Calibration(NamedTuple):
    """Of the negative controls that could be tested."""

    tested: float
    small: float
    """With p < 0.01."""
    discoveries: int
    kind: str
    """What they are: "guides", "samples", or random sets of "cells"."""
    worst: str = ""
    """The sample with most of the small p-values."""

    @classmethod
    def of(cls, null: Digest | None, kind: str) -> "Calibration":
        if null is None:
            return cls(0, 0, 0, kind)
        rows = null.rows.query("p_value.notna() and status != 'degenerate'")
        return cls(rows["weight"].sum(), rows["weight"][rows["p_value"] < 0.01].sum(), null.significant, kind)

    @property
    def _most_small(self) -> float:
        """Twice the level, or four standard deviations over it. Two are always within chance."""
        expected = 0.01 * self.tested
        return max(2 * expected, expected + 4 * math.sqrt(expected), 2)

    @property
    def is_bad(self) -> bool:
        return self.discoveries >= _FALSE_DISCOVERIES or self.small > self._most_small

    @property
    def could_have_failed(self) -> bool:
        """Random sets of cells pass whatever guides, clones and samples do."""
        return self.kind != "cells" and self.tested > self._most_small


def calibrations(
    tables: Mapping[str, Digest], targets: pd.DataFrame, summary: Mapping[str, Any]
) -> dict[str, list[Calibration]]:
    """For each table that was asked for, its checks."""
    # Release 0.3.0 said it only in a note.
    has_random_sets = any("random sets of non-targeting cells" in note for note in summary.get("notes", ()))
    kind = summary.get("negative_controls", "cells" if has_random_sets else "guides")
    found = {
        name: [Calibration.of(tables.get(null), kind)] for name, null in NEGATIVE_CONTROLS.items() if name in tables
    }
    # Control guides with real effects are left out of the checks. Where they are common, they are the finding.
    outlying = summary.get("outlying_controls", ())
    if len(outlying) >= max(_FALSE_DISCOVERIES, summary["non_targeting_guides"] / 4):
        (check,) = found["results"]
        found["results"] = [check._replace(discoveries=check.discoveries + len(outlying))]
    if "broad_p_value" in targets and targets["broad_p_value"].notna().any():
        is_sound = targets["is_control"] & ~targets["grna_target"].isin(outlying)
        p_values = targets["p_value"][is_sound].dropna()
        found["targets"] = [Calibration(p_values.size, int(sum(p_values < 0.01)), 0, "guides")]
    for name, checks in found.items():
        if of_samples := summary.get("checks_of_samples", {}).get(_SAME_VARIANCES.get(name, name)):
            checks.append(Calibration(discoveries=0, kind="samples", **of_samples))
    return found


def findings(
    checks: Mapping[str, list[Calibration]],
    positives: Digest | None,
    isotype_hits: Sequence[str],
    doubts: Sequence[str],
    summary: Mapping[str, Any],
) -> list[Finding]:
    """The worst first."""
    found = [_of_negative_controls(name, of_table) for name, of_table in checks.items()]
    found += [_of_positive_controls(positives), *(Finding(DOUBTFUL, text) for text in doubts)]
    if len(isotype_hits):
        text = (
            f"The isotype controls {_checks.some(isotype_hits)} bind nothing, yet are hits. The panel's depth is off."
        )
        found.append(Finding(BAD if len(isotype_hits) > 1 else DOUBTFUL, text))
    found += of_warnings(summary.get("warnings", ()), summary.get("grave_warnings", ()))
    return sorted(found, key=lambda finding: -finding.grade)


def of_warnings(warnings: Sequence[str], grave: Sequence[str] = ()) -> list[Finding]:
    return [
        Finding(BAD if text in grave else DOUBTFUL, f"{text.partition('. ')[0].rstrip('.')}. The summary says more.")
        for text in warnings
    ]


def _of_negative_controls(table: str, checks: list[Calibration]) -> Finding:
    """The finding on one table, from its most telling check: a failed one, or else one that could have failed."""
    title = TITLES[table]
    check = max(checks, key=lambda check: (check.is_bad, check.could_have_failed, check.tested))
    if not (check.is_bad or check.could_have_failed):
        cure = "a target beside a control guide" if table == "interactions" else "named control guides, or --samples"
        what = "only random sets of cells, which cannot fail" if check.kind == "cells" and check.tested else "no check"
        return Finding(DOUBTFUL, f"The {title} have {what}. A check takes {cure}.")
    who = _STAND_INS[check.kind]
    share = check.small / max(check.tested, 1)
    facts = f"{share:.1%} of {check.tested:,.0f} tests have p < 0.01, where 1% is expected"
    if not check.is_bad:
        return Finding(GOOD, f"In the {title}, {who} look as they should: {facts}.")
    more = f"most of them in {check.worst!r}" if check.worst else f"and {check.discoveries:,} are significant"
    return Finding(BAD, f"In the {title}, {who} give hits: {facts}, {more}.")


def _of_positive_controls(positives: Digest | None) -> Finding:
    if positives is None:
        return Finding(GOOD, "There are no positive controls, so a lack of hits says little about the guides.")
    facts = f"{positives.significant:,} of {positives.total:,} positive controls were found"
    if 2 * positives.significant < positives.total:
        return Finding(DOUBTFUL, f"Only {facts}, so the guides are weak, or real effects are being missed.")
    return Finding(GOOD, f"The perturbations work: {facts}.")


def headline(found: list[Finding], headlines: Sequence[str] = _HEADLINES) -> str:
    return headlines[found[0].grade]


def reasons(found: list[Finding]) -> list[str]:
    """What keeps the verdict from green, for the summary, which has the warnings in full elsewhere."""
    return [finding.text for finding in found if finding.grade != GOOD and not finding.text.endswith("says more.")]


def verdict_box(found: list[Finding], headlines: Sequence[str] = _HEADLINES) -> str:
    lines = [f"{'✓!✗'[finding.grade]} {finding.text}" for finding in found]
    content = page.heading(f"Verdict: {headline(found, headlines)}") + "".join(map(page.paragraph, lines))
    return f'<div class="verdict grade{found[0].grade}">{content}</div>'
