"""What the assignments say about how a screen should be analysed: its MOI, and the adjustment for guide load."""

import numpy as np
from scipy import sparse

from pyspacrt.screen.preparation.assignment import Assignment

_SINGLE_SHARE = 0.6
_LEAST_CONTROL_CELLS = 20
_OWN_SHARE = 0.02
"""A target that makes up this share of the load's variance leaks that share of its effects to the other targets."""
_CLEAR = 3.0


def infer_moi(assignment: Assignment, control_cells: int) -> tuple[str, str]:
    """The MOI, and why."""
    with_guide = int(np.count_nonzero(assignment.detected))
    covered = with_guide / assignment.detected.size
    several = assignment.several.sum() / max(with_guide, 1)
    facts = f"{1 - several:.0%} of the cells with a guide have one target"
    if 1 - several < _SINGLE_SHARE:
        return "high", f"only {facts}"
    if control_cells < _LEAST_CONTROL_CELLS:
        return "high", f"{facts}, but {control_cells} have only non-targeting guides (name those in --non-targeting)"
    rate = -np.log1p(-min(covered, 0.5))
    by_chance = 1 - rate / np.expm1(rate)
    if covered < 0.5 and several > by_chance / 2:
        return "high", f"{1 - covered:.0%} of cells have no guide, and guides fall in the others independently"
    return "low", f"{facts}, and {control_cells:,} have only non-targeting guides"


def choose_guide_load(load: np.ndarray, unit_loads: sparse.csc_array, perturbations: sparse.csc_array) -> str:
    """ "all", "others" or "none". The matrices count each cell's guides by unit, and by target.

    In a small library the total load is largely the tested target itself, so each test leaves its own guides out.
    That needs a fit for each pair, and is needless when the targets fall in cells independently.
    """
    variance = load.var()
    if variance == 0:
        return "none"
    if _variances(unit_loads).max() <= _OWN_SHARE * variance:
        return "all"
    excess = variance - _variances(perturbations).sum()
    return "others" if excess > _CLEAR * variance * np.sqrt(2 / load.size) else "none"


def _variances(counts: sparse.csc_array) -> np.ndarray:
    counts = counts.astype(float)
    return (counts * counts).mean(axis=0) - counts.mean(axis=0) ** 2


def load_columns(load: np.ndarray) -> dict[str, np.ndarray]:
    """The chance of a guide follows the logarithm, and a gene may follow either."""
    columns = {"log(1 + n_guides)": np.log1p(load), "n_guides": load * 1.0}
    return dict(list(columns.items())[: np.unique(load).size - 1])
