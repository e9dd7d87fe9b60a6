"""Whether a screen can be trusted, and why."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pyspacrt.report import page
from pyspacrt.report.digest import Digest

GOOD, DOUBTFUL, BAD = range(3)
_HEADLINES = ("This screen passes its checks.", "Read this screen with care.", "Do not trust this screen's hits yet.")


class Finding(NamedTuple):
    grade: int
    text: str


class Calibration(NamedTuple):
    """Of the negative controls that could be tested."""

    tested: float
    small: float
    """With p < 0.01."""
    discoveries: int

    @classmethod
    def of(cls, null: Digest | None) -> "Calibration":
        if null is None:
            return cls(0, 0, 0)
        rows = null.rows.query("p_value.notna() and status != 'degenerate'")
        return cls(rows["weight"].sum(), rows["weight"][rows["p_value"] < 0.01].sum(), null.significant)

    @property
    def is_bad(self) -> bool:
        expected = 0.01 * self.tested
        return self.discoveries >= 3 or self.small > max(2 * expected, expected + 4 * math.sqrt(expected))


def findings(calibration: Calibration, positives: Digest | None, warnings: Sequence[str]) -> list[Finding]:
    found = [_of_negative_controls(calibration), _of_positive_controls(positives)]
    found += [Finding(DOUBTFUL, f"{text.partition('. ')[0].rstrip('.')}. The summary says more.") for text in warnings]
    return sorted(found, key=lambda finding: -finding.grade)


def _of_negative_controls(calibration: Calibration) -> Finding:
    if not calibration.tested:
        return Finding(DOUBTFUL, "No negative control was tested, so nothing shows that the p-values are right.")
    facts = f"{calibration.small / calibration.tested:.1%} of their tests have p < 0.01, where 1% is expected"
    if calibration.is_bad:
        return Finding(
            BAD, f"Guides that do nothing give hits: {facts}, and {calibration.discoveries:,} are significant."
        )
    return Finding(GOOD, f"Guides that do nothing look as they should: {facts}.")


def _of_positive_controls(positives: Digest | None) -> Finding:
    if positives is None:
        return Finding(GOOD, "There are no positive controls, so a lack of hits says little about the guides.")
    facts = f"{positives.significant:,} of {positives.total:,} positive controls were found"
    if 2 * positives.significant < positives.total:
        return Finding(DOUBTFUL, f"Only {facts}, so the guides are weak, or real effects are being missed.")
    return Finding(GOOD, f"The perturbations work: {facts}.")


def headline(found: list[Finding]) -> str:
    return _HEADLINES[found[0].grade]


def verdict_box(found: list[Finding]) -> str:
    reasons = [f"{'✓!✗'[finding.grade]} {finding.text}" for finding in found]
    content = page.heading(f"Verdict: {headline(found)}") + "".join(map(page.paragraph, reasons))
    return f'<div class="verdict grade{found[0].grade}">{content}</div>'
