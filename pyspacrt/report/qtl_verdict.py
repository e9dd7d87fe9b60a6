"""Whether a QTL study can be trusted. "The verdict" in docs/qtl_methods.md has the limits.

Many genes have a true QTL, so their own p-values cannot show confounding. The *negative controls* can: they test genes
against the windows of distant ones, where ancestry, relatedness and batches act as they do nearby.
"""

import math
from collections.abc import Sequence

import pandas as pd

from pyspacrt.report.verdict import BAD, DOUBTFUL, GOOD, Finding, of_warnings

_SLIGHT, _LARGE = 1.1, 1.3
"""The limits of the controls' mean chi-square. At the second, a gene's p-value of 0.05 comes ten times too often."""
_STANDARD_ERRORS = 3
_LEAST_CONTROLS = 10
NEAR = 100_000
_LEAST_LEADS = 20
_LEAST_NEAR = 0.3
"""The least share of the significant leads within NEAR bases of the start site. In human tissues it is about 0.7."""
_LEAST_WINDOW = 500_000
"""In a narrower window, leads are that near by chance."""
_MANY_GENES = 1000


def _of_controls(controls: pd.DataFrame) -> Finding:
    # A window's cell types are one control, since they share its donors.
    chi_squares = controls.groupby("window_of")["mean_chi_square"].mean().dropna()
    if chi_squares.size < _LEAST_CONTROLS:
        return Finding(DOUBTFUL, "Too few genes are far enough apart to be each other's negative controls.")
    mean = chi_squares.mean()
    margin = _STANDARD_ERRORS * chi_squares.std() / math.sqrt(chi_squares.size)
    facts = f"In {chi_squares.size:,} windows, distant genes have a mean chi-square of {mean:.2f}"
    cure = "Adjust for ancestry PCs and batches, or give a GRM."
    if mean - margin > _SLIGHT:
        return Finding(BAD if mean > _LARGE else DOUBTFUL, f"{facts}, where 1 is expected. {cure}")
    if mean + margin > _LARGE:
        return Finding(DOUBTFUL, f"{facts}, but that is too uncertain to rule out confounding.")
    return Finding(GOOD, f"{facts}, as they should.")


def _of_leads(genes: pd.DataFrame, cis_distance: int) -> list[Finding]:
    distances = genes.loc[genes["significant"], "tss_distance"].abs()
    if distances.empty and genes["p_value"].count() >= _MANY_GENES:
        return [Finding(DOUBTFUL, "No gene has a QTL. Check for swapped donors, and for a second genome build.")]
    if distances.size < _LEAST_LEADS or cis_distance < _LEAST_WINDOW:
        return []
    share = (distances <= NEAR).mean()
    facts = f"{share:.0%} of the significant leads are within {NEAR // 1000} kb of their gene's start"
    if share < _LEAST_NEAR:
        return [Finding(DOUBTFUL, f"Only {facts}. Check that the genes and the genotypes are on one genome build.")]
    return [Finding(GOOD, f"{facts}.")]


def findings(genes: pd.DataFrame, controls: pd.DataFrame, cis_distance: int, warnings: Sequence[str]) -> list[Finding]:
    """The worst first."""
    found = [_of_controls(controls), *_of_leads(genes, cis_distance), *of_warnings(warnings)]
    return sorted(found, key=lambda finding: -finding.grade)
