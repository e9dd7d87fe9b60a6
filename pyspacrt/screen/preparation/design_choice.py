"""What the guide calls say about how a screen should be analysed.

They decide the multiplicity of infection (MOI), and the adjustment for the *guide load*, which is a cell's number of
guides. See "Control cells" and "Guide load" in docs/screen_methods.md.
"""

import numpy as np
from scipy import sparse

from pyspacrt.screen.preparation.assignment import Assignment

_SINGLE_SHARE = 0.6
"""At low MOI, at least this share of the cells with a guide have one target."""
_LEAST_CONTROL_CELLS = 20
"""Low MOI compares with the cells that have only non-targeting guides, and needs this many."""
_SPARSE_COVERAGE = 0.5
"""If a smaller share of the cells have a guide, the screen may be a slice of a high-MOI library."""
_NEGLIGIBLE_SHARE = 0.02
"""A target that makes up this share of the load's variance leaks that share of its effects to the other targets."""
_CLEAR_EXCESS = 3.0
"""Targets are dependent if the load's variance exceeds the sum of theirs by this many of its standard errors."""


def infer_moi(assignment: Assignment, control_cells: int) -> tuple[str, str]:
    """The MOI, "low" or "high", and the reason in words. `control_cells` have only non-targeting guides.

    It is low if most cells with a guide have one target and there are enough control cells. The exception is a slice of
    a high-MOI library, where cells have one target only because guides are rare. If guides fall in cells
    independently, their number N is Poisson with the rate -log P(N = 0), and

        P(N > 1 | N > 0) = 1 - rate / (exp(rate) - 1).

    A screen is taken for such a slice if most cells have no guide, and over half that share of the rest have several.
    """
    n_with_guide = int(np.count_nonzero(assignment.detected))
    coverage = n_with_guide / assignment.detected.size
    several_share = assignment.several.sum() / max(n_with_guide, 1)
    single_share = 1 - several_share
    facts = f"{single_share:.0%} of the cells with a guide have one target"
    if single_share < _SINGLE_SHARE:
        return "high", f"only {facts}"
    if control_cells < _LEAST_CONTROL_CELLS:
        return "high", f"{facts}, but {control_cells} have only non-targeting guides (name those in --non-targeting)"

    if coverage < _SPARSE_COVERAGE:
        rate = -np.log1p(-coverage)
        several_by_chance = 1 - rate / np.expm1(rate)
        if several_share > several_by_chance / 2:
            return "high", f"{1 - coverage:.0%} of cells have no guide, and guides fall in the others independently"
    return "low", f"{facts}, and {control_cells:,} have only non-targeting guides"


def choose_guide_load(load: np.ndarray, unit_loads: sparse.csc_array, perturbations: sparse.csc_array) -> str:
    """Which guides the tests count in the load that they adjust for: "all", "others" or "none".

    `load` has each cell's number of guides. `unit_loads` counts them for cells x the units that are tested (targets,
    or single guides), and `perturbations` for cells x targets.

    In a small library the total load is largely the tested target itself, so each test leaves that target's guides out.
    That needs a fit for each pair, and is needless when the targets fall in cells independently. The load's variance is
    then the sum of the targets' variances.
    """
    variance = load.var()
    if variance == 0:
        return "none"
    if _column_variances(unit_loads).max() <= _NEGLIGIBLE_SHARE * variance:
        return "all"
    excess = variance - _column_variances(perturbations).sum()
    relative_error = np.sqrt(2 / load.size)  # That of the variance of so many normal values.
    if excess > _CLEAR_EXCESS * variance * relative_error:
        return "others"
    return "none"


def _column_variances(counts: sparse.csc_array) -> np.ndarray:
    """Each column's variance over the cells, as E[x^2] - E[x]^2, which keeps the matrix sparse."""
    counts = counts.astype(float)
    mean_squares = (counts * counts).mean(axis=0)
    return mean_squares - counts.mean(axis=0) ** 2


def load_columns(load: np.ndarray) -> dict[str, np.ndarray]:
    """The covariates that adjust for each cell's `load` of guides, by name.

    The chance of a guide follows the logarithm, and a gene may follow either that or the load itself. Beside an
    intercept, a load with k distinct values supports only k - 1 columns.
    """
    n_distinct = np.unique(load).size
    columns = {}
    if n_distinct > 1:
        columns["log(1 + n_guides)"] = np.log1p(load)
    if n_distinct > 2:
        columns["n_guides"] = load * 1.0
    return columns
